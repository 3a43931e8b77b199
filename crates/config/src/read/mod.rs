//! Reads a [`Node`] into any serde type, and finds every mistake on the way.
//!
//! Serde stops at the first error. So each error is reported, the tree is mended at that place with
//! a stand-in, and reading starts again. A stand-in has a position that silences later errors about
//! it, which lets the caller go on checking the settings that were right.

mod access;
mod deserializer;
mod languages;

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::fmt::Display;

use serde::de::DeserializeOwned;

use crate::node::Content;
use crate::position::Standing;
use crate::{Diagnostics, Node, Position};
use deserializer::Reader;

/// Each mistake costs one more reading, so a hopeless file must not take for ever.
const MOST_READINGS: usize = 200;

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Error {
    message: String,
    missing: Option<&'static str>,
    /// The way from the node at fault up to the root, as indices of items and entries.
    path: Vec<usize>,
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self { message: message.to_string(), missing: None, path: Vec::new() }
    }

    fn missing_field(field: &'static str) -> Self {
        Self { missing: Some(field), ..Self::custom(is_missing(field)) }
    }

    // Serde's own wording for these two quotes the value, which may be a secret.
    fn invalid_type(_: serde::de::Unexpected<'_>, expected: &dyn serde::de::Expected) -> Self {
        Self::custom(format!("expected {expected}"))
    }

    fn invalid_value(found: serde::de::Unexpected<'_>, expected: &dyn serde::de::Expected) -> Self {
        Self::invalid_type(found, expected)
    }
}

fn is_missing(setting: &str) -> String {
    format!("the setting \"{setting}\" is missing")
}

/// What one reading has found.
#[derive(Default)]
struct Findings {
    diagnostics: RefCell<Diagnostics>,
    /// A stand-in decided something, so that checking the result further would only mislead.
    guessed: Cell<bool>,
    /// What the settings that got a stand-in may be, to go with the message that one is missing.
    choices: RefCell<Vec<(Position, String, &'static [&'static str])>>,
}

impl Node {
    /// Reads this node as a `T`, and reports each mistake. After a mistake it may still give a `T`
    /// that holds stand-ins, so that the caller's own checks run too.
    pub fn read<T: DeserializeOwned>(&self, d: &mut Diagnostics) -> Option<T> {
        let mut tree = Cow::Borrowed(self);
        let mut removed = false;
        for _ in 0..MOST_READINGS {
            let findings = Findings::default();
            let outcome = T::deserialize(Reader { node: &tree, setting: "", findings: &findings });
            d.extend(findings.diagnostics.into_inner());
            for (at, setting, choices) in findings.choices.into_inner() {
                if let Some(error) = d.find(&at, &is_missing(&setting)) {
                    error.suggest("", choices);
                }
            }
            match outcome {
                Ok(value) => return (!removed && !findings.guessed.get()).then_some(value),
                Err(mut error) => match mend(tree.to_mut(), &mut error, d) {
                    Mend::StoodIn => {}
                    Mend::Removed => removed = true,
                    Mend::Hopeless => return None,
                },
            }
        }
        None
    }
}

enum Mend {
    StoodIn,
    Removed,
    /// The node cannot be made to read, so its parent has to do without it.
    Hopeless,
}

/// Follows the error's path down from `node`, reports the error there, and mends the place.
fn mend(node: &mut Node, error: &mut Error, d: &mut Diagnostics) -> Mend {
    let Some(index) = error.path.pop() else { return stand_in(node, error, d) };
    let outcome = match &mut node.content {
        Content::List(items) => items.get_mut(index).map(|item| mend(item, error, d)),
        Content::Map(entries) => entries.get_mut(index).map(|(_, value)| mend(value, error, d)),
        Content::Scalar(_) => None,
    };
    match (outcome, &mut node.content) {
        (Some(Mend::Hopeless), Content::List(items)) => drop(items.remove(index)),
        (Some(Mend::Hopeless), Content::Map(entries)) => {
            entries.remove(index);
            // If the setting is required, it must not now be reported as missing.
            node.position.standing = Standing::Reported;
        }
        (outcome, _) => return outcome.unwrap_or(Mend::Hopeless),
    }
    Mend::Removed
}

fn stand_in(node: &mut Node, error: &Error, d: &mut Diagnostics) -> Mend {
    let was = node.position.standing;
    let at = node.position.reported();
    d.error(&node.position, error);
    match error.missing {
        _ if was == Standing::Reported => return Mend::Hopeless,
        Some(field) => {
            let mut entries = node.entries().unwrap_or_default().to_vec();
            entries.push((Node::text(field, at.clone()), Node::text("", at)));
            node.content = Content::Map(entries);
        }
        None => *node = Node::text("", at),
    }
    Mend::StoodIn
}
