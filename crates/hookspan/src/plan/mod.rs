//! From pipeline files to a checked [`Plan`].
//!
//! The files' `sections` are merged first. Then connections, sources and pipelines are built in that
//! order, since each may name the ones before. A part that fails to build still counts as defined, so
//! one mistake draws one message.

mod advice;
pub mod cases;
mod definitions;
mod pipeline;
mod reach;
pub mod schema;
mod sections;
mod steps;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Kind, Loader, Node, Position, closest};
pub use hookspan_config::{Inputs, Unset};
use hookspan_connections::{Connections, Services, Transport};
use hookspan_core::{Cron, Uid};
use hookspan_engine::Pipeline;
use hookspan_sources::Source;
use hookspan_template::Definitions;

use cases::Case;
use reach::Reach;
use sections::Sections;

/// What the files say to do.
#[derive(Default)]
pub struct Plan {
    pub connections: Connections,
    pub sources: Vec<Arc<Source>>,
    pub pipelines: Vec<Arc<Pipeline>>,
    /// By the pipeline's name.
    pub digest_crons: HashMap<String, Cron>,
    pub tests: Vec<Case>,
    /// By name, to tell at the next load what is unchanged.
    pub connection_prints: HashMap<String, Uid>,
    source_prints: HashMap<String, Uid>,
    definitions: Definitions,
}

pub struct Loaded {
    /// None on any error.
    pub plan: Option<Plan>,
    pub diagnostics: Diagnostics,
    pub inputs: Inputs,
}

/// What a mistake inside a test does to a load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BadTests {
    Refuse,
    /// For a command that runs no tests. A slip in one must not keep a bridge down.
    Warn,
}

/// Reads and checks the files under `paths`. Connections and sources that are as they were in
/// `previous` are the same objects, so they keep their tokens and sockets.
pub fn load(paths: &[PathBuf], services: &Services, previous: Option<&Plan>) -> Loaded {
    load_with(paths, services, previous, Unset::Error, BadTests::Warn)
}

/// As [`load`], with state in memory, for a command that starts nothing and may do without secrets.
pub fn load_offline(paths: &[PathBuf], transport: Transport, unset: Unset, bad_tests: BadTests) -> Loaded {
    let state = hookspan_state::memory();
    load_with(paths, &Services { store: state.store, leases: state.leases, transport }, None, unset, bad_tests)
}

fn load_with(
    paths: &[PathBuf],
    services: &Services,
    previous: Option<&Plan>,
    unset: Unset,
    bad_tests: BadTests,
) -> Loaded {
    let mut diagnostics = Diagnostics::new();
    let d = &mut diagnostics;
    let mut loader = Loader::default();
    let mut sections = Sections::read(&mut loader, paths, unset, d);

    let definitions = definitions::read(&sections, d);
    let mut plan = Plan { definitions: definitions.clone(), ..Plan::default() };
    plan.add_connections(&sections, services, previous, d);
    definitions.within(|| plan.add_sources(&sections, previous, d));
    let context = hookspan_sinks::Context { connections: plan.connections.clone() };
    // A source with a mistake of its own might.
    let keeps_payload = |name: &str| {
        plan.sources.iter().find(|source| source.name() == name).is_none_or(|source| source.keeps_payload())
    };
    let pipelines = sections
        .pipelines
        .iter()
        .filter_map(|(name, node)| pipeline::build(name, node, &sections, keeps_payload, &context, d));
    for (pipeline, cron) in definitions.within(|| pipelines.collect::<Vec<_>>()) {
        plan.digest_crons.extend(cron.map(|cron| (pipeline.name.clone(), cron)));
        plan.pipelines.push(Arc::new(pipeline));
    }

    let mut of_tests = Diagnostics::new();
    for mut node in std::mem::take(&mut sections.tests) {
        // Tests run offline, so they need no variable to be set.
        loader.expand(&mut node, Unset::Placeholder, &mut of_tests);
        plan.tests.extend(Case::read(&node, &sections, &mut of_tests));
    }
    if bad_tests == BadTests::Warn {
        of_tests.soften();
    }
    d.extend(of_tests);
    let inputs = loader.into_inputs();

    advice::on_sources(&sections, d);
    warn_of_unread_sources(&plan, &sections, d);
    if !d.has_errors()
        && [&sections.connections, &sections.sources, &sections.pipelines].iter().all(|all| all.is_empty())
    {
        report_nothing(paths, &inputs, d);
    }
    Loaded { plan: (!diagnostics.has_errors()).then_some(plan), diagnostics, inputs }
}

impl Plan {
    pub fn definitions(&self) -> &Definitions {
        &self.definitions
    }

    fn add_connections(
        &mut self,
        sections: &Sections,
        services: &Services,
        previous: Option<&Plan>,
        d: &mut Diagnostics,
    ) {
        for (name, node) in &sections.connections {
            let print = node.fingerprint();
            let kept = previous
                .filter(|previous| previous.connection_prints.get(&name.value) == Some(&print))
                .and_then(|previous| previous.connections.get(name).cloned());
            let context = hookspan_connections::Context { name: name.value.clone(), services: services.clone() };
            match kept.or_else(|| build(hookspan_connections::KINDS, "connection", name, node, &context, d)) {
                Some(connection) => self.connections.insert(connection),
                None => self.connections.declare_broken(name),
            }
            self.connection_prints.insert(name.value.clone(), print);
        }
        if !sections.complete {
            // Any of these may be defined in the file that could not be read.
            for name in sections.sources.iter().chain(&sections.pipelines).flat_map(|(_, node)| connections_named(node))
            {
                if self.connections.get(name).is_none() {
                    self.connections.declare_broken(name);
                }
            }
        }
    }

    fn add_sources(&mut self, sections: &Sections, previous: Option<&Plan>, d: &mut Diagnostics) {
        for (name, node) in &sections.sources {
            // A source holds on to its connection, so it changes when that does.
            let prints = connections_named(node).into_iter().filter_map(|name| self.connection_prints.get(name.trim()));
            let fingerprint =
                prints.fold(node.fingerprint(), |all, one| Uid::of(&[&all.to_string(), &one.to_string()]));
            let context = hookspan_sources::Context {
                name: name.value.clone(),
                connections: self.connections.clone(),
                fingerprint,
            };
            // Only building it shows which constants and partials it uses.
            let built = build(hookspan_sources::KINDS, "source", name, node, &context, d);
            let fingerprint = definitions::fingerprint(fingerprint, d);
            let kept = previous
                .filter(|previous| previous.source_prints.get(&name.value) == Some(&fingerprint))
                .and_then(|previous| previous.sources.iter().find(|source| source.name() == name.value).cloned());
            self.sources.extend(kept.or(built));
            self.source_prints.insert(name.value.clone(), fingerprint);
            Reach::Source { is_poll: node.get("type").is_some_and(|kind| kind.is_word("poll")) }.check(d);
        }
    }
}

fn build<Context, Output>(
    kinds: &[Kind<Context, Output>],
    noun: &str,
    name: &At<String>,
    node: &Node,
    context: &Context,
    d: &mut Diagnostics,
) -> Option<Output> {
    let kind = Kind::of(kinds, noun, node, d)?;
    let built = (kind.build)(&node.filtered(|key| !key.is_word("type")), context, d);
    explained(built, &name.position, d)
}

/// Makes sure that a part is never left out of a plan in silence.
fn explained<T>(built: Option<T>, at: &Position, d: &mut Diagnostics) -> Option<T> {
    if built.is_none() && !d.has_errors() {
        d.error(at, "this cannot be checked without the values of its variables")
            .help("set them, or give them defaults");
    }
    built
}

/// The value of each `connection:` under a node.
fn connections_named(node: &Node) -> Vec<&str> {
    let values = node.entries().unwrap_or_default().iter().map(|(_, value)| value);
    let below = values.chain(node.items().unwrap_or_default()).flat_map(connections_named);
    node.get("connection").and_then(Node::as_str).into_iter().chain(below).collect()
}

/// It goes by what is written, and by what a slip most likely meant, so that it holds beside errors too.
fn warn_of_unread_sources(plan: &Plan, sections: &Sections, d: &mut Diagnostics) {
    let froms: Option<Vec<_>> = sections.pipelines.iter().map(|(_, node)| node.get("from")).collect();
    let Some(froms) = froms.filter(|_| sections.complete) else { return };
    let defined = || sections.sources.iter().map(|(name, _)| name.as_str());
    let read: HashSet<&str> = (froms.into_iter())
        .flat_map(|from| from.items().unwrap_or(std::slice::from_ref(from)))
        .filter_map(Node::as_str)
        .filter_map(|name| defined().find(|other| *other == name.trim()).or_else(|| closest(name, defined())))
        .collect();
    for (name, _) in &sections.sources {
        if !read.contains(name.as_str()) && plan.sources.iter().any(|source| source.name() == name.value) {
            d.warning(&name.position, format!("no pipeline reads the source \"{}\"", name.value))
                .help(format!("its events are counted and not kept; give a pipeline `from: {}`", name.value));
        }
    }
}

/// An empty configuration is far more often a wrong path or a half-written file than a wish, and on
/// a reload it would remove every pipeline.
fn report_nothing(paths: &[PathBuf], inputs: &Inputs, d: &mut Diagnostics) {
    let paths = paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ");
    let message = match inputs.files() {
        [] => format!("there is no *.yaml or *.yml file in {paths}"),
        _ => format!("no connection, source or pipeline is defined in {paths}"),
    };
    d.error(&Position::default(), message).help("`hookspan init DIR` writes a starter pipeline");
}
