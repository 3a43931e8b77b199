//! Finding pipeline files, and noticing when they change.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::{Diagnostics, Position, Size};

/// The largest pipeline file, and the largest file that `${file:}` reads.
const LARGEST: Size = Size(5 << 20);

/// Every `*.yaml` and `*.yml` under `paths`, each once. A path that names a file is taken whatever
/// its name.
pub(crate) fn find(paths: &[PathBuf], d: &mut Diagnostics) -> Vec<PathBuf> {
    let mut search = Search::default();
    search.visit_all(paths);
    for (path, error) in &search.failed {
        d.error(&Position::of_path(path), format!("cannot read {}: {}", path.display(), reason(error)));
    }
    search.found
}

#[derive(Default)]
struct Search {
    found: Vec<PathBuf>,
    failed: Vec<(PathBuf, io::Error)>,
    /// Real paths, so that links and overlapping arguments neither repeat a file nor loop.
    seen: HashSet<PathBuf>,
}

impl Search {
    fn visit_all(&mut self, paths: &[PathBuf]) {
        for path in paths {
            if let Err(error) = self.visit(path) {
                self.failed.push((path.clone(), error));
            }
        }
    }

    fn visit(&mut self, path: &Path) -> io::Result<()> {
        let is_folder = path.metadata()?.is_dir();
        // A pipe, such as /dev/stdin, has no real path.
        if !self.seen.insert(path.canonicalize().unwrap_or_else(|_| path.into())) {
            return Ok(());
        }
        if !is_folder {
            self.found.push(path.into());
            return Ok(());
        }
        let mut entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        entries.retain(|entry| is_wanted(entry));
        entries.sort();
        self.visit_all(&entries);
        Ok(())
    }
}

/// Hidden names cover editors' lock files, and the `..data` and `..2026_…` folders of a Kubernetes
/// volume, whose files are reached through the links beside them.
fn is_wanted(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_yaml = name.ends_with(".yaml") || name.ends_with(".yml");
    !name.starts_with(['.', '#', '~']) && name != "lost+found" && (is_yaml || path.is_dir())
}

/// An I/O error without its "(os error 2)".
fn reason(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or(&text).to_lowercase()
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(LARGEST.0 + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST.0 {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(bytes)
}

fn digest(content: &io::Result<Vec<u8>>) -> u64 {
    let mut hasher = DefaultHasher::new();
    content.as_ref().map_err(io::Error::kind).hash(&mut hasher);
    hasher.finish()
}

/// What a load read, failed reads included.
#[derive(Clone, Debug, Default)]
pub struct Inputs {
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) found: Vec<PathBuf>,
    digests: BTreeMap<PathBuf, u64>,
}

impl Inputs {
    /// Reads a file and remembers its content. The error is the reason, in words.
    pub(crate) fn read(&mut self, path: &Path) -> Result<Vec<u8>, String> {
        let content = read(path);
        // The first reading counts, so that a change in the middle of a load is noticed afterwards.
        // A pipe has nothing to give a second time.
        if path.is_file() || content.is_err() {
            self.digests.entry(path.into()).or_insert_with(|| digest(&content));
        }
        content.map_err(|error| match error.kind() {
            io::ErrorKind::FileTooLarge => format!("it is larger than the limit of {} MiB", LARGEST.0 >> 20),
            _ => reason(&error),
        })
    }

    /// The pipeline files.
    pub fn files(&self) -> &[PathBuf] {
        &self.found
    }

    /// Whether loading again would find other files, or other content in any file that was read.
    pub fn changed(&self) -> bool {
        find(&self.paths, &mut Diagnostics::new()) != self.found
            || self.digests.iter().any(|(path, before)| digest(&read(path)) != *before)
    }
}
