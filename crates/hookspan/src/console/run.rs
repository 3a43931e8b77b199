//! What is remembered of one run of one event.
//!
//! A record copies the bytes that it needs. Holding on to the event would keep its parsed payload
//! alive, and a slice of a reply would keep a connection's whole read buffer.

use std::sync::Arc;

use hookspan_core::observe::{Excerpt, SHOWN_ATTEMPTS, StepAttempt};
use hookspan_core::{Event, Millis, Outcome, Uid, redact};
use serde::{Deserialize, Serialize};

use super::scrub::scrub;

const LONGEST_NAME: usize = 512;
const LONGEST_PAYLOAD: usize = 64 << 10;
const LONGEST_BODY: usize = 8 << 10;

/// A cut may fall inside a secret, which no search would then find. So this much more is kept, and
/// dropped once the secrets are out.
const MARGIN: usize = 2 << 10;

/// Where an event stands in a pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    Delivered,
    Filtered,
    Merged,
    Waiting,
    Dead,
}

/// What one pipeline made of an event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub pipeline: Arc<str>,
    pub outcome: Standing,
    /// The step that failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub step: Option<Arc<str>>,
    /// Why it failed, or why the event was filtered.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Arc<str>>,
}

/// What an event is listed and found by.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub uid: Uid,
    /// When the run ended.
    pub at: Millis,
    pub id: Box<str>,
    pub source: Box<str>,
    #[serde(rename = "type")]
    pub kind: Box<str>,
    pub subject: Box<str>,
}

/// The bulky rest, which is the first to go when room runs out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Detail {
    pub time: Box<str>,
    pub workspace: Box<str>,
    pub data: Body,
    pub attempts: Box<[Attempt]>,
    pub attempts_left_out: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    step: Arc<str>,
    item: Option<usize>,
    started: Millis,
    micros: u64,
    error: Option<Box<str>>,
    calls: Box<[Call]>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Call {
    method: Box<str>,
    url: Body,
    request: Body,
    status: Option<u16>,
    reply: Body,
}

/// Some text, or the start of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Body {
    text: Box<str>,
    /// The size of all of it, if it was cut.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    cut_from: Option<usize>,
}

impl Verdict {
    pub fn new(pipeline: &Arc<str>, outcome: Outcome) -> Self {
        let (outcome, step, reason): (_, Option<Arc<str>>, _) = match outcome {
            Outcome::Delivered => (Standing::Delivered, None, None),
            Outcome::Merged => (Standing::Merged, None, None),
            Outcome::Filtered(reason) => (Standing::Filtered, None, Some(reason)),
            Outcome::Waiting { step, cause } => (Standing::Waiting, Some(step), Some(cause.as_str().into())),
            Outcome::Dead { step, cause } => (Standing::Dead, Some(step), Some(cause.as_str().into())),
        };
        Self { pipeline: pipeline.clone(), outcome, step: step.filter(|step| !step.is_empty()), reason }
    }

    pub fn scrubbed(&self) -> Self {
        Self { reason: self.reason.as_deref().map(|reason| redact(reason).into()), ..self.clone() }
    }
}

impl Heading {
    pub fn new(event: &Event, at: Millis) -> Self {
        let attributes = event.attributes();
        let [id, source, kind, subject] =
            [&attributes.id, &attributes.source, &attributes.kind, &attributes.subject].map(|text| name(text));
        Self { uid: event.uid(), at, id, source, kind, subject }
    }

    pub fn scrubbed(&self) -> Self {
        let [id, source, kind, subject] =
            [&self.id, &self.source, &self.kind, &self.subject].map(|text| redact(text).into());
        Self { uid: self.uid, at: self.at, id, source, kind, subject }
    }
}

impl Detail {
    pub fn new(event: &Event, mut attempts: Vec<StepAttempt>) -> Self {
        let attempts_left_out = attempts.len().saturating_sub(SHOWN_ATTEMPTS);
        if attempts_left_out > 0 {
            attempts.sort_by_key(|attempt| attempt.failure.is_none());
            attempts.truncate(SHOWN_ATTEMPTS);
            attempts.sort_by_key(|attempt| (attempt.started, attempt.item));
        }
        Self {
            time: name(&event.attributes().time),
            workspace: name(&event.attributes().workspace),
            data: Body::new(event.raw_data(), LONGEST_PAYLOAD),
            attempts: attempts.iter().map(Attempt::new).collect(),
            attempts_left_out,
        }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let call =
            |call: &Call| size_of::<Call>() + call.url.text.len() + call.request.text.len() + call.reply.text.len();
        let attempt = |attempt: &Attempt| {
            size_of::<Attempt>()
                + attempt.error.as_deref().map_or(0, str::len)
                + attempt.calls.iter().map(call).sum::<usize>()
        };
        size_of::<Self>() + self.data.text.len() + self.attempts.iter().map(attempt).sum::<usize>()
    }

    pub fn scrubbed(&self) -> Self {
        let mut copy = self.clone();
        copy.workspace = redact(&self.workspace).into();
        copy.data.scrub();
        for call in copy.attempts.iter_mut().flat_map(|attempt| &mut attempt.calls) {
            [&mut call.url, &mut call.request, &mut call.reply].into_iter().for_each(Body::scrub);
        }
        copy
    }
}

impl Attempt {
    fn new(attempt: &StepAttempt) -> Self {
        let calls = attempt.exchanges.iter().map(|exchange| Call {
            method: exchange.method.as_str().into(),
            url: Body::new(exchange.url.as_bytes(), LONGEST_BODY),
            request: Body::of(&exchange.request),
            status: exchange.status,
            reply: Body::of(&exchange.reply),
        });
        Self {
            step: attempt.step.clone(),
            item: attempt.item,
            started: attempt.started,
            micros: u64::try_from(attempt.took.as_micros()).unwrap_or(u64::MAX),
            error: attempt.failure.as_ref().map(|failure| failure.cause().as_str().into()),
            calls: calls.collect(),
        }
    }
}

impl Body {
    fn new(bytes: &[u8], longest: usize) -> Self {
        let kept = &bytes[..bytes.len().min(longest + MARGIN)];
        // The strict check is several times quicker, and nearly always passes.
        let text = std::str::from_utf8(kept).map_or_else(|_| String::from_utf8_lossy(kept).into(), Box::from);
        Self { text, cut_from: (kept.len() < bytes.len()).then_some(bytes.len()) }
    }

    fn of(excerpt: &Excerpt) -> Self {
        let body = Self::new(&excerpt.start, LONGEST_BODY);
        Self { cut_from: body.cut_from.and(Some(excerpt.whole_size)), ..body }
    }

    fn scrub(&mut self) {
        let text = scrub(&self.text);
        let margin = if self.cut_from.is_some() { MARGIN } else { 0 };
        self.text = text[..text.floor_char_boundary(text.len().saturating_sub(margin))].into();
    }
}

fn name(text: &str) -> Box<str> {
    if text.len() <= LONGEST_NAME {
        return text.into();
    }
    let text = redact(text);
    format!("{}…", &text[..text.floor_char_boundary(LONGEST_NAME)]).into()
}
