//! The YAML tree.

use std::ops::Range;

use hookspan_core::Uid;
use serde_json::{Number, Value};

use crate::Position;

/// A value in a file, with its position. Aliases and merge keys are already resolved.
#[derive(Clone)]
pub struct Node {
    pub(crate) content: Content,
    pub(crate) position: Position,
}

#[derive(Clone)]
pub(crate) enum Content {
    Scalar(Scalar),
    List(Vec<Node>),
    /// Every key is a scalar.
    Map(Vec<(Node, Node)>),
}

/// Text, which becomes a number or a boolean only where the reader asks for one.
#[derive(Clone, Default)]
pub(crate) struct Scalar {
    pub text: String,
    /// Unquoted and free of variables, so YAML may give it a type.
    pub plain: bool,
    /// The stretches of `text` that came from `${...}`.
    pub inserted: Vec<Range<usize>>,
}

impl Scalar {
    /// The value under YAML 1.2's core schema, except that only what JSON would take for a number is
    /// one: `007`, `0x1F` and `+1` stay text, and `1.50` keeps its digits.
    pub fn typed(&self) -> Value {
        match self.text.as_str() {
            text if !self.plain => text.into(),
            "" | "~" | "null" | "Null" | "NULL" => Value::Null,
            "true" | "True" | "TRUE" => true.into(),
            "false" | "False" | "FALSE" => false.into(),
            text => text.parse::<Number>().map_or_else(|_| text.into(), Value::Number),
        }
    }

    /// The text as source for a template or a condition, in which a variable's value is only data.
    pub fn source(&self) -> String {
        let mut out = String::new();
        let mut done = 0;
        for stretch in &self.inserted {
            out.push_str(&self.text[done..stretch.start]);
            out.push_str(&hookspan_template::literal(&self.text[stretch.clone()]));
            done = stretch.end;
        }
        out + &self.text[done..]
    }
}

/// Whether `typed` is the word `name`, give or take letter case and stray spaces.
pub(crate) fn is_word(typed: &str, name: &str) -> bool {
    typed.trim().eq_ignore_ascii_case(name)
}

impl Node {
    pub(crate) fn text(text: &str, position: Position) -> Self {
        Self { content: Content::Scalar(Scalar { text: text.into(), ..Scalar::default() }), position }
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    /// The text, if this is neither a list nor a map.
    pub fn as_str(&self) -> Option<&str> {
        match &self.content {
            Content::Scalar(scalar) => Some(&scalar.text),
            _ => None,
        }
    }

    /// True for `null`, and for a key with nothing after it.
    pub fn is_null(&self) -> bool {
        matches!(&self.content, Content::Scalar(scalar) if scalar.plain && scalar.typed().is_null())
    }

    /// The items, if this is a list.
    pub fn items(&self) -> Option<&[Node]> {
        match &self.content {
            Content::List(items) => Some(items),
            _ => None,
        }
    }

    /// The keys and values, if this is a map.
    pub fn entries(&self) -> Option<&[(Node, Node)]> {
        match &self.content {
            Content::Map(entries) => Some(entries),
            _ => None,
        }
    }

    /// The value of a setting, in whichever letter case its key is written.
    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries()?.iter().find(|(name, _)| name.is_word(key)).map(|(_, value)| value)
    }

    /// As [`Node::get`], but a key with no value counts as left out, as it does for an optional field.
    pub fn given(&self, key: &str) -> Option<&Node> {
        self.get(key).filter(|value| !value.is_null())
    }

    /// True if this is the text `word`, give or take letter case and stray spaces.
    pub fn is_word(&self, word: &str) -> bool {
        self.as_str().is_some_and(|text| is_word(text, word))
    }

    /// True if this is the text `word`, or one slip of the finger away from it.
    pub fn is_near(&self, word: &str) -> bool {
        self.as_str().is_some_and(|text| strsim::osa_distance(&text.trim().to_lowercase(), word) <= 1)
    }

    /// A copy of this map with only the entries whose key passes `keep`.
    pub fn filtered(&self, keep: impl Fn(&Node) -> bool) -> Self {
        let Some(entries) = self.entries() else { return self.clone() };
        let kept = entries.iter().filter(|(key, _)| keep(key)).cloned().collect();
        Self { content: Content::Map(kept), position: self.position.clone() }
    }

    /// The text as a partial's source. If it is one `${...}` and nothing else, what that gives is the source.
    pub fn partial_source(&self) -> Option<String> {
        let Content::Scalar(scalar) = &self.content else { return None };
        let is_all_inserted = matches!(&scalar.inserted[..], [only] if only.len() == scalar.text.len());
        Some(if is_all_inserted { scalar.text.clone() } else { scalar.source() })
    }

    /// The value as JSON.
    pub fn to_json(&self) -> Value {
        self.json_with(&|_, scalar| scalar.typed())
    }

    pub(crate) fn json_with(&self, leaf: &impl Fn(&Node, &Scalar) -> Value) -> Value {
        match &self.content {
            Content::Scalar(scalar) => leaf(self, scalar),
            Content::List(items) => items.iter().map(|item| item.json_with(leaf)).collect(),
            Content::Map(entries) => {
                entries.iter().map(|(key, value)| (key.as_str().unwrap_or_default(), value.json_with(leaf))).collect()
            }
        }
    }

    /// Identifies the expanded content. Comments, layout and the place in the file do not count.
    pub fn fingerprint(&self) -> Uid {
        let leaf = |_: &Node, scalar: &Scalar| Value::from(vec![scalar.typed(), scalar.source().into()]);
        Uid::of(&[&self.json_with(&leaf).to_string()])
    }
}

// The content may be a secret.
impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Node at {}", self.position)
    }
}
