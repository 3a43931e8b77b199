//! From a message on another program's broker to its event.

use base64::prelude::{BASE64_STANDARD, Engine};
use hookspan_core::{Attributes, Cause};
use http::HeaderMap;

use super::{Item, Outlet};
use crate::webhook::body::{self, Payload};
use crate::webhook::{Draft, by_name};

pub struct Message<'a> {
    pub attributes: Attributes,
    /// The space in which its id is unique.
    pub origin: String,
    pub headers: HeaderMap,
    pub body: &'a [u8],
}

impl Message<'_> {
    /// It is read as a webhook's body is. Nobody hears a refusal, so what would get one is a dead letter.
    pub fn into_item(self, outlet: &Outlet, takes_text: bool) -> Item {
        let Self { mut attributes, origin, headers, body } = self;
        let read = body::decompress(body, &headers, outlet.options.max_body).map_err(|refusal| refusal.reason);
        match read.and_then(|plain| body::parse_or_text(&plain, &headers, takes_text).map(Payload::into_owned)) {
            Ok(payload) => {
                let draft = Draft { origin, ..Draft::new(attributes, payload) };
                outlet.naming.event(draft, &[("headers", &by_name(&headers))]).into()
            }
            Err(why) => {
                let (form, text) = match std::str::from_utf8(body) {
                    Ok(text) => ("text", text.to_owned()),
                    Err(_) => ("base64", BASE64_STANDARD.encode(body)),
                };
                attributes.source = outlet.naming.source.into();
                let flaw = Some(Cause::new(format_args!("the message is kept as {form}, because {why}")));
                Item { event: Payload::of(text.into()).into_event(attributes), flaw }
            }
        }
    }
}

/// Those of a message's headers that could be a request's.
pub fn headers<'a>(pairs: impl Iterator<Item = (&'a str, String)>) -> HeaderMap {
    pairs.filter_map(|(name, value)| name.parse().ok().zip(value.try_into().ok())).collect()
}
