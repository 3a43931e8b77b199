//! Merges the top-level sections of all files, and holds the rules for names.

use std::path::PathBuf;

use hookspan_config::{At, Diagnostics, Loader, Node, Unset, closest};

/// Names become parts of URLs, subjects, queue names and metric labels.
const LONGEST_NAME: usize = 64;
pub const NAME_PATTERN: &str = "^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}$";

const SECTIONS: [&str; 6] = ["connections", "sources", "pipelines", "constants", "templates", "tests"];

pub type Named = Vec<(At<String>, Node)>;

#[derive(Default)]
pub struct Sections {
    pub connections: Named,
    pub sources: Named,
    pub pipelines: Named,
    pub constants: Named,
    pub templates: Named,
    /// Not yet expanded, since their mistakes are kept apart.
    pub tests: Vec<Node>,
    /// False if a part of the files could not be read, so that a name which seems undefined may not be.
    pub complete: bool,
}

impl Sections {
    pub fn read(loader: &mut Loader<'_>, paths: &[PathBuf], unset: Unset, d: &mut Diagnostics) -> Self {
        let documents = loader.documents(paths, d);
        let mut sections = Self { complete: documents.complete, ..Self::default() };
        for document in &documents.nodes {
            let Some(entries) = document.entries() else {
                d.error(document.position(), "a pipeline file is a map of sections")
                    .help("start with `connections:`, `sources:` or `pipelines:`");
                sections.complete = false;
                continue;
            };
            for (key, value) in entries {
                let Some(section) = section_of(key, d) else { continue };
                if section == "tests" {
                    add_tests(&mut sections.tests, value, d);
                    continue;
                }
                let mut value = value.clone();
                loader.expand(&mut value, unset, d);
                sections.complete &= match section {
                    "connections" => merge(&mut sections.connections, "connection", &value, d),
                    "sources" => merge(&mut sections.sources, "source", &value, d),
                    "constants" => merge(&mut sections.constants, "constant", &value, d),
                    "templates" => merge(&mut sections.templates, "template", &value, d),
                    _ => merge(&mut sections.pipelines, "pipeline", &value, d),
                };
            }
        }
        sections
    }

    /// Checks that `name` is one of `defined`, and gives it without stray spaces.
    pub fn resolve(&self, defined: &Named, noun: &str, name: &At<String>, d: &mut Diagnostics) -> String {
        let names = || defined.iter().map(|(name, _)| name.as_str());
        if self.complete && !names().any(|other| other == name.trim()) {
            let error = d.error(&name.position, format!("no {noun} is named \"{}\"", name.value));
            if defined.is_empty() {
                error.help(format!("define it under `{noun}s:`"));
            }
            error.suggest(name, names());
        }
        name.trim().to_owned()
    }
}

/// The section that a top-level key names, or most likely means.
fn section_of(key: &Node, d: &mut Diagnostics) -> Option<&'static str> {
    let written = key.as_str()?;
    if written.to_lowercase().starts_with("x-") {
        return None;
    }
    SECTIONS.into_iter().find(|section| key.is_word(section)).or_else(|| {
        d.error(key.position(), format!("unknown section \"{written}\""))
            .help("a file holds connections, sources, pipelines, constants, templates and tests; a key that starts with \"x-\" is ignored")
            .suggest(written, SECTIONS);
        closest(written, SECTIONS)
    })
}

/// False if the section could not be read.
fn merge(all: &mut Named, noun: &str, section: &Node, d: &mut Diagnostics) -> bool {
    // A constant or a template may well be named "type".
    let has_settings = !matches!(noun, "constant" | "template");
    let is_unnamed = |key| has_settings && section.given(key).and_then(Node::as_str).is_some();
    let Some(entries) = section.entries().filter(|_| !is_unnamed("type") && !is_unnamed("from")) else {
        if !section.is_null() {
            d.error(section.position(), format!("each {noun} needs a name"))
                .help(format!("under `{noun}s:`, write `my-{noun}:` with no dash, and indent its settings below that"));
        }
        return section.is_null();
    };
    for (key, node) in entries {
        let name = At { value: key.as_str().unwrap_or_default().trim().to_owned(), position: key.position().clone() };
        check_name(&name, &format!("a {noun}'s name"), d);
        match all.iter().find(|(other, _)| *other == name) {
            Some((first, _)) => {
                d.error(&name.position, format!("the {noun} \"{}\" is defined twice", name.value))
                    .also(&first.position, "first here");
            }
            None => all.push((name, node.clone())),
        }
    }
    true
}

/// A map here stops a bridge too, since it may be pipelines that slipped under the wrong key.
fn add_tests(all: &mut Vec<Node>, section: &Node, d: &mut Diagnostics) {
    if section.items().is_none() && !section.is_null() {
        d.error(section.position(), "\"tests\" must be a list").help("start each test with `- name: ...`");
    }
    all.extend_from_slice(section.items().unwrap_or_default());
}

/// `what` is the subject of the message: "a step's id".
pub fn check_name(name: &At<String>, what: &str, d: &mut Diagnostics) {
    let allowed = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
    let mended = name.replace(|c| !allowed(c), "-");
    let mended = mended.trim_matches('-');
    if name.len() > LONGEST_NAME {
        d.error(&name.position, format!("{what} can have at most {LONGEST_NAME} characters"));
    } else if name.is_empty() || name.starts_with('-') || !name.chars().all(allowed) {
        let message =
            format!("{what} is made of the letters a to z, digits, \"_\" and \"-\", and cannot start with \"-\"");
        let error = d.error(&name.position, message);
        if name.is_ascii() && !mended.is_empty() {
            error.help(format!("\"{mended}\" would do"));
        }
    }
}
