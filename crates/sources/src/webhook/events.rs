//! The events of one request, within their limits.

use hookspan_core::{Attributes, Event};
use http::StatusCode;

use super::body::Payload;
use super::refusal::Refusal;

/// The most events that one request may make.
pub const MOST_EVENTS: usize = 10_000;

/// The most bytes that their attributes may take. Each item of a split has a copy of the request's.
const MOST_ATTRIBUTE_BYTES: usize = 16 * 1024 * 1024;

/// An event as its sender describes it.
pub struct Draft<'a> {
    pub attributes: Attributes,
    /// The space in which its id is unique, where a sender has several.
    pub origin: String,
    /// A second type that `types` can match.
    pub alias: String,
    pub payload: Payload<'a>,
}

impl<'a> Draft<'a> {
    pub fn new(attributes: Attributes, payload: Payload<'a>) -> Self {
        Self { attributes, origin: String::new(), alias: String::new(), payload }
    }
}

#[derive(Default)]
pub struct Events {
    pub all: Vec<Event>,
    attribute_bytes: usize,
}

impl Events {
    /// `kept` is the rest of the body that the event was split from.
    pub fn add(
        &mut self,
        Draft { attributes, origin, alias, payload }: Draft,
        kept: Option<&str>,
    ) -> Result<(), Refusal> {
        let event = payload.into_event(attributes).with_alias(&alias);
        let event = if origin.is_empty() { event } else { event.with_origin(&origin) };
        let event = kept.into_iter().fold(event, Event::with_payload);
        self.attribute_bytes += event.envelope().len() - event.raw_data().len();
        if self.all.len() == MOST_EVENTS || self.attribute_bytes > MOST_ATTRIBUTE_BYTES {
            let reason = format!(
                "one request may make {MOST_EVENTS} events, with 16MiB of attributes and kept payloads among them"
            );
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
        self.all.push(event);
        Ok(())
    }
}
