//! CEL source on its way in, and the `cel` crate's errors in an operator's words.

use cel::{ExecutionError, ParseErrors};

use crate::SyntaxError;
use crate::error::offset_of;
use crate::literal::{self, OPEN};

/// Puts back each [`literal::literal`] that is outside quotes, as in `data.size > ${LIMIT}`. One
/// inside quotes stays until the string is parsed, so that it cannot end the string.
pub(super) fn expand_outside_strings(source: &str) -> String {
    let mut out = String::with_capacity(source.len());
    let (mut rest, mut quote) = (source, None);
    while let Some(c) = rest.chars().next() {
        let mut taken = c.len_utf8();
        match (quote, c) {
            (None, OPEN) => {
                if let Some((text, after)) = literal::split(rest) {
                    out.push_str(&text);
                    rest = after;
                    continue;
                }
            }
            (None, '/') if rest.starts_with("//") => taken = rest.find('\n').unwrap_or(rest.len()),
            (None, '"' | '\'') => {
                taken = if rest.starts_with("\"\"\"") || rest.starts_with("'''") { 3 } else { 1 };
                quote = Some((&rest[..taken], out.ends_with(['r', 'R'])));
            }
            (Some((_, false)), '\\') => taken += rest[1..].chars().next().map_or(0, char::len_utf8),
            (Some((end, _)), _) if rest.starts_with(end) => (taken, quote) = (end.len(), None),
            _ => {}
        }
        out.push_str(&rest[..taken]);
        rest = &rest[taken..];
    }
    out
}

pub(super) fn explain(code: &str, errors: &ParseErrors) -> SyntaxError {
    let Some(first) = errors.errors.first().filter(|_| !code.trim().is_empty()) else {
        return SyntaxError::new("the expression is empty");
    };
    let place = |number: isize| usize::try_from(number).ok().filter(|&number| number > 0);
    let offset = place(first.pos.0).zip(place(first.pos.1)).map(|(line, column)| offset_of(code, line, column));
    let rest = code[offset.unwrap_or(0)..].trim_start();
    let word = rest.split_whitespace().next().unwrap_or_default();
    let error = if code.contains("{{") {
        SyntaxError::new("this is a CEL expression, not a template")
            .help("leave out the braces: data.state == \"open\"")
    } else if errors.errors.iter().any(|error| error.msg.to_lowercase().contains("recursion")) {
        SyntaxError::new("the expression is nested too deeply")
    } else if !first.msg.starts_with("Syntax error") {
        SyntaxError::new(&first.msg)
    } else if word.is_empty() {
        SyntaxError::new("the expression ends too soon")
    } else {
        let error = SyntaxError::new(format_args!("the expression cannot be read at `{word:.40}`"));
        match word.to_lowercase().as_str() {
            "and" | "&" => error.help("write && for \"and\""),
            "or" | "|" => error.help("write || for \"or\""),
            "contains" | "matches" | "startswith" | "endswith" => {
                error.help(format_args!("write data.title.{word}(\"…\")"))
            }
            _ if code.split_whitespace().any(|word| word == "not") => error.help("write !(…) for \"not\""),
            _ if word.starts_with('=') => error.help("compare with == or !="),
            _ if word.starts_with(['"', '\'']) => error.help("close the quote, and write \\\\ for a backslash"),
            _ if word.starts_with(['“', '‘']) => error.help("use straight quotes"),
            _ => error,
        }
    };
    error.at(offset)
}

pub(super) fn describe(error: &ExecutionError) -> String {
    match error {
        ExecutionError::NoSuchKey(key) => format!("the field {key} is missing"),
        ExecutionError::NoSuchOverload(call) => {
            let name = match call.function() {
                "_._" => "reading a field",
                "_[_]" => "indexing",
                operator => operator.trim_matches(['_', '@']),
            };
            format!("{name} does not work on {}", call.argument_types().join(" and "))
        }
        ExecutionError::UnexpectedType { got, want } => format!("expected {want}, found {got}"),
        ExecutionError::FunctionError { function, message } => {
            format!("{function}: {}", message.split_whitespace().collect::<Vec<_>>().join(" "))
        }
        ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => "division by zero".into(),
        ExecutionError::IndexOutOfBounds(_) => "an index is outside its list".into(),
        ExecutionError::Overflow(..) => "a number is too large".into(),
        other => other.to_string(),
    }
}
