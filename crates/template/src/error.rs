//! What goes wrong at load, and what goes wrong with an event.

use std::fmt::{self, Display};

use hookspan_core::Failure;

use crate::literal::expand;
use crate::view::View;

/// A template or an expression that could never work.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct SyntaxError {
    pub message: String,
    /// Where in the source, in bytes.
    pub offset: Option<usize>,
    pub help: Option<String>,
}

impl SyntaxError {
    pub(crate) fn new(message: impl Display) -> Self {
        Self { message: expand(&message.to_string()).into_owned(), offset: None, help: None }
    }

    pub(crate) fn help(self, help: impl Display) -> Self {
        Self { help: Some(expand(&help.to_string()).into_owned()), ..self }
    }

    /// Sets the place, unless a more exact one is known.
    pub(crate) fn at(self, offset: Option<usize>) -> Self {
        Self { offset: self.offset.or(offset), ..self }
    }
}

impl Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.help.iter().try_for_each(|help| write!(f, "; {help}"))
    }
}

/// A template or an expression that does not work for this event.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct EvalError {
    pub message: String,
    /// The path, as written, when the cause is a missing field.
    pub field: Option<String>,
}

impl EvalError {
    pub(crate) fn new(message: impl Display) -> Self {
        Self { message: message.to_string(), field: None }
    }

    /// The path `written` got as far as `parent`, which has no `key`.
    pub(crate) fn missing(written: &str, parent: View, key: &str) -> Self {
        const MOST_LISTED: usize = 12;
        let names = parent.names();
        let hint = if let Some(name) = closest(key, names.iter().copied()) {
            format!("did you mean \"{name}\"?")
        } else if let Some(count) = parent.list_len() {
            format!("\"{key}\" was looked for in a list of {count}")
        } else if !parent.is_object() {
            format!("\"{key}\" was looked for in {}", parent.kind())
        } else if names.is_empty() {
            format!("\"{key}\" was looked for in an empty object")
        } else {
            let more = if names.len() > MOST_LISTED { ", …" } else { "" };
            format!("\"{key}\" is not among the fields: {}{more}", names[..names.len().min(MOST_LISTED)].join(", "))
        };
        Self::missing_with(written, &hint)
    }

    pub(crate) fn missing_with(written: &str, hint: &str) -> Self {
        Self { message: format!("the field {written} is missing: {hint}"), field: Some(written.into()) }
    }
}

/// The same event would fail in the same way again.
impl From<EvalError> for Failure {
    fn from(error: EvalError) -> Self {
        Self::permanent(error)
    }
}

/// The candidate that `word` is most likely a slip for.
pub(crate) fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-'], "");
    let word = plain(word);
    let allowed = word.chars().count().min(11) / 3;
    candidates
        .into_iter()
        .filter(|candidate| candidate.len() <= 2 * word.len() + 4)
        .map(|candidate| (strsim::osa_distance(&word, &plain(candidate)), candidate))
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}

/// The byte offset of a line and a column of characters, both counted from 1.
pub(crate) fn offset_of(source: &str, line: usize, column: usize) -> usize {
    let start: usize = source.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    source[start..].char_indices().nth(column.saturating_sub(1)).map_or(source.len(), |(at, _)| start + at)
}
