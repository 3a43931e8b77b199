//! Where sources hand in their events.

use std::sync::Arc;

use async_trait::async_trait;

use crate::{BusError, Cause, Event, Millis, StoreError};

/// Takes events from sources. It counts them as accepted, duplicate, unrouted or unavailable; a
/// source counts only what it refuses itself.
#[async_trait]
pub trait Intake: Send + Sync {
    /// Returns once the event is durable, or is known to be a repeat or to have no reader.
    async fn accept(&self, event: Event) -> Result<Accepted, BusError>;

    /// As [`Self::accept`], for the events of one request: see [`crate::Bus::publish_all`].
    async fn accept_all(&self, events: Vec<Event>) -> Result<Vec<Accepted>, BusError> {
        let mut outcomes = Vec::with_capacity(events.len());
        for event in events {
            outcomes.push(self.accept(event).await?);
        }
        Ok(outcomes)
    }

    /// Keeps an event that the bus cannot carry as a dead letter in each pipeline that reads its
    /// source.
    async fn reject(&self, event: Event, cause: Cause) -> Result<(), StoreError>;

    /// Every dead letter that there is, for the source that tells of them.
    async fn dead_letters(&self) -> Result<Vec<DeadKey>, StoreError> {
        Ok(Vec::new())
    }

    /// None if it has been replayed or dropped meanwhile.
    async fn dead_letter(&self, _key: &DeadKey) -> Result<Option<DeadReport>, StoreError> {
        Ok(None)
    }
}

/// Where a dead letter is stored.
#[non_exhaustive]
pub struct DeadKey {
    /// An event that dies again after a replay gets another.
    pub key: String,
    pub pipeline: String,
    pub died: Millis,
}

impl DeadKey {
    pub fn new(key: String, pipeline: String, died: Millis) -> Self {
        Self { key, pipeline, died }
    }
}

/// What a dead letter says.
#[non_exhaustive]
pub struct DeadReport {
    /// As `hookspan dead` takes it.
    pub id: String,
    pub step: String,
    pub error: String,
    /// Its event, or all those of a digest.
    pub events: Vec<Arc<Event>>,
}

impl DeadReport {
    pub fn new(id: String, step: String, error: String, events: Vec<Arc<Event>>) -> Self {
        Self { id, step, error, events }
    }
}

/// What became of an event that the sender need not send again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    Queued,
    Duplicate,
    /// No pipeline reads its source.
    Unrouted,
}

impl Accepted {
    /// The `outcome` label.
    pub fn label(self) -> &'static str {
        match self {
            Self::Queued => "accepted",
            Self::Duplicate => "duplicate",
            Self::Unrouted => "unrouted",
        }
    }
}
