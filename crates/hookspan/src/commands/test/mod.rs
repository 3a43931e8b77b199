//! `hookspan test`: runs the `tests:` in the files, offline.
//!
//! The real sources, pipelines and steps run. Only the network is replaced, by a `script` that
//! answers with the test's replies and keeps the requests for `compare`.

mod compare;
mod script;

use std::path::PathBuf;
use std::sync::Arc;

use hookspan_connections::Transport;
use hookspan_core::{Event, redact};

use super::check::checked;
use super::{Failed, counted, print};
use crate::plan::cases::{Case, Payload};
use crate::plan::{Plan, Unset};
use script::Script;

#[derive(clap::Args)]
pub struct Args {
    /// Pipeline files, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

pub async fn run(args: Args) -> super::Result {
    let script = Arc::new(Script::default());
    let plan = checked(&args.paths, Transport::Canned(script.clone()), Unset::Placeholder)?;
    if plan.tests.is_empty() {
        let help = "add a `tests:` list; `hookspan init DIR` writes an example";
        return Err(Failed::because(format_args!("these files hold no tests\n  help: {help}")));
    }
    let (mut report, mut failed) = (String::new(), 0);
    for case in &plan.tests {
        let problems = try_case(case, &plan, &script).await.unwrap_or_else(|problem| vec![problem]);
        if problems.is_empty() {
            report += &format!("ok    {}\n", case.name.value);
        } else {
            let (name, lines) = (&case.name, problems.join("\n").replace('\n', "\n  │ "));
            report += &format!("FAIL  {}\n  ┌ {}\n  │ {}\n", name.value, name.position, redact(&lines));
            failed += 1;
        }
    }
    let total = plan.tests.len() as u64;
    let printed =
        print(format_args!("{report}\n{}: {} passed, {failed} failed", counted(total, "test"), total - failed));
    if failed == 0 { printed } else { Err(Failed::Reported) }
}

/// How the run differed from what the test expects. An error means that it could not run at all.
async fn try_case(case: &Case, plan: &Plan, script: &Script) -> Result<Vec<String>, String> {
    let pipelines: Vec<_> = (plan.pipelines.iter())
        .filter(|pipeline| pipeline.sources.contains(&case.source))
        .filter(|pipeline| case.pipeline.as_ref().is_none_or(|name| *name == pipeline.name))
        .collect();
    if pipelines.is_empty() {
        return Err(match &case.pipeline {
            Some(name) => format!("the pipeline \"{name}\" does not read the source \"{}\"", case.source),
            None => format!("no pipeline reads the source \"{}\"", case.source),
        });
    }
    let events = events_of(case, plan)?;

    // Each test starts with nothing remembered, such as the threads of an earlier one.
    let store = hookspan_state::memory().store;
    script.begin(&case.replies);
    let mut runs = Vec::new();
    for pipeline in pipelines {
        runs.extend(hookspan_engine::rehearse(pipeline, &events, store.clone()).await);
    }
    let (requests, unused) = script.finish();
    let mut problems = compare::differences(&case.expect, &runs, &requests);
    problems.extend(unused.iter().map(|reply| format!("no request took the reply at {}", reply.position)));
    Ok(problems)
}

fn events_of(case: &Case, plan: &Plan) -> Result<Vec<Arc<Event>>, String> {
    let source = plan.sources.iter().find(|source| source.name() == case.source).ok_or("the source is not there")?;
    let mut events = Vec::new();
    for payload in &case.payloads {
        let body = match payload {
            Payload::Written(text) => text.clone().into_bytes(),
            Payload::File(path) => {
                std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?
            }
        };
        let made = source.events_of_request(&body, &case.headers, &case.query);
        events.extend(made.map_err(|reason| format!("the source refused the payload: {reason}"))?);
    }
    // A repeated id would be acknowledged and not run again.
    let mut seen = std::collections::HashSet::new();
    events.retain(|event| event.dedupe_key().is_none_or(|key| seen.insert(key)));
    Ok(events.into_iter().map(Arc::new).collect())
}
