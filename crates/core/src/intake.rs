//! Where sources hand in their events.

use async_trait::async_trait;

use crate::{BusError, Cause, Event, StoreError};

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
