//! Every key and record that the engine keeps in the state store. `P` is a pipeline's name.
//!
//! | Key | Record |
//! |---|---|
//! | `wait/P/TICKET` | [`Waiting`]. The [`Ticket`] says enough to rebuild the queues without reading it. |
//! | `progress/P/UID` | [`Progress`] |
//! | `item/P/UID/STEP/INDEX` | The output of one `for_each` item, until it is folded into the progress |
//! | `inbox/P/ORDER-UID` | [`Waiting`], for the owner to adopt |
//! | `dead/P/ORDER-UID` | [`Dead`] |
//! | `dropped/P/ID` | [`Dropped`] |
//! | `bell/P/WHY` | Empty: a [`Signal`] |
//! | `request/P/UID` | [`Request`] |
//! | `pipeline/P` | [`Registration`] |
//!
//! A store writes one key at a time, so an event that changes its key is put first and deleted second,
//! and the new record names the old one in [`Waiting::from`]. The put is the commit: whoever finds
//! both deletes the old one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hookspan_core::store::encode;
use hookspan_core::{Event, Millis, StoreError, Uid, Write};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// The first segment of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Wait,
    Progress,
    Item,
    Inbox,
    Dead,
    Dropped,
    Signal,
    Request,
    Registration,
}

impl Kind {
    /// The prefix of this kind's keys in all pipelines.
    pub fn all(self) -> &'static str {
        match self {
            Self::Wait => "wait/",
            Self::Progress => "progress/",
            Self::Item => "item/",
            Self::Inbox => "inbox/",
            Self::Dead => "dead/",
            Self::Dropped => "dropped/",
            Self::Signal => "bell/",
            Self::Request => "request/",
            Self::Registration => "pipeline/",
        }
    }

    pub fn prefix(self, pipeline: &str) -> String {
        format!("{}{pipeline}/", self.all())
    }

    pub fn key(self, pipeline: &str, rest: impl std::fmt::Display) -> String {
        format!("{}{pipeline}/{rest}", self.all())
    }
}

/// An event that is off the bus and not finished.
#[derive(Serialize, Deserialize)]
pub struct Waiting {
    pub event: Arc<Event>,
    /// All the events of a digest. `event` is the one that was queued last.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Arc<Event>>,
    /// It runs as it is, with no further debounce or digest.
    #[serde(default)]
    pub sealed: bool,
    /// In an inbox only: the progress that comes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Progress>,
    /// The key of the record that this one replaces.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// Unless it came straight off this pipeline's own part of the bus.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lineage: Option<Lineage>,
}

/// Where an event stands in time among those that it was not queued with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Lineage {
    /// Events with the same id came together, and those of one key in the order accepted.
    pub id: Uid,
    /// Its key where it came from, if it had been given one.
    pub queued_under: Option<Uid>,
    /// It is from the pipeline that read its source before this one did.
    pub is_inherited: bool,
}

impl Waiting {
    pub fn of(event: Arc<Event>) -> Self {
        Self { event, events: Vec::new(), sealed: false, progress: None, from: None, lineage: None }
    }

    /// The size of its events.
    pub fn bytes(&self) -> usize {
        self.events.iter().chain([&self.event]).map(|event| event.envelope().len()).sum()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Dead {
    pub event: Arc<Event>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Arc<Event>>,
    pub died: Millis,
    /// Its `step` and `error` say why.
    pub progress: Progress,
}

/// Waiting events that an operator has dropped. The bus delivers one again if it missed the ack of its parking.
#[derive(Serialize, Deserialize)]
pub struct Dropped {
    pub uids: Vec<Uid>,
}

/// How far an event has come in a pipeline.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub done: Vec<Mark>,
    /// `steps`, by id.
    pub outputs: Map<String, Value>,
    /// The `for_each` step that is under way.
    pub each: Option<Each>,
    /// The number of steps that the pipeline had.
    pub length: usize,
    /// The events of a digest that an edit filtered out before its first step.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<Uid>,

    /// The step that last failed, and why.
    pub step: String,
    pub error: String,
    /// Failed attempts since anything last succeeded.
    pub failures: u32,
    /// The end of a `Retry-After`.
    pub not_before: Millis,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub asked: Option<Asked>,
    /// Where `give_up_after` counts from. It moves forward by the length of each pause.
    pub since: Millis,
    /// The start of a pause for credentials or a rate limit.
    pub paused: Option<Millis>,
}

/// Who asked for a `Retry-After`, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Asked {
    /// Changes when the step or its connection does.
    pub by: Uid,
    pub millis: u64,
}

/// A step as it was when it ran.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// See [`crate::Pipeline::step_name`].
    pub name: String,
    pub kind: String,
    pub fingerprint: Uid,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Each {
    pub step: Mark,
    /// Identifies the list, since the items are known by their index.
    pub list: Uid,
    pub done: BTreeMap<usize, Value>,
    /// Items that failed for good, and why.
    pub failed: BTreeMap<usize, String>,
    /// Where the next pass starts, so that items which keep failing cannot starve the rest.
    pub next: usize,
}

/// A move or a drop, for the holder of the pipeline's lease to carry out.
#[derive(Serialize, Deserialize)]
pub struct Request {
    /// The pipeline to move the events to. With none, they are dropped.
    pub to: Option<String>,
    /// When it was made.
    pub until: Millis,
    /// Once it has begun: how many more events it takes off the bus, and what it has done.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub begun: Option<(u64, Moved)>,
    pub result: Option<Moved>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moved {
    pub events: u64,
    /// Events that both pipelines collected while one was being replaced by the other.
    pub already_there: u64,
    pub dead_letters: u64,
}

/// What a pipeline collects, and whether it is still in anyone's files.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    /// Since when it has collected from each source. Empty once it collects no more.
    pub sources: BTreeMap<String, Millis>,
    pub shared: bool,
    pub removed: Option<Millis>,
}

impl Registration {
    pub fn key(pipeline: &str) -> String {
        format!("{}{pipeline}", Kind::Registration.all())
    }
}

/// Where an event stands in its pipeline, as `SEQ-KEY-UID-ACCEPTED-SEALED`. Nothing can be added to that:
/// 0.1.0 builds a record's key again from these five, and passes over an event that is not there.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub seq: u64,
    /// Its order key or group when it was queued.
    pub key: Uid,
    pub uid: Uid,
    pub accepted: Millis,
    pub sealed: bool,
    /// Not stored. A session finds it out as it opens.
    bytes: u32,
}

impl PartialEq for Ticket {
    fn eq(&self, other: &Self) -> bool {
        let stored = |ticket: &Self| (ticket.seq, ticket.key, ticket.uid, ticket.accepted, ticket.sealed);
        stored(self) == stored(other)
    }
}

impl Ticket {
    pub fn new(seq: u64, key: Uid, uid: Uid, accepted: Millis, bytes: usize) -> Self {
        Self { seq, key, uid, accepted, sealed: false, bytes: 0 }.of_size(bytes)
    }

    pub fn of_size(self, bytes: usize) -> Self {
        Self { bytes: bytes.try_into().unwrap_or(u32::MAX), ..self }
    }

    /// The ticket of the digest that ends with this event.
    pub fn for_digest(self, bytes: usize) -> Self {
        self.of_size(bytes).sealed_if(true)
    }

    pub fn sealed_if(self, sealed: bool) -> Self {
        Self { sealed, ..self }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.into()
    }

    /// The key of its [`Waiting`] record.
    pub fn record(&self, pipeline: &str) -> String {
        let Self { seq, key, uid, accepted, sealed, .. } = self;
        Kind::Wait.key(pipeline, format_args!("{seq:016x}-{key}-{uid}-{:x}-{}", accepted.0, u8::from(*sealed)))
    }

    pub fn parse(record: &str) -> Option<Self> {
        let mut parts = record.rsplit('/').next()?.split('-');
        Some(Self {
            seq: u64::from_str_radix(parts.next()?, 16).ok()?,
            key: parts.next()?.parse().ok()?,
            uid: parts.next()?.parse().ok()?,
            accepted: Millis(u64::from_str_radix(parts.next()?, 16).ok()?),
            sealed: parts.next()? == "1",
            bytes: 0,
        })
    }
}

/// Makes `ORDER-UID` keys. They follow the time of day as long as that keeps them in order.
pub struct Sequence {
    prefix: String,
    next: AtomicU64,
}

impl Sequence {
    /// Its keys sort after `existing`, which are all the keys of that kind in that pipeline.
    pub fn after(kind: Kind, pipeline: &str, existing: &[String]) -> Self {
        let next = existing.iter().rev().find_map(|key| Self::order_of(key)).map_or(0, |last| last.saturating_add(1));
        Self { prefix: kind.prefix(pipeline), next: next.into() }
    }

    fn order_of(key: &str) -> Option<u64> {
        u64::from_str_radix(key.rsplit('/').next()?.split('-').next()?, 16).ok()
    }

    /// About when a key was made.
    pub fn time_of(key: &str) -> Option<Millis> {
        Self::order_of(key).map(|order| Millis(order >> 16))
    }

    pub fn next(&self, uid: Uid) -> String {
        self.next.fetch_max(Millis::now().0 << 16, Ordering::Relaxed);
        format!("{}{:016x}-{uid}", self.prefix, self.next.fetch_add(1, Ordering::Relaxed))
    }
}

/// The inbox key of an event that has no order. Writing it twice makes one record.
pub fn unordered_inbox_key(pipeline: &str, event: &Event) -> String {
    Kind::Inbox.key(pipeline, format_args!("{:016x}-{}", event.accepted().0 << 16, event.uid()))
}

/// Why a pipeline's owner should look at the store.
#[derive(Clone, Copy)]
pub enum Signal {
    Inbox,
    RetryNow,
    Request,
    /// Waiting events were deleted.
    Dropped,
}

impl Signal {
    pub fn key(self, pipeline: &str) -> String {
        let why = match self {
            Self::Inbox => "inbox",
            Self::RetryNow => "wake",
            Self::Request => "request",
            Self::Dropped => "dropped",
        };
        Kind::Signal.key(pipeline, why)
    }

    pub fn send(self, pipeline: &str) -> Result<Write, StoreError> {
        put(self.key(pipeline), &())
    }
}

/// The lease of a pipeline's owner.
pub fn lease_name(pipeline: &str) -> String {
    format!("pipeline/{pipeline}")
}

/// The pipeline that a key belongs to.
pub fn pipeline_of(key: &str) -> &str {
    key.split('/').nth(1).unwrap_or_default()
}

pub fn pipelines_of(keys: &[String]) -> BTreeSet<&str> {
    keys.iter().map(|key| pipeline_of(key)).collect()
}

/// The event's uid in a `wait`, `progress`, `inbox` or `dead` key.
pub fn uid_of(key: &str) -> Option<Uid> {
    Ticket::parse(key).map(|ticket| ticket.uid).or_else(|| key.rsplit(['-', '/']).next()?.parse().ok())
}

/// The id by which an operator names one event in one pipeline.
pub fn public_id(key: &str) -> String {
    let uid = uid_of(key).map(|uid| uid.to_string()).unwrap_or_default();
    Uid::of(&[pipeline_of(key), &uid]).to_string()[..16].to_owned()
}

pub fn put<T: Serialize>(key: String, record: &T) -> Result<Write, StoreError> {
    Ok(Write::Put { key, value: encode(record)? })
}

pub fn delete(key: impl Into<String>) -> Write {
    Write::Delete { key: key.into() }
}

/// Deletes a waiting event, and then its progress.
pub fn delete_with_progress(key: &str) -> impl Iterator<Item = Write> + use<> {
    let progress = uid_of(key).map(|uid| Kind::Progress.key(pipeline_of(key), uid));
    std::iter::once(delete(key)).chain(progress.map(delete))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_is_read_back_from_its_key() {
        let ticket = Ticket::new(7, Uid(1), Uid::random(), Millis::now(), 300).sealed_if(true);
        let key = ticket.record("with-dashes");
        assert_eq!(Ticket::parse(&key), Some(ticket));
        assert_eq!((pipeline_of(&key), uid_of(&key)), ("with-dashes", Some(ticket.uid)));
    }

    #[test]
    fn a_ticket_is_stored_as_the_first_release_stores_it() {
        let key = format!("wait/p/0000000000000007-{}-{}-19b-0", Uid(1), Uid(2));
        assert_eq!(Ticket::parse(&key).unwrap().record("p"), key);
        assert_eq!(Ticket::new(7, Uid(1), Uid(2), Millis(0x19b), 300).record("p"), key);
    }

    #[test]
    fn ordered_keys_sort_as_they_were_made_and_after_those_of_a_clock_that_was_ahead() {
        let mut keys = vec![Kind::Dead.key("a-b", format_args!("7000000000000000-{}", Uid(1001)))];
        let sequence = Sequence::after(Kind::Dead, "a-b", &keys);
        keys.extend((0..1000).map(|n| sequence.next(Uid(1000 - n))));
        assert!(keys.is_sorted());
        assert_eq!(uid_of(&keys[1]), Some(Uid(1000)));
    }
}
