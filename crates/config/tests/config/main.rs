//! Tests of the crate through its public interface, in one binary so that it links once.

mod expansion;
mod files;
mod reading;
mod units;

use std::path::{Path, PathBuf};

use hookspan_config::{Diagnostics, Inputs, Loader, Node, Unset};

struct Loaded {
    documents: Vec<Node>,
    diagnostics: Diagnostics,
    inputs: Inputs,
}

fn load(paths: &[PathBuf], variables: &[(&str, &str)]) -> Loaded {
    let variable = |name: &str| variables.iter().find(|(other, _)| *other == name).map(|(_, value)| value.to_string());
    let (mut loader, mut diagnostics) = (Loader::with_variables(&variable), Diagnostics::new());
    let mut documents = loader.documents(paths, &mut diagnostics).nodes;
    documents.iter_mut().for_each(|document| loader.expand(document, Unset::Error, &mut diagnostics));
    Loaded { documents, diagnostics, inputs: loader.into_inputs() }
}

fn write(folder: &Path, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.join(name);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(&path, content).unwrap();
    path
}

fn load_bytes(content: impl AsRef<[u8]>, variables: &[(&str, &str)]) -> Loaded {
    let folder = tempfile::tempdir().unwrap();
    load(&[write(folder.path(), "a.yaml", content)], variables)
}

impl Loaded {
    /// The one document, which must have loaded without a message.
    fn clean(&self) -> &Node {
        assert!(self.diagnostics.is_empty(), "{}", self.diagnostics);
        assert_eq!(self.documents.len(), 1);
        &self.documents[0]
    }

    #[track_caller]
    fn says(&self, part: &str) {
        assert!(self.diagnostics.to_string().contains(part), "no {part:?} in:\n{}", self.diagnostics);
    }
}
