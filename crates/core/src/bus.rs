//! The durable bus: publish, consume, ack. All waiting is done elsewhere.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::{Event, StoreError};

/// How long an event's id counts as seen.
pub const DEDUPE_WINDOW: Duration = Duration::from_secs(3600);

/// The most deliveries that the engine holds unacked on one subscription.
pub const WINDOW: usize = 1024;

#[derive(Clone, Debug, thiserror::Error)]
pub enum BusError {
    /// Down, full, or unable to confirm. The text says which.
    #[error("{0}")]
    Unavailable(String),
    #[error("the event is {size} bytes, and the bus takes at most {limit} ({setting})")]
    TooLarge {
        size: usize,
        limit: usize,
        /// The name of the setting that raises the limit.
        setting: &'static str,
    },
    /// Waiting will not help: a newer stored format, a wrong address, a folder in use.
    #[error("{0}")]
    Refused(String),
}

/// A durable consumer. Each pipeline has one, under its own name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConsumerSpec {
    /// Letters, digits, `-` and `_`, as are the names of sources.
    pub name: String,
    pub sources: Vec<String>,
    /// Whether several replicas read it at once, in no order.
    pub shared: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConsumerInfo {
    pub name: String,
    /// Its events that are not acked yet, in the hands of any replica or of none.
    pub backlog: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Published {
    Stored,
    /// Its [`Event::dedupe_key`] was stored within the [`DEDUPE_WINDOW`].
    Duplicate,
    /// No consumer reads its source.
    Unrouted,
}

#[derive(Clone, Debug)]
pub struct Delivery {
    pub event: Arc<Event>,
    /// Names it to [`Subscription::ack`].
    pub tag: u64,
    /// False only if no earlier subscription can have been handed it.
    pub redelivered: bool,
}

#[async_trait]
pub trait Bus: Send + Sync {
    /// Returns once the event is durable for every consumer that reads its source, or fails within
    /// 3 s. A bus that cannot tell a repeat here says `Stored`, and drops it before delivery.
    async fn publish(&self, event: Arc<Event>) -> Result<Published, BusError>;

    /// As [`Self::publish`]. It also names the consumers of the source that got no copy, since their types
    /// do not take the event.
    async fn publish_by_type(&self, event: Arc<Event>) -> Result<(Published, Vec<Arc<str>>), BusError> {
        Ok((self.publish(event).await?, Vec::new()))
    }

    /// Publishes the events of one request in their order, as [`Self::publish_by_type`] does each. The outcomes end
    /// with the first error. A bus that can store all or none of them does so.
    async fn publish_all(&self, events: Vec<Arc<Event>>) -> Vec<Result<Routed, BusError>> {
        let mut outcomes = Vec::with_capacity(events.len());
        for event in events {
            outcomes.push(self.publish_by_type(event).await);
            if outcomes.last().is_some_and(Result::is_err) {
                break;
            }
        }
        outcomes
    }

    /// Does the slow part of a [`Self::declare`] ahead of it. What the consumer collects stays as it is.
    async fn prepare(&self, _consumer: &str) -> Result<(), BusError> {
        Ok(())
    }

    /// Creates the consumer, which collects from now on, or changes what it collects from now on.
    /// What it has collected stays. The bus declares it again if it vanishes.
    async fn declare(&self, consumer: &ConsumerSpec) -> Result<(), BusError>;

    /// As [`Self::declare`], for a consumer that has no use for events which `types` does not
    /// [take](crate::pattern::takes). A bus that pays for each copy leaves them out, and another need not.
    async fn declare_by_type(&self, consumer: &ConsumerSpec, _types: &[String]) -> Result<(), BusError> {
        self.declare(consumer).await
    }

    /// This process no longer runs the consumer's pipeline. The consumer keeps collecting.
    fn forget(&self, consumer: &str);

    /// Deletes a consumer with all that it holds. One that does not exist is no error.
    async fn remove(&self, consumer: &str) -> Result<(), BusError>;

    /// Every consumer, whichever process declared it.
    async fn consumers(&self) -> Result<Vec<ConsumerInfo>, BusError>;

    /// Reads a consumer, which need not have been declared by this process. Unless it is `shared`,
    /// the caller holds its lease, and deliveries come in the order published, beginning with all
    /// that earlier subscriptions left unacked.
    async fn subscribe(&self, consumer: &str, shared: bool) -> Result<Box<dyn Subscription>, BusError>;

    /// Hands over the events that the broker drops by rules of its own, for as long as it is polled.
    async fn rescue(&self, _rescuer: &dyn Rescuer) {}

    /// Whether a publish could succeed now.
    fn is_up(&self) -> bool;

    /// Sends the last acks and disconnects.
    async fn close(&self);
}

/// What became of an event, and the consumers whose types left it out.
pub type Routed = (Published, Vec<Arc<str>>);

/// Keeps events that a broker will not deliver.
#[async_trait]
pub trait Rescuer: Send + Sync {
    /// Returns once they are durable. It may be given an event twice.
    async fn keep(&self, consumer: &str, why: &str, events: &[Arc<Event>]) -> Result<(), StoreError>;
}

/// Is shown new events in order, and ends those at the front that its pipeline filters out. It gives their number.
pub type Screen = Box<dyn Fn(&[Arc<Event>]) -> usize + Send>;

/// One reading of a consumer. An unacked delivery stays with it for as long as it lives, and goes
/// back to the consumer when it is dropped.
#[async_trait]
pub trait Subscription: Send + Sync {
    /// Waits for between one and `most` deliveries. It is cancel safe, and has one caller at a time.
    ///
    /// No delivery comes twice on one subscription. When that or the order can no longer be
    /// promised, as after a reconnect, it fails, and the caller subscribes afresh.
    async fn next(&self, most: usize) -> Result<Vec<Delivery>, BusError>;

    /// Sets or clears a screen. The bus may show it the events that [`Self::next`] would give next, and
    /// those that it ends count as acked. That spares waking hundreds of pipelines for one event.
    fn screen(&self, _screen: Option<Screen>) {}

    /// Marks deliveries as done. The bus notes it soon.
    fn ack(&self, tags: &[u64]);

    /// Returns once the acks so far have left this process, so that its death cannot undo them.
    async fn flush(&self) -> Result<(), BusError>;
}
