//! From paths to expanded documents.

use std::path::{Path, PathBuf};

use crate::decode::{Decoded, decode, tidy};
use crate::expand::Expander;
use crate::position::File;
use crate::{Diagnostics, Inputs, Node, Position, Unset, files, yaml};

/// Reads files and variables, and remembers which files it read.
pub struct Loader<'a> {
    variable: &'a dyn Fn(&str) -> Option<String>,
    inputs: Inputs,
}

fn environment(name: &str) -> Option<String> {
    std::env::var_os(name).map(|value| value.to_string_lossy().into_owned())
}

impl Default for Loader<'_> {
    /// Takes variables from the environment.
    fn default() -> Self {
        Self::with_variables(&environment)
    }
}

impl<'a> Loader<'a> {
    pub fn with_variables(variable: &'a dyn Fn(&str) -> Option<String>) -> Self {
        Self { variable, inputs: Inputs::default() }
    }

    /// The documents of all the pipeline files under `paths`, not yet expanded.
    pub fn documents(&mut self, paths: &[PathBuf], d: &mut Diagnostics) -> Documents {
        let mut unfound = Diagnostics::new();
        let found = files::find(paths, &mut unfound);
        let mut documents = Documents { nodes: Vec::new(), complete: unfound.is_empty() };
        d.extend(unfound);
        for path in &found {
            let nodes = match self.inputs.read(path) {
                Ok(bytes) => documents_of(path, &bytes, d),
                Err(reason) => {
                    d.error(&Position::of_path(path), format!("cannot read {}: {reason}", path.display()));
                    None
                }
            };
            documents.complete &= nodes.is_some();
            documents.nodes.extend(nodes.unwrap_or_default());
        }
        (self.inputs.paths, self.inputs.found) = (paths.to_vec(), found);
        documents
    }

    /// Expands `${...}` in every value under `node`.
    pub fn expand(&mut self, node: &mut Node, unset: Unset, d: &mut Diagnostics) {
        Expander { variable: self.variable, inputs: &mut self.inputs, unset, d }.expand(node, "");
    }

    pub fn into_inputs(self) -> Inputs {
        self.inputs
    }
}

/// What the files hold.
pub struct Documents {
    pub nodes: Vec<Node>,
    /// False if a file could not be read or parsed, so that a name which seems undefined may not be.
    pub complete: bool,
}

fn documents_of(path: &Path, bytes: &[u8], d: &mut Diagnostics) -> Option<Vec<Node>> {
    let (text, verdict) = decode(bytes);
    let file = File::new(path, tidy(&text));
    let place = |offset: usize| {
        let before = tidy(&text[..offset]);
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        Position::new(&file, before.matches('\n').count() + 1, column)
    };
    match verdict {
        Decoded::Sure => {}
        Decoded::Western(offset) => {
            d.warning(&place(offset), "this file is not UTF-8, so it was read in the Windows-1252 encoding")
                .help("see that this line looks right, and save the file as UTF-8");
        }
        Decoded::Unknown(offset) => {
            d.error(&place(offset), "this file is not valid UTF-8 or UTF-16, and its encoding cannot be told")
                .help("save the file as UTF-8");
            return None;
        }
    }
    yaml::parse(file, d)
}

/// The first document of some YAML text, with a placeholder for every variable. It is for tests of
/// a single kind; a whole configuration goes through [`Loader`].
pub fn parse(text: &str, d: &mut Diagnostics) -> Option<Node> {
    let mut node = documents_of(Path::new("test.yaml"), text.as_bytes(), d)?.into_iter().next()?;
    Loader::with_variables(&|_| None).expand(&mut node, Unset::Placeholder, d);
    Some(node)
}
