//! Spellings that the `handlebars` crate does not read as we want them read, put in other words before it parses.

use crate::literal;

/// Makes `.` and `..` paths, has `~` trim around a comment, and keeps the line around a partial.
pub(super) fn respell(mut rest: &str) -> String {
    let mut out = String::with_capacity(rest.len());
    while let Some(at) = rest.find("{{") {
        out.push_str(&rest[..at]);
        rest = &rest[at..];
        let inside = rest[2..].trim_start_matches('~');
        let length_to = |end: &str| rest.find(end).map(|at| at + end.len());
        let kept = if out.ends_with('\\') && !out.ends_with("\\\\") {
            2
        } else if rest.starts_with("{{{{") {
            length_to("{{{{/").unwrap_or(rest.len())
        } else if inside.starts_with('!') {
            let ends: &[&str] = if inside.starts_with("!--") { &["--}}", "--~}}"] } else { &["}}"] };
            let Some(length) = ends.iter().filter_map(|end| length_to(end)).min() else { break };
            rest = comment(&rest[..length], &rest[length..], &mut out);
            0
        } else if rest.starts_with("{{>") {
            // Alone on a line, it would swallow the line's end, which a partial written in YAML seldom brings.
            out.push_str(&literal(""));
            2
        } else {
            rest = tag(rest, &mut out);
            0
        };
        out.push_str(&rest[..kept]);
        rest = &rest[kept..];
    }
    out + rest
}

/// Writes a comment, and gives what is left of the text `after` it.
fn comment<'a>(written: &str, after: &'a str, out: &mut String) -> &'a str {
    let (trims_before, trims_after) = (written.starts_with("{{~"), written.ends_with("~}}"));
    if trims_before {
        out.truncate(out.trim_end().len());
    }
    out.push_str(if trims_before || trims_after { "{{!}}" } else { written });
    if trims_after { after.trim_start() } else { after }
}

/// Writes the tag that `rest` begins with, and gives what follows it.
fn tag<'a>(mut rest: &'a str, out: &mut String) -> &'a str {
    let mut closer = None;
    while let Some(c) = rest.chars().next().filter(|_| closer.is_some() || !rest.starts_with("}}")) {
        let mut length = c.len_utf8();
        match (closer, c) {
            (Some(_), '\\') => length += rest[1..].chars().next().map_or(0, char::len_utf8),
            (Some(end), _) if c == end => closer = None,
            (None, '"' | '\'') => closer = Some(c),
            (None, '[') => closer = Some(']'),
            (None, '.') if out.ends_with(|c: char| c.is_whitespace() || "{(~".contains(c)) => {
                let (word, after) =
                    rest.split_at(rest.find(|c: char| c.is_whitespace() || "})~".contains(c)).unwrap_or(0));
                if matches!(word, "." | "..") {
                    out.push_str(if word == "." { "this" } else { "../this" });
                    rest = after;
                    continue;
                }
            }
            _ => {}
        }
        out.push_str(&rest[..length]);
        rest = &rest[length..];
    }
    rest
}
