//! What a template or a condition can see.

use std::sync::Arc;

use serde_json::{Map, Value};

use crate::{Event, Json};

/// The names in reach of a template or a condition. It only borrows, so it is free to make.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scope<'a> {
    /// `event`.
    pub event: Option<&'a crate::Attributes>,
    /// `data`.
    pub data: Option<Json<'a>>,
    /// `payload`: the whole webhook body, of which `data` may be one item.
    pub payload: Option<Json<'a>>,
    /// `steps`: the outputs of the steps so far, by id.
    pub steps: Option<&'a Map<String, Value>>,
    /// `events`, in a digest: each has the attributes of `event`, and `data`.
    pub events: Option<&'a [Arc<Event>]>,
    /// Any other names: `item`, `headers`, `reply`.
    pub extra: &'a [(&'a str, &'a Value)],
}

impl<'a> Scope<'a> {
    /// The scope with `event` and `data`, and `payload` if that was kept.
    pub fn of(event: &'a Event) -> Self {
        Self { event: Some(event.attributes()), data: Some(event.data()), payload: event.payload(), ..Self::default() }
    }
}
