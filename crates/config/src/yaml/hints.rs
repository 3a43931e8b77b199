//! Turns a parser's complaint into what the author most likely got wrong.

use std::sync::Arc;

use serde_saphyr::granit_parser::{ErrorKind, Marker, ScanError};

use super::indentation;
use crate::position::File;
use crate::{Diagnostics, Position};

/// Why a text gave no tree.
pub(super) struct Fault {
    pub line: usize,
    pub column: usize,
    pub cause: Cause,
}

pub(super) enum Cause {
    Syntax(ErrorKind),
    /// A key that is a list or a map.
    ComplexKey,
    /// A `!tag`.
    Tag,
    Other(String),
}

impl From<ScanError> for Fault {
    fn from(error: ScanError) -> Self {
        Self::at(*error.marker(), Cause::Syntax(error.kind().clone()))
    }
}

impl Fault {
    pub fn at(marker: Marker, cause: Cause) -> Self {
        Self { line: marker.line(), column: marker.col() + 1, cause }
    }

    /// The line of the fault or the one after it, if it is indented with a tab.
    pub fn tab_line(&self, text: &str) -> Option<usize> {
        let mut near = (1..).zip(text.lines()).skip(self.line.saturating_sub(1)).take(2);
        near.find(|(_, line)| indentation(line).contains('\t')).map(|(number, _)| number)
    }

    pub fn may_be_a_tab(&self, text: &str) -> bool {
        use ErrorKind::{TabAtBlockScalarStart, TabInBlockIndentation, TabInIndentation, TabInPlainScalar};
        match self.cause {
            Cause::Syntax(TabAtBlockScalarStart | TabInBlockIndentation | TabInIndentation | TabInPlainScalar) => true,
            Cause::Syntax(_) => self.tab_line(text).is_some(),
            _ => false,
        }
    }
}

/// Splits `  - key: value` before the value.
fn split_value(line: &str) -> (&str, &str) {
    let mut value = line.trim_start();
    while let Some(rest) = value.strip_prefix("- ") {
        value = rest.trim_start();
    }
    let is_key = |key: &str| key.chars().all(|c| c.is_alphanumeric() || "_-. ".contains(c));
    let value = value.split_once(": ").filter(|(key, _)| is_key(key)).map_or(value, |(_, value)| value.trim_start());
    (&line[..line.len() - value.len()], value.trim_end())
}

/// Why a value cannot stand without quotes, if that is the trouble with it.
fn needs_quotes(value: &str, cause: &Cause) -> Option<String> {
    let first = value.chars().next()?;
    match cause {
        Cause::Other(_) => None,
        _ if value.starts_with("{{") => Some("a value that starts with a template needs quotes".into()),
        Cause::Tag | Cause::Syntax(_) if "!*@`%".contains(first) => {
            Some(format!("a value that starts with \"{first}\" needs quotes"))
        }
        Cause::Syntax(ErrorKind::InvalidTrailingDoubleQuotedScalar | ErrorKind::InvalidTrailingSingleQuotedScalar)
            if "\"'".contains(first) && value.matches(first).count() > 1 =>
        {
            Some("the quotes close before the value ends, so the whole value needs other quotes".into())
        }
        Cause::Syntax(_) if !"\"'[{".contains(first) && (value.contains(": ") || value.ends_with(':')) => {
            Some("a value that holds \": \" needs quotes".into())
        }
        _ => None,
    }
}

/// Reports the fault. If the mistake is plain, it gives the text with that line mended, so that the
/// rest of the file can be checked in the same run.
pub(super) fn report(file: &Arc<File>, text: &str, fault: &Fault, d: &mut Diagnostics) -> Option<String> {
    let mut lines: Vec<&str> = text.lines().collect();
    let number = fault.line.clamp(1, lines.len().max(1));
    let line = lines.get(number - 1).copied().unwrap_or_default();
    if let Some((message, help)) = foreign_matter(line) {
        d.error(&Position::new(file, number, 1), message).help(help);
        return None;
    }
    let (key, value) = split_value(line);
    if let Some(message) = needs_quotes(value, &fault.cause) {
        let at = Position::new(file, number, key.chars().count() + 1);
        let quote = if value.contains(['"', '\\']) { '\'' } else { '"' };
        let value = value.split(" # ").next().unwrap_or(value).trim_end();
        // Any other value might be a secret.
        let is_only_a_template = value.starts_with("{{") && value.ends_with("}}") && !value.contains(' ');
        let shown = if is_only_a_template { value } else { "..." };
        d.error(&at, message).help(format!("quote the whole value: {quote}{shown}{quote}"));
        let mended = format!("{key}'{}'", value.replace('\'', "''"));
        lines[number - 1] = &mended;
        return Some(lines.join("\n"));
    }

    let above = lines[..number - 1].iter().rposition(|line| !line.trim().is_empty());
    if let Some(index) = [Some(number - 1), above].into_iter().flatten().find(|&index| {
        matches!(fault.cause, Cause::Syntax(ErrorKind::SimpleKeyExpected | ErrorKind::MappingValueNotAllowed))
            && lines.get(index).is_some_and(|line| lacks_its_colon(line))
    }) {
        let usual = ("this line is not a `key: value` pair", "a key ends with a colon and a space");
        let (message, help) = foreign_matter(lines[index]).unwrap_or(usual);
        let at = Position::new(file, index + 1, indentation(lines[index]).len() + 1);
        d.error(&at, message).help(help);
        return None;
    }

    let (message, help) = explain(&fault.cause, value);
    let error = d.error(&Position::new(file, number, fault.column), message);
    if let Some(help) = help {
        error.help(help);
    }
    None
}

/// What pasting and merging leave in a file.
fn foreign_matter(line: &str) -> Option<(&'static str, &'static str)> {
    if line.starts_with("```") {
        Some(("this is a Markdown code fence", "remove this line, and the one that closes it"))
    } else if ["<<<<<<<", "=======", ">>>>>>>"].iter().any(|mark| line.starts_with(mark)) {
        Some(("this is left from a merge conflict", "keep one side, and remove the marks"))
    } else if line.split_once(':').is_some_and(|(_, value)| value.starts_with('\u{a0}')) {
        Some(("a no-break space follows this colon", "replace it with a plain space"))
    } else {
        None
    }
}

fn lacks_its_colon(line: &str) -> bool {
    let line = line.trim();
    !line.starts_with('#') && !line.contains(": ") && !line.ends_with(':')
}

fn explain(cause: &Cause, value: &str) -> (String, Option<&'static str>) {
    let in_brackets = value.starts_with(['[', '{']);
    let (message, help) = match cause {
        Cause::Other(message) => return (message.clone(), None),
        Cause::Tag => ("hookspan reads no YAML tags", "quote a value that starts with \"!\""),
        _ if in_brackets && [" ${", "[${", ",${"].iter().any(|bare| value.contains(bare)) => {
            ("a variable inside [ ] or { } needs quotes", "quote it: \"${NAME}\"")
        }
        _ if in_brackets && [" {{", "[{{", ",{{"].iter().any(|bare| value.contains(bare)) => {
            ("a template inside [ ] or { } needs quotes", "quote it: \"{{...}}\"")
        }
        Cause::ComplexKey => ("a key must be text", "if this is a template, quote it: \"{{...}}\""),
        Cause::Syntax(kind) => match kind {
            ErrorKind::ExpectedBlockMappingKey
            | ErrorKind::ExpectedBlockSequenceEntry
            | ErrorKind::MappingValueNotAllowed
            | ErrorKind::BlockSequenceEntryNotAllowed
            | ErrorKind::InvalidIndentation => (
                "this line does not fit the indentation of the lines above",
                "the keys of one map, and the dashes of one list, start in the same column",
            ),
            ErrorKind::UnclosedQuotedScalar | ErrorKind::InvalidQuotedScalarIndent => {
                ("a quote is never closed", "close it, or indent the lines that continue the text")
            }
            ErrorKind::UnknownQuotedScalarEscape => (
                "inside double quotes, a backslash starts an escape, and YAML does not know this one",
                "use single quotes, or double the backslash",
            ),
            ErrorKind::UnknownAnchor | ErrorKind::MissingAnchorOrAliasName => (
                "\"*\" starts an alias, and no anchor above it in this document has that name",
                "if it is text, such as a wildcard, quote it",
            ),
            other => return (format!("this is not valid YAML: {other}"), None),
        },
    };
    (message.into(), Some(help))
}
