//! From one GraphQL result to its event.

use std::collections::HashMap;

use hookspan_core::{Attributes, Cause, Event};
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::Subscription;
use super::queue::Heard;
use crate::feed::{Item, Naming};
use crate::webhook::body::Payload;
use crate::webhook::{Draft, text};

type Members<'a> = HashMap<String, &'a RawValue>;

/// A result as the server sends it. The root field's text is kept as it came.
#[derive(Deserialize)]
pub struct Execution<'a> {
    #[serde(borrow)]
    data: Option<Members<'a>>,
    errors: Option<Value>,
}

impl<'a> Execution<'a> {
    /// The value of the root field, unless it is null.
    pub fn root(&self, key: &str) -> Option<&'a str> {
        Some(self.data.as_ref()?.get(key)?.get()).filter(|json| *json != "null")
    }

    /// Whether the server got as far as running the selection, which a subscription that failed to start did not.
    pub fn has_run(&self) -> bool {
        self.data.is_some() || self.errors.as_ref().is_some_and(|errors| errors.pointer("/0/path/1").is_some())
    }

    pub fn errors(&self) -> Option<&Value> {
        self.errors.as_ref().filter(|errors| errors.as_array().is_none_or(|list| !list.is_empty()))
    }
}

impl Subscription {
    /// Reads the value of the root field. It has a cursor only if the value has one.
    pub(super) fn read(&self, naming: &Naming, json: &str) -> Heard {
        let document = &self.document;
        let members: Option<Members> = serde_json::from_str(json).ok();
        let member = |key: &String| serde_json::from_str::<Value>(members.as_ref()?.get(key)?.get()).ok();
        let cursor = document.cursor_keys.iter().filter_map(member).find(|cursor| !text(cursor).is_empty());
        // Bluescape sends a command that matches no fragment too, with none of the fields asked for.
        let is_bookkeeping = |key| document.cursor_keys.contains(key) || document.typename_keys.contains(key);
        if members.as_ref().is_some_and(|members| members.keys().all(is_bookkeeping)) {
            return Heard { item: None, cursor };
        }

        let typename = document.typename_keys.iter().find_map(member);
        let attributes = Attributes {
            id: cursor.as_ref().map(text).unwrap_or_default(),
            source: naming.source.into(),
            kind: typename.as_ref().and_then(Value::as_str).unwrap_or(document.root_name()).into(),
            ..Attributes::default()
        };
        let item = match Payload::from_json(json.into()) {
            Ok(payload) => {
                let origin = if cursor.is_some() { self.stream.to_string() } else { String::new() };
                naming.event(Draft { origin, ..Draft::new(attributes, payload) }, &[]).into()
            }
            Err(error) => {
                let flaw = Cause::new(format_args!("the result is kept as text, because {error}"));
                Item { event: Event::from_value(attributes, json.into()), flaw: Some(flaw) }
            }
        };
        Heard { item: Some(item), cursor }
    }
}
