//! Handlebars' syntax errors list grammar rules. This says what the author most likely did.

use handlebars::{TemplateError, TemplateErrorReason};

use crate::SyntaxError;
use crate::error::offset_of;

pub(super) const INDEX_HELP: &str = "write data.items.[0] or data.[odd key]";

pub(super) fn explain(source: &str, error: &TemplateError) -> SyntaxError {
    let offset = error.pos().map(|(line, column)| offset_of(source, line, column));
    match error.reason() {
        TemplateErrorReason::MismatchingClosedHelper(opened, closed) => {
            SyntaxError::new(format_args!("{{{{#{opened}}}}} is closed by {{{{/{closed}}}}}"))
                .help(format_args!("write {{{{/{opened}}}}}"))
        }
        TemplateErrorReason::InvalidSyntax(_) => {
            first_bad_tag(source).unwrap_or_else(|| SyntaxError::new("this is not a valid Handlebars template"))
        }
        other => SyntaxError::new(other),
    }
    .at(offset)
}

fn first_bad_tag(source: &str) -> Option<SyntaxError> {
    let mut open = Vec::new();
    let mut from = 0;
    while let Some(at) = source[from..].find("{{").map(|found| from + found) {
        from = at + 2;
        if source[..at].ends_with('\\') {
            continue;
        }
        let rest = &source[from..];
        let end = rest.find(if rest.starts_with("!--") { "--}}" } else { "}}" });
        let Some(inner) = end.map(|end| &rest[..end]).filter(|inner| inner.starts_with('!') || !inner.contains("{{"))
        else {
            let error = SyntaxError::new("this {{ is never closed");
            return Some(error.help("end it with }}, or write \\{{ for the braces themselves").at(Some(at)));
        };
        from += inner.len();
        let inner = inner.trim_matches(['~', '{', ' ', '\t', '\r', '\n']);
        let problem = if inner.starts_with('!') {
            None
        } else if let Some(block) = inner.strip_prefix('#') {
            open.push((at, block.split_whitespace().next().unwrap_or_default()));
            unreadable(inner, &format!("{{{{{inner}}}}}{{{{/}}}}"))
        } else if inner.starts_with('/') || inner == "else" || inner.starts_with("else ") {
            let block = if inner.starts_with('/') { open.pop() } else { open.last().copied() };
            block.is_none().then(|| SyntaxError::new(format_args!("{{{{{inner}}}}} is outside any block")))
        } else {
            unreadable(inner, &format!("{{{{{inner}}}}}"))
        };
        if let Some(error) = problem {
            return Some(error.at(Some(at)));
        }
    }
    let (at, name) = open.pop()?;
    let error = SyntaxError::new(format_args!("{{{{#{name}}}}} is never closed"));
    Some(error.help(format_args!("end it with {{{{/{name}}}}}")).at(Some(at)))
}

/// The error for a tag that does not parse even when it stands `alone`.
fn unreadable(inner: &str, alone: &str) -> Option<SyntaxError> {
    if !matches!(handlebars::Template::compile(alone).err()?.reason(), TemplateErrorReason::InvalidSyntax(_)) {
        return None;
    }
    let help = if inner.starts_with('.') {
        "a path has no dot in front: write {{data.title}}"
    } else if ["==", "!=", "&&", " > ", " < "].iter().any(|operator| inner.contains(operator)) {
        "templates have no operators: write {{#if (eq data.state \"open\")}}"
    } else if inner.contains("||") || inner.contains("??") {
        "for a fallback, write {{default data.title \"Untitled\"}}"
    } else if inner.contains('|') && !inner.contains(" as ") {
        "a helper comes before its arguments: write {{upper data.title}}"
    } else if inner.contains('[') {
        INDEX_HELP
    } else {
        "write a path, as in {{data.title}}, or a helper and its arguments, as in {{truncate data.title 80}}"
    };
    Some(SyntaxError::new(format_args!("{{{{{inner}}}}} cannot be read")).help(help))
}
