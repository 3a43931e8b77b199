//! From a verified request to its events.
//!
//! The body is decoded and parsed once. The sender's own attributes are read off it, `split` may
//! make several events of it, and the `event:` templates have the last word.

pub mod bluescape;
pub mod body;
mod cloudevents;
pub mod cycle;
pub mod generic;
mod senders;

use std::borrow::Cow;
use std::time::Duration;

use hookspan_core::{Attributes, Event, Json, Millis, Scope};
use hookspan_template::Expression;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Map, Value};

use crate::health::Health;
use crate::overrides::Overrides;
use crate::registration::Registration;
use crate::verify::{self, Verifier};
use body::Payload;
use generic::Scheme;

/// The most events that one request may make.
const MOST_EVENTS: usize = 10_000;

/// The most bytes that their attributes may take. Each item of a split has a copy of the request's.
const MOST_ATTRIBUTE_BYTES: usize = 16 * 1024 * 1024;

pub struct Webhook {
    pub verifier: Verifier,
    pub registration: Option<Registration>,
    sender: Sender,
    overrides: Overrides,
    reads_headers: bool,
    split: Option<Expression>,
}

/// Whose payloads these are.
enum Sender {
    Bluescape,
    Cycle,
    /// With the tolerance for a timestamp in the body.
    Other(Scheme, Duration),
}

/// What a request comes to.
pub enum Reading {
    Events(Vec<Event>),
    /// The sender is trying the address, and wants this answer.
    Handshake(Value),
}

/// Why a request gets no 200.
#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub reason: String,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self { status, reason: reason.into() }
    }

    pub fn unreadable(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn unauthorized(reason: String) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, reason)
    }

    pub fn too_large(what: &str, limit: usize) -> Self {
        let limit = hookspan_config::Size(limit as u64);
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, format!("{what} is larger than the limit of {limit} (--max-body)"))
    }
}

/// A request as a provider would make it.
pub struct Post {
    /// It may hold the secret.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// The header from which the event would take its type, if that is missing.
    pub lacks: Option<&'static str>,
}

/// An event as its sender describes it.
struct Draft<'a> {
    attributes: Attributes,
    /// The space in which its id is unique, where a sender has several.
    origin: String,
    payload: Payload<'a>,
}

/// What the events of one request share.
struct Request<'a> {
    source: &'a str,
    headers: Value,
    health: Option<&'a Health>,
}

impl Webhook {
    fn new(verifier: Verifier, sender: Sender, overrides: Overrides, split: Option<Expression>) -> Self {
        let splits_on_headers = |split: &Expression| split.references().iter().flatten().any(|name| name == "headers");
        let reads_headers = overrides.reads("headers") || split.as_ref().is_some_and(splits_on_headers);
        Self { verifier, registration: None, sender, overrides, reads_headers, split }
    }

    /// Reads a body that has been decompressed. `health` is absent for a payload that is only being
    /// tried out, which may then be of any age.
    pub fn read(
        &self,
        source: &str,
        body: &[u8],
        headers: &HeaderMap,
        health: Option<&Health>,
    ) -> Result<Reading, Refusal> {
        let headers_value = if self.reads_headers { by_name(headers) } else { Value::Null };
        let request = Request { source, headers: headers_value, health };
        let parse = || body::parse(body, headers).map_err(Refusal::unreadable);
        let mut events = Events::default();
        match self.sender {
            Sender::Bluescape => match bluescape::draft(parse()?)? {
                Some(draft) => self.finish(draft, &request, &mut events)?,
                None => return Ok(Reading::Handshake(serde_json::json!({"status": "ok"}))),
            },
            Sender::Cycle => self.finish(cycle::draft(parse()?)?, &request, &mut events)?,
            // These senders' ids and times are in the signed body, which unsigned headers must not outrank.
            Sender::Other(scheme, _)
                if !matches!(scheme, Scheme::Linear | Scheme::Stripe | Scheme::Slack)
                    && cloudevents::is_one(headers) =>
            {
                for draft in cloudevents::drafts(body, headers).map_err(Refusal::unreadable)? {
                    self.finish(draft, &request, &mut events)?;
                }
            }
            Sender::Other(scheme, tolerance) => {
                let payload = parse()?;
                if let Some(answer) = senders::handshake(scheme, payload.data()) {
                    return Ok(Reading::Handshake(answer));
                }
                if let Some(signed) = senders::signed_time(scheme, payload.data()).filter(|_| health.is_some()) {
                    verify::within(signed, tolerance).map_err(Refusal::unauthorized)?;
                }
                self.finish(senders::draft(scheme, payload, headers), &request, &mut events)?;
            }
        }
        Ok(Reading::Events(events.all))
    }

    fn finish(&self, mut draft: Draft, request: &Request, events: &mut Events) -> Result<(), Refusal> {
        draft.attributes.source = request.source.into();
        let Draft { mut attributes, origin, payload } = draft;
        let (whole, extra) = (Some(payload.data()), [("headers", &request.headers)]);
        let scope = Scope { data: whole, payload: whole, extra: &extra, ..Scope::default() };
        let Some(split) = &self.split else {
            let has_own_id = self.overrides.apply(&mut attributes, scope, request.health);
            return events.add(attributes, if has_own_id { "" } else { &origin }, payload);
        };

        let items = split.list(&Scope { event: Some(&attributes), ..scope }, MOST_EVENTS + 1);
        let items = items.map_err(|error| Refusal::unreadable(format!("`split` failed: {error}")))?;
        let ids_differ = self.overrides.id_reads("data");
        for (index, item) in items.into_iter().enumerate() {
            let mut attributes = attributes.clone();
            let item = Payload::from_json(item.to_string().into()).map_err(Refusal::unreadable)?;
            let has_own_id =
                self.overrides.apply(&mut attributes, Scope { data: Some(item.data()), ..scope }, request.health);
            // Items that shared the request's id would be dropped as repeats of the first.
            if !(attributes.id.is_empty() || has_own_id && ids_differ) {
                attributes.id = format!("{}-{index}", attributes.id);
            }
            events.add(attributes, if has_own_id { "" } else { &origin }, item)?;
        }
        Ok(())
    }

    pub fn post(&self, source: &str, mut body: Vec<u8>, mut headers: HeaderMap) -> Result<Post, String> {
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        let mut lacks = None;
        if let Sender::Other(scheme, _) = self.sender {
            lacks = senders::type_header(scheme).filter(|name| !headers.contains_key(*name));
            senders::freshen(scheme, &mut headers, &mut body, Millis::now());
        }
        self.verifier.sign(&mut headers, &body)?;
        Ok(Post { path: self.verifier.path(source), headers, body, lacks })
    }
}

/// The events of one request, within their limits.
#[derive(Default)]
struct Events {
    all: Vec<Event>,
    attribute_bytes: usize,
}

impl Events {
    fn add(&mut self, attributes: Attributes, origin: &str, payload: Payload) -> Result<(), Refusal> {
        let event = payload.into_event(attributes);
        let event = if origin.is_empty() { event } else { event.with_origin(origin) };
        self.attribute_bytes += event.envelope().len() - event.raw_data().len();
        if self.all.len() == MOST_EVENTS || self.attribute_bytes > MOST_ATTRIBUTE_BYTES {
            let reason = format!("one request may make {MOST_EVENTS} events, with 16MiB of attributes among them");
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
        self.all.push(event);
        Ok(())
    }
}

/// The headers as templates see them.
fn by_name(headers: &HeaderMap) -> Value {
    let joined = |name| {
        let values: Vec<Cow<str>> =
            headers.get_all(name).iter().map(|v| String::from_utf8_lossy(v.as_bytes())).collect();
        values.join(", ").into()
    };
    headers.keys().map(|name| (name.to_string(), joined(name))).collect::<Map<_, _>>().into()
}

/// A payload's id or name, which some senders write as a number. Anything else is empty.
pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

/// The first of `choices` that is not empty.
fn first<const N: usize>(choices: [String; N]) -> String {
    choices.into_iter().find(|choice| !choice.is_empty()).unwrap_or_default()
}

/// A vendor's payload is an object, so anything else was sent to the wrong source.
fn expect_object(payload: &Payload, vendor: &str) -> Result<(), Refusal> {
    let reason = || format!("the body is not a JSON object, as {vendor} sends");
    if matches!(payload.data(), Json::Object(_)) { Ok(()) } else { Err(Refusal::unreadable(reason())) }
}
