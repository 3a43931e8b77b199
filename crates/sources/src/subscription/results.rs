//! From one GraphQL result to its event.

use std::collections::HashMap;

use hookspan_core::{Attributes, Cause, Document, Event, Scope};
use http::HeaderMap;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::Subscription;
use super::queue::Item;
use crate::health::Health;
use crate::webhook::{body, text};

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
    /// Reads the value of the root field. The item has a cursor only if the value has one.
    pub(super) fn read(&self, source: &str, json: &str, health: Option<&Health>) -> Item {
        let document = &self.document;
        let members: Option<Members> = serde_json::from_str(json).ok();
        let member = |key: &String| serde_json::from_str::<Value>(members.as_ref()?.get(key)?.get()).ok();
        let cursor = document.cursor_keys.iter().filter_map(member).find(|cursor| !text(cursor).is_empty());
        // Bluescape sends a command that matches no fragment too, with none of the fields asked for.
        let is_bookkeeping = |key| document.cursor_keys.contains(key) || document.typename_keys.contains(key);
        if members.as_ref().is_some_and(|members| members.keys().all(is_bookkeeping)) {
            return Item { cursor, ..Item::default() };
        }

        let typename = document.typename_keys.iter().find_map(member);
        let mut attributes = Attributes {
            id: cursor.as_ref().map(text).unwrap_or_default(),
            source: source.into(),
            kind: typename.as_ref().and_then(Value::as_str).unwrap_or(document.root_name()).into(),
            ..Attributes::default()
        };
        match Document::parse(json) {
            Ok(data) => {
                let scope = Scope { data: Some(data.root()), ..Scope::default() };
                let has_own_id = self.overrides.apply(&mut attributes, scope, health);
                let event = Event::new(attributes, json, data);
                let is_named_by_cursor = cursor.is_some() && !has_own_id;
                let event = if is_named_by_cursor { event.with_origin(&self.stream.to_string()) } else { event };
                Item { event: Some(event), flaw: None, cursor }
            }
            Err(error) => {
                let flaw = Cause::new(format_args!("the result is kept as text, because {}", body::not_json(error)));
                Item { event: Some(Event::from_value(attributes, json.into())), flaw: Some(flaw), cursor }
            }
        }
    }

    /// The event of a saved payload: a whole result, or the value of its root field.
    pub fn events_of(&self, source: &str, payload: &[u8]) -> Result<Vec<Event>, String> {
        let payload = body::parse(payload, &HeaderMap::new())?;
        let whole = serde_json::from_str::<Execution>(&payload.json).ok();
        let root = whole.and_then(|whole| whole.root(self.document.root_key()));
        Ok(self.read(source, root.unwrap_or(&payload.json), None).event.into_iter().collect())
    }
}
