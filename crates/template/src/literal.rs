//! Carrying text through a parser untouched.
//!
//! No backslash escape means the same in plain text, in a quoted argument and before a `{{`. So the
//! text travels as hex digits between two Unicode noncharacters, which the parsers take for
//! ordinary letters, and is put back in what they return.

use std::borrow::Cow;

pub(crate) const OPEN: char = '\u{fdd0}';
const CLOSE: char = '\u{fdd1}';

/// Source that stands for exactly `text`: in a template's text, in a helper's quoted argument or in
/// a CEL string. It is how `${...}` values get in without being read as syntax.
pub fn literal(text: &str) -> String {
    format!("{OPEN}{}{CLOSE}", hex::encode(text))
}

/// The text of the [`literal`] that `source` starts with, and the source after it.
pub(crate) fn split(source: &str) -> Option<(String, &str)> {
    let inner = source.strip_prefix(OPEN)?;
    let (digits, rest) = inner.split_at(inner.find(|c: char| !c.is_ascii_hexdigit())?);
    let rest = rest.strip_prefix(CLOSE)?;
    Some((String::from_utf8(hex::decode(digits).ok()?).ok()?, rest))
}

/// Puts the text of each [`literal`] back.
pub(crate) fn expand(source: &str) -> Cow<'_, str> {
    replace(source, |text| text)
}

/// Replaces each [`literal`] by what `with` makes of its text.
pub(crate) fn replace(mut source: &str, with: impl Fn(String) -> String) -> Cow<'_, str> {
    if !source.contains(OPEN) {
        return source.into();
    }
    let mut out = String::new();
    while let Some(at) = source.find(OPEN) {
        out.push_str(&source[..at]);
        let (text, rest) = split(&source[at..]).unwrap_or_else(|| (OPEN.into(), &source[at + OPEN.len_utf8()..]));
        out.push_str(&with(text));
        source = rest;
    }
    (out + source).into()
}
