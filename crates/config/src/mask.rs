//! Keeps a secret that was typed into a file out of the line that a message shows.
//!
//! It works on the text, because a line is shown just when it could not be understood: the key may
//! be misspelt, or the file may not parse at all.

use std::ops::Range;

use hookspan_core::redact;
use hookspan_core::secret::REDACTED;

use crate::Position;

/// The most characters shown of a line. A file may be JSON on one line.
const WIDEST: usize = 200;

const SECRET_WORDS: &[&str] = &[
    "token",
    "secret",
    "password",
    "passwd",
    "authorization",
    "apikey",
    "privatekey",
    "certkey",
    "webhookurl",
    "cookie",
];

/// What follows these is a secret wherever it stands.
const SECRET_PREFIXES: &[&str] = &[
    "xoxb-",
    "xoxp-",
    "xapp-",
    "whsec_",
    "ghp_",
    "github_pat_",
    "hooks.slack.com/",
    "Bearer ",
    "Basic ",
    "PRIVATE KEY-----",
];

/// Whether a key or a variable of this name, perhaps misspelt, is likely to hold a secret.
pub(crate) fn names_a_secret(name: &str) -> bool {
    let name = name.to_lowercase();
    let whole = name.replace(|c: char| !c.is_alphanumeric(), "");
    let last = name.rsplit(['_', '-']).next().unwrap_or_default();
    let near = |text: &str, word: &str| text.len() <= word.len() + 1 && strsim::osa_distance(text, word) <= 1;
    SECRET_WORDS.iter().any(|word| whole.ends_with(word) || near(&whole, word) || near(last, word))
}

/// The line at a position, fit to be shown.
pub(crate) fn shown_line(at: &Position) -> Option<String> {
    let line = redact(at.line_at(at.line)?.trim_end());
    let mut line = match lies_under_a_secret(at) {
        true => hide(&line, line.len() - line.trim_start_matches([' ', '\t', '-']).len()..line.len()),
        false => hide_values(&line),
    };
    for prefix in SECRET_PREFIXES {
        line = hide_after(&line, prefix, |rest| rest.find([' ', '"', '\'', ',']).or(Some(rest.len())));
    }
    line = hide_after(&line, "://", |rest| rest.split(['/', ' ']).next()?.rfind('@'));

    let length = line.chars().count();
    let skip = at.column.saturating_sub(WIDEST / 2).min(length.saturating_sub(WIDEST));
    let printable = |c: char| if c.is_control() && c != '\t' { char::REPLACEMENT_CHARACTER } else { c };
    let window: String = line.chars().skip(skip).take(WIDEST).map(printable).collect();
    let dots = |cut| if cut { "…" } else { "" };
    Some(format!("{}{window}{}", dots(skip > 0), dots(skip + WIDEST < length)))
}

/// True for an item of a list of secrets, and for the rest of a secret that began on a line above.
fn lies_under_a_secret(at: &Position) -> bool {
    let depth = |line: &str| line.len() - line.trim_start_matches([' ', '\t', '-']).len();
    let mut lines: Vec<&str> = at.file.text.lines().take(at.line).collect();
    let Some(line) = lines.pop() else { return false };
    let parent = lines
        .iter()
        .rev()
        .find(|above| !above.trim().is_empty() && !above.trim_start().starts_with('#') && depth(above) < depth(line));
    // A line with a key of its own is under a source or connection that only has such a name.
    let has_key = line.contains(": ") || line.ends_with(':');
    !has_key && parent.and_then(|above| above.split_once(':')).is_some_and(|(key, _)| names_a_secret(key))
}

/// Hides the value of each key in the line that names a secret.
fn hide_values(line: &str) -> String {
    let in_word = |c: char| c.is_alphanumeric() || c == '_' || c == '-';
    let mut out = String::new();
    let mut rest = line;
    while let Some(start) = rest.find(char::is_alphanumeric) {
        let end = rest[start..].find(|c| !in_word(c)).map_or(rest.len(), |length| start + length);
        let is_first = out.is_empty();
        let after = rest[end..].trim_start_matches(['"', '\'', ' ', '\t']);
        // The first word counts without a colon too, since that may be the mistake.
        let is_key = names_a_secret(&rest[start..end]) && (is_first || after.starts_with([':', '=']));
        if !is_key {
            out.push_str(&rest[..end]);
            rest = &rest[end..];
            continue;
        }
        let value = after.trim_start_matches([':', '=', ' ', '\t']);
        out.push_str(&rest[..rest.len() - value.len()]);
        let length = quoted_length(value).unwrap_or(value.len());
        out.push_str(&hide(&value[..length], 0..length));
        rest = &value[length..];
    }
    out + rest
}

/// The length of a value inside `{ }` whose quotes leave no doubt where it ends.
fn quoted_length(value: &str) -> Option<usize> {
    let (inside, after) = value.strip_prefix('"')?.split_once('"')?;
    (!inside.contains('\\') && after.starts_with([',', '}'])).then_some(inside.len() + 2)
}

/// Hides the stretch after each `marker`; `length` measures it.
fn hide_after(line: &str, marker: &str, length: impl Fn(&str) -> Option<usize>) -> String {
    let mut parts = line.split(marker);
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |out, part| out + marker + &hide(part, 0..length(part).unwrap_or(0)))
}

/// Replaces a stretch of the line, unless it holds only `${NAME}` references and punctuation.
fn hide(line: &str, stretch: Range<usize>) -> String {
    let mut parts = line[stretch.clone()].split("${");
    let mut typed = parts.next().unwrap_or_default().replace("Bearer ", "");
    for part in parts {
        let (reference, after) = part.split_once('}').unwrap_or((part, ""));
        typed.push_str(reference.split_once(":-").map_or("", |(_, default)| default));
        typed.push_str(after.split(" #").next().unwrap_or_default());
    }
    match typed.contains(char::is_alphanumeric) {
        true => format!("{}{REDACTED}{}", &line[..stretch.start], &line[stretch.end..]),
        false => line.to_owned(),
    }
}
