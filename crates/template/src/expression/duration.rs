//! `duration()`. The `cel` crate reads the start of the text and ignores the rest, so that `1month` is a minute.

use std::sync::LazyLock;

use regex::Regex;

const UNITS: [(&str, &[&str]); 6] = [
    ("h", &["hr", "hrs", "hour", "hours"]),
    ("m", &["min", "mins", "minute", "minutes"]),
    ("s", &["sec", "secs", "second", "seconds"]),
    ("ms", &["msec", "millisecond", "milliseconds"]),
    ("us", &["µs", "usec"]),
    ("ns", &["nsec"]),
];

/// The duration in the one spelling that the crate reads whole. None if any of it is not understood.
pub(super) fn respell(text: &str) -> Option<String> {
    static PART: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r"^([+-]?[0-9.]+(?:[eE][+-]?[0-9]+)?) *([a-zµ]+) *").ok());
    let (mut rest, mut out) = (text.trim(), String::new());
    if matches!(rest, "0" | "-0") {
        return Some("0s".into());
    }
    while !rest.is_empty() {
        let (part, [number, word]) = PART.as_ref()?.captures(rest)?.extract();
        let (unit, _) = UNITS.iter().find(|(unit, words)| *unit == word || words.contains(&word))?;
        number.parse::<f64>().ok()?;
        out.extend([number, unit]);
        rest = &rest[part.len()..];
    }
    Some(out).filter(|out| !out.is_empty())
}
