//! The little of JSON-LD that traits need: every key is a keyword or a URI, or expands to one.
//!
//! A `context` is taken as a prefix, as Bluescape describes it. It is never fetched.

use hookspan_config::{At, Diagnostics, Node};
use serde_json::{Map, Value};

use crate::settings::at_most_one;

const KEYWORDS: [&str; 13] = [
    "@base",
    "@container",
    "@context",
    "@graph",
    "@id",
    "@index",
    "@language",
    "@list",
    "@reverse",
    "@set",
    "@type",
    "@value",
    "@vocab",
];

/// A step's `vocab` or `context`.
pub struct Prefix {
    /// Which of the two it is, as v3 names it.
    pub setting: &'static str,
    pub uri: String,
}

impl Prefix {
    pub fn new(
        vocab: Option<At<String>>,
        context: Option<At<String>>,
        step: &Node,
        d: &mut Diagnostics,
    ) -> Option<Self> {
        at_most_one(step, &["vocab", "context"], d);
        let (setting, written) = vocab.map(|uri| ("vocab", uri)).or(context.map(|uri| ("context", uri)))?;
        let uri = written.trim().to_owned();
        if written.is_placeholder() && !is_uri(&uri) {
            return Some(Self { setting, uri: "https://placeholder.invalid/".into() });
        }
        if !is_uri(&uri) || uri.contains("{{") {
            d.error(&written.position, format!("\"{setting}\" must be a fixed URI"))
                .help("use a domain of yours, as in https://example.com/traits/");
        } else if !uri.ends_with(['/', '#', ':']) {
            d.warning(&written.position, format!("each key is added straight to this, as in {uri}name"))
                .help("end it with / or #");
        }
        Some(Self { setting, uri })
    }
}

fn is_uri(text: &str) -> bool {
    text.split_once(':').is_some_and(|(scheme, rest)| {
        scheme.starts_with(|c: char| c.is_ascii_alphabetic())
            && scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+.-".contains(c))
            && !rest.is_empty()
            && !rest.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"\\^`{|}".contains(c))
    })
}

/// Expands keys, at any depth.
#[derive(Clone, Default)]
pub struct Terms {
    vocab: String,
    /// What an inline `@context` defines.
    defined: Map<String, Value>,
}

impl Terms {
    pub fn new(prefix: Option<&Prefix>) -> Self {
        Self { vocab: prefix.map(|prefix| prefix.uri.clone()).unwrap_or_default(), defined: Map::new() }
    }

    /// `value` with full URIs for keys. A key that has none stays as it is, and is added to `invalid`.
    pub fn expand(&self, value: &Value, invalid: &mut Vec<String>) -> Value {
        let fields = match value {
            Value::Object(fields) => fields,
            Value::Array(items) => return items.iter().map(|item| self.expand(item, invalid)).collect(),
            other => return other.clone(),
        };
        let inner = fields.get("@context").map(|context| self.clone().with(context));
        let terms = inner.as_ref().unwrap_or(self);
        let expanded = fields.iter().filter(|(key, _)| *key != "@context").map(|(key, value)| {
            let uri = terms.uri(key).unwrap_or_else(|| {
                invalid.push(key.clone());
                key.clone()
            });
            (uri, terms.expand(value, invalid))
        });
        expanded.collect()
    }

    /// `value` with the prefix taken off the keys that have it.
    pub fn compact(&self, value: Value) -> Value {
        let short =
            |key: String| key.strip_prefix(&self.vocab).filter(|rest| !rest.is_empty()).unwrap_or(&key).to_owned();
        match value {
            Value::Object(fields) => fields.into_iter().map(|(key, value)| (short(key), self.compact(value))).collect(),
            Value::Array(items) => items.into_iter().map(|item| self.compact(item)).collect(),
            other => other,
        }
    }

    fn with(mut self, context: &Value) -> Self {
        if let Value::Array(contexts) = context {
            return contexts.iter().fold(self, Self::with);
        }
        if let Some(vocab) = context.as_str().or(context["@vocab"].as_str()) {
            self.vocab = vocab.into();
        }
        self.defined.extend(context.as_object().cloned().unwrap_or_default());
        self
    }

    fn uri(&self, key: &str) -> Option<String> {
        if key.is_empty() || key.starts_with('@') {
            return KEYWORDS.contains(&key).then(|| key.into());
        }
        let definition = |term: &str| self.defined.get(term).and_then(|it| it.as_str().or(it["@id"].as_str()));
        let key = definition(key).unwrap_or(key);
        let uri = match key.split_once(':').and_then(|(short, rest)| Some((definition(short)?, rest))) {
            Some((start, rest)) => format!("{start}{rest}"),
            None if is_uri(key) => key.into(),
            None => format!("{}{key}", self.vocab),
        };
        is_uri(&uri).then_some(uri)
    }
}

/// What to do about a key that [`Terms::expand`] found invalid.
pub fn advice(key: &str) -> String {
    if key.starts_with('@') {
        format!("the keywords are {}", KEYWORDS.join(", "))
    } else if key.contains("{{") {
        "keys are not templates; only values are".into()
    } else if is_uri(&format!("x:{key}")) {
        format!("add `vocab: https://example.com/traits/`, or write the key in full: https://example.com/traits/{key}")
    } else {
        "a key becomes part of a URI, so it cannot be empty, or hold spaces, quotes or brackets".into()
    }
}

/// Whether Bluescape would hold the same value. It writes `1.50` back as `1.5`.
pub fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        // Two long ids can differ and still be the same float.
        (Value::Number(a), Value::Number(b)) if a.is_f64() || b.is_f64() => a.as_f64() == b.as_f64(),
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b)),
        (Value::Object(x), Value::Object(y)) => x.keys().chain(y.keys()).all(|key| same(&a[key], &b[key])),
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn expanded(vocab: &str, value: Value) -> (Value, Vec<String>) {
        let mut invalid = Vec::new();
        (Terms { vocab: vocab.into(), ..Terms::default() }.expand(&value, &mut invalid), invalid)
    }

    #[test]
    fn short_keys_expand_at_any_depth_and_others_stay() {
        let (value, invalid) = expanded("http://v/", json!({"a": [{"b": 1}], "urn:c": 2, "@type": "T"}));
        assert_eq!(value, json!({"http://v/a": [{"http://v/b": 1}], "urn:c": 2, "@type": "T"}));
        assert!(invalid.is_empty());
    }

    #[test]
    fn every_key_that_makes_no_uri_is_found() {
        assert_eq!(expanded("", json!({"a": 1, "http://v/b": {"c": 1}})).1, ["a", "c"]);
        assert_eq!(expanded("http://v/", json!({"a b": 1, "@nope": 1, "": 1})).1, ["a b", "@nope", ""]);
    }

    #[test]
    fn an_inline_context_is_applied() {
        let context = json!({"@vocab": "http://v/", "name": "http://schema.org/name", "dc": "http://dc/"});
        let (value, _) = expanded("", json!({"@context": context, "a": 1, "name": 2, "dc:title": 3}));
        assert_eq!(value, json!({"http://v/a": 1, "http://schema.org/name": 2, "http://dc/title": 3}));
    }

    #[test]
    fn values_are_the_same_by_meaning() {
        let is_same = |(a, b): (&str, &str)| same(&a.parse().unwrap(), &b.parse().unwrap());
        assert_eq!([("1.50", "1.5"), ("[2.0]", "[2]"), (r#"{"a":1,"b":null}"#, r#"{"a":1}"#)].map(is_same), [true; 3]);
        assert_eq!(
            [("1", "\"1\""), ("90071992547409920", "90071992547409921"), ("[1]", "[1,1]")].map(is_same),
            [false; 3]
        );
    }
}
