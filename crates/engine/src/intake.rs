//! Where sources hand in their events.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_core::intake::Accepted;
use hookspan_core::{BusError, Cause, Event, Intake, Millis, Outcome, Published, StoreError};
use metrics::{Counter, counter};

use crate::Engine;
use crate::progress::Progress;
use crate::records::{self, Dead};

/// The counters of a source, in the order in which `accept` indexes them.
pub fn counters(source: &str) -> [Counter; 4] {
    [Accepted::Queued.label(), Accepted::Duplicate.label(), Accepted::Unrouted.label(), "unavailable"]
        .map(|outcome| counter!("hookspan_events_received_total", "source" => source.to_owned(), "outcome" => outcome))
}

#[async_trait]
impl Intake for Engine {
    async fn accept(&self, event: Event) -> Result<Accepted, BusError> {
        let event = Arc::new(event);
        let (index, result) = match self.parts.bus.publish(event.clone()).await {
            Ok(Published::Stored) => (0, Ok(Accepted::Queued)),
            Ok(Published::Duplicate) => (1, Ok(Accepted::Duplicate)),
            Ok(Published::Unrouted) => (2, Ok(Accepted::Unrouted)),
            // The source refuses that one itself, and counts it.
            Err(error @ BusError::TooLarge { .. }) => return Err(error),
            Err(error) => (3, Err(error)),
        };
        let attributes = event.attributes();
        if let Some(counters) = self.received.read().get(&attributes.source) {
            counters[index].increment(1);
        }
        tracing::debug!(source = attributes.source, event_id = attributes.id, outcome = ?result, "received");
        result
    }

    async fn reject(&self, event: Event, cause: Cause) -> Result<(), StoreError> {
        let event = Arc::new(event);
        let mut readers = self.metered();
        readers.retain(|metered| metered.pipeline.sources.contains(&event.attributes().source));
        let progress = Progress { step: "from".into(), error: cause.to_string(), ..Progress::default() };
        let dead = Dead { event: event.clone(), events: Vec::new(), died: Millis::now(), progress };
        let key = |name: &str| records::ordered_key("dead", name, event.uid());
        let writes: Result<_, _> = readers.iter().map(|metered| records::put(key(metered.name()), &dead)).collect();
        self.parts.store.write(writes?).await?;
        for metered in readers {
            metered.ran(&event, Vec::new(), Outcome::Dead { step: "from".into(), cause: cause.clone() });
        }
        Ok(())
    }
}
