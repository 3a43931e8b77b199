//! Removing secrets from payloads, requests and replies, in whatever encoding they travel.

use std::borrow::Cow;
use std::sync::LazyLock;

use hookspan_core::redact;
use hookspan_core::secret::REDACTED;
use regex::{Captures, Regex};

/// A field whose name marks it as a credential, in JSON or in a query. A reply can hold one that
/// the bridge has never seen.
static CREDENTIAL: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let name = r"(?i-u:[\w-]*(?:token|secret|password|api[_-]?key|private[_-]?key|authorization|response_url))";
    Regex::new(&format!(r#"("{name}"\s*:\s*")(?:[^"\\]|\\.)+|((?:^|[?&]){name}=)[^&\s"\\]+"#)).ok()
});

/// A JSON string.
static QUOTED: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r#""(?:[^"\\]|\\.)*""#).ok());

/// A run of URL characters with a percent-encoded one in it.
static ENCODED: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r"(?-u:[\w.~*+-]*(?:%[[:xdigit:]]{2}[\w.~*+-]*)+)").ok());

pub fn scrub(text: &str) -> String {
    let mut text = redact(text).into_owned();
    if text.contains('\\') {
        text = redact_strings(text);
    }
    if text.contains('%') {
        replace(&mut text, &ENCODED, |found| {
            let plain = percent_encoding::percent_decode_str(&found[0]).decode_utf8_lossy();
            let holds_secret = |text: &str| matches!(redact(text), Cow::Owned(_));
            (holds_secret(&plain) || holds_secret(&plain.replace('+', " "))).then(|| REDACTED.into())
        });
    }
    replace(&mut text, &CREDENTIAL, |found| Some(format!("{}{REDACTED}", found.get(1).or(found.get(2))?.as_str())));
    text
}

/// Redacts each string in some JSON, however it is escaped, and leaves the rest as it is.
pub fn redact_strings(mut json: String) -> String {
    replace(&mut json, &QUOTED, |found| {
        let plain: String = serde_json::from_str(&found[0]).ok()?;
        let Cow::Owned(cleaned) = redact(&plain) else { return None };
        serde_json::to_string(&cleaned).ok()
    });
    json
}

/// Replaces each match for which `with` gives something.
fn replace(text: &mut String, pattern: &Option<Regex>, with: impl Fn(&Captures) -> Option<String>) {
    let Some(pattern) = pattern else { return };
    if let Cow::Owned(changed) =
        pattern.replace_all(text, |found: &Captures| with(found).unwrap_or_else(|| found[0].into()))
    {
        *text = changed;
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Secret;

    use super::scrub;

    #[test]
    fn a_secret_is_found_in_every_encoding() {
        let _ = Secret::new("s3/cr\"et+é");
        for (text, expected) in [
            ("a s3/cr\"et+é b", "a [redacted] b"),
            (r#"{"a":"x s3\/cr\"et+\u00e9","b":"\u00e9"}"#, r#"{"a":"x [redacted]","b":"\u00e9"}"#),
            ("/p/a%20b?k=s3%2Fcr%22et%2B%C3%A9&n=1", "/p/a%20b?k=[redacted]&n=1"),
        ] {
            assert_eq!(scrub(text), expected);
        }
    }

    #[test]
    fn a_field_named_like_a_credential_is_blanked() {
        assert_eq!(
            scrub(r#"{"accessToken": "a\"b","tokens":"3","n":1.50,"url":"/x?api_key=k&y=1"}"#),
            r#"{"accessToken": "[redacted]","tokens":"3","n":1.50,"url":"/x?api_key=[redacted]&y=1"}"#
        );
    }
}
