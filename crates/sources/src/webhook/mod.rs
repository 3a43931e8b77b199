//! From a request to its events and its answer.
//!
//! [`Webhook::screen`] checks the sender, and answers what is only a check of the URL. [`Webhook::read`]
//! then parses the body once. The sender's own attributes are read off it, `split` may make several
//! events of it, and the `event:` templates have the last word.

pub mod answer;
pub mod bluescape;
pub mod body;
mod cloudevents;
pub mod cycle;
mod events;
mod form;
pub mod generic;
mod handshake;
mod head;
mod refusal;
mod senders;
mod split;

use std::time::Duration;

use hookspan_body::{MediaType, to_text};
use hookspan_core::aside::Lane;
use hookspan_core::{Event, Json, Millis, Scope};
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method};
use serde_json::Value;

use self::answer::{Answer, AnswerTemplate};
use self::body::Payload;
pub use self::events::Draft;
use self::events::{Events, MOST_EVENTS};
use self::generic::Scheme;
use self::handshake::Handshake;
use self::head::Head;
pub use self::head::by_name;
pub use self::refusal::Refusal;
use self::split::Split;
use crate::health::{Health, Reason};
use crate::overrides::Overrides;
use crate::registration::Registration;
use crate::verify::{self, Denial, Verifier};

pub struct Webhook {
    pub verifier: Verifier,
    pub registration: Option<Registration>,
    sender: Sender,
    overrides: Overrides,
    split: Option<Split>,
    takes_text: bool,
    handshakes: Vec<Handshake>,
    respond: Option<AnswerTemplate>,
    /// Whether making the events or their answer needs a [`Head`].
    reads_head: bool,
    /// Where its requests are read, if its templates or conditions may take long even for a small one.
    pub lane: Option<Lane>,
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
    /// With the answer to give once they are durable, if it is not the usual one.
    Events(Vec<Event>, Option<Answer>),
    /// The sender is trying the address.
    Handshake(Answer),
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

/// A request that is being read.
struct Request<'a> {
    source: &'a str,
    head: Head,
    health: Option<&'a Health>,
    events: Events,
    /// The first payload that was split, for `respond`.
    whole: Option<Payload<'static>>,
}

impl Webhook {
    fn new(verifier: Verifier, sender: Sender, overrides: Overrides) -> Self {
        let reads_head = Head::NAMES.iter().any(|name| overrides.reads(name));
        let (registration, split, takes_text, handshakes, respond) = Default::default();
        let lane = overrides.is_steep().then(Lane::default);
        Self { verifier, registration, sender, overrides, split, takes_text, handshakes, respond, reads_head, lane }
    }

    pub fn keeps_payload(&self) -> bool {
        self.split.as_ref().is_some_and(|split| split.keeps_payload)
    }

    /// Checks what can be checked before the body is read. `rest` is the path after the source's name. It gives
    /// the answer, if that is known already.
    pub fn screen_head(&self, head: &Parts, rest: &str) -> Result<Option<Answer>, Refusal> {
        if self.handshakes.is_empty() && !matches!(head.method, Method::POST | Method::HEAD | Method::OPTIONS) {
            return Err(Refusal::wrong_method(&head.method));
        }
        match self.verifier.check_head(head, rest) {
            Ok(()) => Ok(None),
            Err(Denial::Missing(_)) if head.method == Method::HEAD => Ok(Some(Answer::default())),
            Err(denial) => Err(Refusal::unauthorized(denial)),
        }
    }

    /// Checks the signature, and gives the answer to a check of the URL. Many senders cannot sign those.
    pub fn screen(&self, head: &Parts, body: &[u8]) -> Result<Option<Answer>, Refusal> {
        let verdict = match self.verifier.check_body(&head.headers, body) {
            Err(denial @ Denial::Wrong(_)) => return Err(Refusal::unauthorized(denial)),
            verdict => verdict,
        };
        let own = self.handshake(head, body).transpose()?;
        if head.method == Method::OPTIONS {
            return Ok(Some(handshake::with_consent(own.unwrap_or_default(), head)));
        } else if own.is_some() {
            return Ok(own);
        }
        match (&head.method, &self.sender) {
            (&Method::POST, Sender::Other(Scheme::Slack, _)) if senders::is_ssl_check(body) => {
                Ok(Some(Answer::default()))
            }
            (&Method::POST, _) => verdict.map(|()| None).map_err(Refusal::unauthorized),
            (&Method::HEAD, _) => Ok(Some(Answer::default())),
            _ => Err(Refusal::wrong_method(&head.method)),
        }
    }

    /// None if the request is none of the source's handshakes.
    pub fn handshake(&self, head: &Parts, body: &[u8]) -> Option<Result<Answer, Refusal>> {
        let seen = (!self.handshakes.is_empty()).then(|| Head::of(head, &self.verifier))?;
        self.handshakes.iter().find_map(|handshake| handshake.answer(&seen, body, &head.headers))
    }

    /// Reads a body that has been decompressed. `health` is absent for a payload that is only being
    /// tried out, which may then be of any age.
    pub fn read(&self, source: &str, body: &[u8], head: &Parts, health: Option<&Health>) -> Result<Reading, Refusal> {
        let seen = if self.reads_head { Head::of(head, &self.verifier) } else { Head::default() };
        let mut request = Request { source, head: seen, health, events: Events::default(), whole: None };
        let headers = &head.headers;
        let parse = || body::parse_or_text(body, headers, self.takes_text).map_err(Refusal::unreadable);
        let mut usual = None;
        match self.sender {
            Sender::Bluescape => match bluescape::draft(parse()?)? {
                Some(draft) => self.finish(draft, None, &mut request)?,
                None => return Ok(Reading::Handshake(answer::json(br#"{"status":"ok"}"#.into()))),
            },
            Sender::Cycle => self.finish(cycle::draft(parse()?)?, None, &mut request)?,
            // Unsigned headers must not outrank what is signed.
            Sender::Other(scheme, _) if !scheme.signs_its_attributes() && cloudevents::is_one(headers) => {
                for draft in cloudevents::drafts(body, headers).map_err(Refusal::unreadable)? {
                    self.finish(draft, None, &mut request)?;
                }
            }
            Sender::Other(scheme, _) if !scheme.signs_its_attributes() && body::has_lines(body, headers) => {
                let text = to_text(body, &MediaType::of(headers)).map_err(Refusal::unreadable)?;
                for (index, payload) in body::lines(&text, self.takes_text).enumerate() {
                    let draft = senders::draft(scheme, payload.map_err(Refusal::unreadable)?, headers);
                    self.finish(draft, Some(index), &mut request)?;
                }
            }
            Sender::Other(scheme, tolerance) => {
                let payload = parse()?;
                if let Some(challenge) = senders::handshake(scheme, payload.data()) {
                    return Ok(Reading::Handshake(answer::json(challenge.to_string().into())));
                }
                if let Some(signed) = senders::signed_time(scheme, payload.data()).filter(|_| health.is_some()) {
                    verify::within(signed, tolerance).map_err(Refusal::unauthorized)?;
                }
                usual = senders::shows_answer(scheme, payload.data()).then(Answer::default);
                self.finish(senders::draft(scheme, payload, headers), None, &mut request)?;
            }
        }
        let answer = self.respond.as_ref().and_then(|respond| request.answer(respond)).or(usual);
        Ok(Reading::Events(request.events.all, answer))
    }

    /// `line` is the draft's place in a body that has one on each line.
    fn finish(&self, mut draft: Draft, line: Option<usize>, request: &mut Request) -> Result<(), Refusal> {
        draft.attributes.source = request.source.into();
        let extra = request.head.names();
        let Some(split) = &self.split else {
            self.settle(&mut draft, None, line.as_slice(), &extra, request.health);
            return request.events.add(draft, None);
        };
        let Draft { attributes, origin, alias, payload } = draft;
        let whole = Some(payload.data());
        let scope = Scope { event: Some(&attributes), data: whole, payload: whole, extra: &extra, ..Scope::default() };
        let items = split.list.list(&scope, MOST_EVENTS + 1);
        let items = items.map_err(|error| Refusal::unreadable(format!("`split` failed: {error}")))?;
        let kept = split.kept(payload.data());
        for (index, item) in items.into_iter().enumerate() {
            let payload = Payload::from_json(item.to_string().into()).map_err(Refusal::unreadable)?;
            let mut item =
                Draft { attributes: attributes.clone(), origin: origin.clone(), alias: alias.clone(), payload };
            self.settle(&mut item, whole, &[line.as_slice(), &[index]].concat(), &extra, request.health);
            request.events.add(item, kept.as_deref())?;
        }
        if self.respond.is_some() && request.whole.is_none() {
            request.whole = Some(payload.into_owned());
        }
        Ok(())
    }

    /// Gives the `event:` templates their word. `place` is where the draft stands among the request's.
    fn settle(
        &self,
        draft: &mut Draft,
        whole: Option<Json>,
        place: &[usize],
        extra: &[(&str, &Value)],
        health: Option<&Health>,
    ) {
        let Draft { attributes, origin, alias, payload } = draft;
        let data = Some(payload.data());
        let scope = Scope { data, payload: whole.or(data), extra, ..Scope::default() };
        let has_own_id = self.overrides.apply(attributes, scope, health);
        if has_own_id {
            origin.clear();
        }
        if self.overrides.sets_type() {
            alias.clear();
        }
        // Events that shared the request's id would be dropped as repeats of the first.
        if !(place.is_empty() || attributes.id.is_empty() || has_own_id && self.overrides.id_reads("data")) {
            attributes.id.extend(place.iter().map(|index| format!("-{index}")));
        }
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

impl Request<'_> {
    /// None if a template fails, since the events are good without it.
    fn answer(&self, respond: &AnswerTemplate) -> Option<Answer> {
        let first = self.events.all.first();
        let data = self.whole.as_ref().map(Payload::data).or(first.map(Event::data));
        let (event, extra) = (first.map(Event::attributes), self.head.names());
        let fall_back = |error| {
            let problem = format_args!("`respond` falls back to the usual answer: {error}");
            self.health.inspect(|health| health.fault(Reason::Template, problem));
        };
        respond.render(&Scope { event, data, payload: data, extra: &extra, ..Scope::default() }).map_err(fall_back).ok()
    }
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
