//! One way to read everything in a [`Scope`] as JSON, without building any.

use std::sync::Arc;

use hookspan_core::{Attributes, Event, Json, Scope, json};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};

const ATTRIBUTES: [&str; 6] = ["id", "source", "type", "subject", "time", "workspace"];

/// A borrowed JSON value.
#[derive(Clone, Copy, Debug)]
pub(crate) enum View<'a> {
    Null,
    Bool(bool),
    /// Its digits.
    Number(&'a str),
    /// A number that the payload does not hold: an index or a length.
    Count(usize),
    Text(&'a str),
    List(&'a [Value]),
    PayloadList(json::List<'a>),
    Events(&'a [Arc<Event>]),
    Map(&'a Map<String, Value>),
    PayloadObject(json::Object<'a>),
    Attributes(&'a Attributes),
    /// One of `events`: the attributes, and `data`.
    Event(&'a Event),
    Root(&'a Scope<'a>),
}

/// A path stopped at `parent`, which has no `key`. The message is left until someone wants it,
/// because an optional field is often missing and a suggestion is slow to find.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Absent<'a> {
    pub parent: View<'a>,
    pub key: &'a str,
}

impl<'a> From<&'a Value> for View<'a> {
    fn from(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(value) => Self::Bool(*value),
            Value::Number(number) => Self::Number(number.as_str()),
            Value::String(text) => Self::Text(text),
            Value::Array(items) => Self::List(items),
            Value::Object(fields) => Self::Map(fields),
        }
    }
}

impl<'a> From<Json<'a>> for View<'a> {
    fn from(value: Json<'a>) -> Self {
        match value {
            Json::Null => Self::Null,
            Json::Bool(value) => Self::Bool(value),
            Json::Number(digits) => Self::Number(digits),
            Json::Text(text) => Self::Text(text),
            Json::List(list) => Self::PayloadList(list),
            Json::Object(object) => Self::PayloadObject(object),
        }
    }
}

impl<'a> View<'a> {
    /// An object's field, or a list's item by its index.
    pub fn get(self, key: &str) -> Option<Self> {
        match self {
            Self::Map(fields) => fields.get(key).map(Self::from),
            Self::PayloadObject(object) => object.get(key).map(Self::from),
            Self::List(_) | Self::PayloadList(_) | Self::Events(_) => self.item(key.parse().ok()?),
            Self::Attributes(event) => Some(Self::Text(match key {
                "id" => &event.id,
                "source" => &event.source,
                "type" => &event.kind,
                "subject" => &event.subject,
                "time" => &event.time,
                "workspace" => &event.workspace,
                _ => return None,
            })),
            Self::Event(event) if key == "data" => Some(event.data().into()),
            Self::Event(event) if key == "payload" => event.payload().map(Self::from),
            Self::Event(event) => Self::Attributes(event.attributes()).get(key),
            Self::Root(scope) => match key {
                "event" => scope.event.map(Self::Attributes),
                "data" => scope.data.map(Self::from),
                "payload" => scope.payload.map(Self::from),
                "steps" => scope.steps.map(Self::Map),
                "events" => scope.events.map(Self::Events),
                _ => None,
            }
            .or_else(|| scope.extra.iter().find(|(name, _)| *name == key).map(|(_, value)| Self::from(*value))),
            _ => None,
        }
    }

    pub fn item(self, index: usize) -> Option<Self> {
        match self {
            Self::List(items) => items.get(index).map(Self::from),
            Self::PayloadList(list) => list.get(index).map(Self::from),
            Self::Events(events) => events.get(index).map(|event| Self::Event(event)),
            _ => None,
        }
    }

    pub fn follow(self, keys: &'a [String]) -> Result<Self, Absent<'a>> {
        keys.iter().try_fold(self, |parent, key| parent.get(key).ok_or(Absent { parent, key }))
    }

    /// A list's items; none for anything else.
    pub fn items(self) -> impl Iterator<Item = Self> {
        (0..).map_while(move |index| self.item(index))
    }

    /// An object's field names, in order; none for anything else.
    pub fn names(self) -> Vec<&'a str> {
        match self {
            Self::Map(fields) => fields.keys().map(String::as_str).collect(),
            Self::PayloadObject(object) => object.fields().map(|(name, _)| name).collect(),
            Self::Attributes(_) => ATTRIBUTES.into(),
            Self::Event(event) => {
                ATTRIBUTES.into_iter().chain(["data"]).chain(event.payload().map(|_| "payload")).collect()
            }
            Self::Root(scope) => (["event", "data", "payload", "steps", "events"].into_iter())
                .chain(scope.extra.iter().map(|(name, _)| *name))
                .filter(|name| self.get(name).is_some())
                .collect(),
            _ => Vec::new(),
        }
    }

    pub fn fields(self) -> impl Iterator<Item = (&'a str, Self)> {
        self.names().into_iter().filter_map(move |name| Some((name, self.get(name)?)))
    }

    pub fn list_len(self) -> Option<usize> {
        match self {
            Self::List(items) => Some(items.len()),
            Self::PayloadList(list) => Some(list.count()),
            Self::Events(events) => Some(events.len()),
            _ => None,
        }
    }

    pub fn is_object(self) -> bool {
        matches!(self, Self::Map(_) | Self::PayloadObject(_) | Self::Attributes(_) | Self::Event(_) | Self::Root(_))
    }

    /// The type, for a message.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Number(_) | Self::Count(_) => "a number",
            Self::Text(_) => "text",
            Self::List(_) | Self::PayloadList(_) | Self::Events(_) => "a list",
            _ => "an object",
        }
    }

    pub fn to_json(self) -> String {
        serde_json::to_string(&self).unwrap_or_default()
    }

    pub fn to_value(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(value) => value.into(),
            Self::Number(digits) => Json::Number(digits).to_value(),
            Self::Count(count) => count.into(),
            Self::Text(text) => text.into(),
            Self::Map(fields) => fields.clone().into(),
            Self::PayloadObject(object) => Json::Object(object).to_value(),
            Self::List(_) | Self::PayloadList(_) | Self::Events(_) => self.items().map(Self::to_value).collect(),
            _ => self.fields().map(|(name, value)| (name, value.to_value())).collect(),
        }
    }
}

impl Serialize for View<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => value.serialize(serializer),
            Self::Number(digits) => Json::Number(digits).serialize(serializer),
            Self::Count(count) => count.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
            Self::Map(fields) => fields.serialize(serializer),
            Self::PayloadObject(object) => serializer.collect_map(object.fields()),
            Self::List(_) | Self::PayloadList(_) | Self::Events(_) => serializer.collect_seq(self.items()),
            _ => serializer.collect_map(self.fields()),
        }
    }
}
