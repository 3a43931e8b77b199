//! Places in files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A decoded file, kept so that messages can show its lines.
#[derive(Debug, Default)]
pub(crate) struct File {
    pub path: PathBuf,
    pub text: String,
    line_starts: Vec<usize>,
}

impl File {
    pub fn new(path: &Path, text: String) -> Arc<Self> {
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Arc::new(Self { path: path.into(), text, line_starts })
    }
}

/// Whether the value at a position is what the author meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Standing {
    #[default]
    Real,
    /// It holds the name of an unset variable, and that is allowed.
    Placeholder,
    /// It stands in for a mistake that has been reported, so more errors about it would be noise.
    Reported,
}

/// A line and column in a file. The default is nowhere.
#[derive(Clone, Default)]
pub struct Position {
    pub(crate) file: Arc<File>,
    /// From 1. Zero means the file as a whole.
    pub(crate) line: usize,
    pub(crate) column: usize,
    pub(crate) standing: Standing,
}

impl Position {
    pub(crate) fn new(file: &Arc<File>, line: usize, column: usize) -> Self {
        Self { file: file.clone(), line, column, standing: Standing::Real }
    }

    /// A file or folder as a whole.
    pub fn of_path(path: &Path) -> Self {
        Self::new(&File::new(path, String::new()), 0, 0)
    }

    pub fn path(&self) -> &Path {
        &self.file.path
    }

    /// True if the value here is made up, as for an unset variable. Its shape then means nothing.
    pub fn is_placeholder(&self) -> bool {
        self.standing != Standing::Real
    }

    /// Where byte `offset` of `text`, the value at this position, stands in the file. Where escapes
    /// or variables hide that, it is the start of the value.
    pub fn within(&self, text: &str, offset: usize) -> Self {
        let offset = text.floor_char_boundary(offset.min(text.trim_end().len()));
        let start = text[..offset].rfind('\n').map_or(0, |at| at + 1);
        let wanted = text[start..].lines().next().unwrap_or_default();
        let first = self.line + text[..start].matches('\n').count();
        // A block's text may start on the line after its position.
        let found = (first..=first + 1).find_map(|number| {
            let line = self.line_at(number)?;
            let from = if number == self.line { line.char_indices().nth(self.column.checked_sub(1)?)?.0 } else { 0 };
            let at = from + line[from..].find(wanted)?;
            Some((number, line.get(..at + offset - start)?.chars().count() + 1))
        });
        found.map_or_else(|| self.clone(), |(line, column)| Self { line, column, ..self.clone() })
    }

    pub(crate) fn line_at(&self, number: usize) -> Option<&str> {
        self.file.text[*self.file.line_starts.get(number.checked_sub(1)?)?..].lines().next()
    }

    pub(crate) fn reported(&self) -> Self {
        Self { standing: Standing::Reported, ..self.clone() }
    }

    pub(crate) fn order(&self) -> (&Path, usize, usize) {
        (self.path(), self.line, self.column)
    }
}

/// `FILE:LINE:COLUMN`.
impl std::fmt::Display for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.path().display())?;
        if self.line > 0 { write!(f, ":{}:{}", self.line, self.column) } else { Ok(()) }
    }
}

// Derived, it would print the whole file, with any secret typed there.
impl std::fmt::Debug for Position {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
