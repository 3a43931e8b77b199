//! Taking a pipeline's events off the bus without running them.

use std::time::Duration;

use hookspan_core::bus::WINDOW;
use hookspan_core::uid::UidSet;
use hookspan_core::{Bus, Delivery, Millis, Store, StoreError, Subscription};
use tokio::time::{Instant, timeout};

use super::dropped;
use crate::records::{self, Kind, Sequence, Waiting};
use crate::{Error, storage};

/// How long a bus that reports a backlog may deliver none of it.
const BUS_PATIENCE: Duration = Duration::from_secs(30);

/// Where a drain ends. A count decides, since a clock may have been set. But a broker's count misses
/// events on their way to or from a reader, so it goes on while the events look old.
#[derive(Clone, Copy)]
pub struct Extent {
    pub left: u64,
    /// When the count was taken.
    pub until: Millis,
    /// Whether what it leaves is lost, so that it should rather take too much.
    pub is_last: bool,
}

/// One reading of a consumer, up to an [`Extent`].
pub struct Drain<'a> {
    bus: &'a dyn Bus,
    consumer: &'a str,
    is_shared: bool,
    subscription: Box<dyn Subscription>,
    pub extent: Extent,
    is_over: bool,
}

/// None if there is no such consumer.
pub async fn backlog(bus: &dyn Bus, consumer: &str) -> Result<Option<u64>, Error> {
    Ok(bus.consumers().await?.iter().find(|found| found.name == consumer).map(|found| found.backlog))
}

impl<'a> Drain<'a> {
    pub async fn open(bus: &'a dyn Bus, consumer: &'a str, is_shared: bool, extent: Extent) -> Result<Self, Error> {
        let subscription = bus.subscribe(consumer, is_shared).await?;
        Ok(Self { bus, consumer, is_shared, subscription, extent, is_over: false })
    }

    /// The next deliveries, or none at the end.
    pub async fn next(&mut self) -> Result<Vec<Delivery>, Error> {
        let (began, mut was_empty) = (Instant::now(), false);
        while !self.is_over {
            if let Ok(deliveries) = timeout(Duration::from_millis(200), self.subscription.next(WINDOW)).await {
                let mut deliveries = deliveries?;
                let within = deliveries.iter().take_while(|delivery| self.is_within(delivery)).count();
                self.is_over = within < deliveries.len();
                deliveries.truncate(within);
                return Ok(deliveries);
            }
            // One zero proves nothing, and other replicas may be holding the rest of a shared consumer's events.
            let is_empty = backlog(self.bus, self.consumer).await?.unwrap_or(0) == 0;
            let is_elsewhere = self.is_shared && !self.extent.is_last && began.elapsed() > BUS_PATIENCE / 6;
            self.is_over = (is_empty && was_empty) || is_elsewhere;
            was_empty = is_empty;
            if !self.is_over && began.elapsed() > BUS_PATIENCE {
                return Err(Error::Refused(format!(
                    "the bus has events for {}, and does not deliver them",
                    self.consumer
                )));
            }
        }
        Ok(Vec::new())
    }

    fn is_within(&mut self, delivery: &Delivery) -> bool {
        if let Some(left) = self.extent.left.checked_sub(1) {
            self.extent.left = left;
            return true;
        }
        let is_early = delivery.event.accepted() <= self.extent.until;
        if self.extent.is_last { is_early || delivery.redelivered } else { is_early && delivery.redelivered }
    }

    pub async fn ack(&self, deliveries: &[Delivery]) -> Result<(), Error> {
        self.subscription.ack(&deliveries.iter().map(|delivery| delivery.tag).collect::<Vec<_>>());
        Ok(self.subscription.flush().await?)
    }
}

/// Puts deliveries in their own pipeline's inbox, once each.
pub struct Keeper {
    sequence: Sequence,
    /// The events that the store has already, or had until they were dropped.
    stored: UidSet,
}

impl Keeper {
    pub async fn new(store: &dyn Store, pipeline: &str) -> Result<Self, StoreError> {
        let parked = store.keys(&Kind::Wait.prefix(pipeline)).await?;
        let inbox = store.keys(&Kind::Inbox.prefix(pipeline)).await?;
        let mut stored = storage::uids_of(parked.iter().chain(&inbox));
        stored.extend(dropped::recall(store, pipeline).await?);
        Ok(Self { sequence: Sequence::after(Kind::Inbox, pipeline, &inbox), stored })
    }

    pub fn has(&self, delivery: &Delivery) -> bool {
        self.stored.contains(&delivery.event.uid())
    }

    /// Keeps as many of the first deliveries as the store has room for, and gives their number. It
    /// may take `overdraft` bytes and one event more.
    pub async fn keep(&self, store: &dyn Store, deliveries: &[Delivery], overdraft: u64) -> Result<usize, StoreError> {
        let (mut room, mut writes, mut kept) = (store.room().await.unwrap_or(u64::MAX).max(overdraft), Vec::new(), 0);
        for delivery in deliveries {
            if !self.has(delivery) {
                let bytes = delivery.event.envelope().len() as u64;
                if bytes > room && (overdraft == 0 || !writes.is_empty()) {
                    break;
                }
                room = room.saturating_sub(bytes);
                writes.push(records::put(
                    self.sequence.next(delivery.event.uid()),
                    &Waiting::of(delivery.event.clone()),
                )?);
            }
            kept += 1;
        }
        store.write(writes).await?;
        Ok(kept)
    }
}

/// Moves what a consumer has collected to its pipeline's inbox. It gives the number of events, and
/// whether the store had room for all.
pub async fn keep_all(bus: &dyn Bus, store: &dyn Store, consumer: &str, is_shared: bool) -> Result<(u64, bool), Error> {
    let Some(left) = backlog(bus, consumer).await? else { return Ok((0, true)) };
    let keeper = Keeper::new(store, consumer).await?;
    let mut drain = Drain::open(bus, consumer, is_shared, Extent { left, until: Millis::now(), is_last: true }).await?;
    let mut count = 0;
    loop {
        let deliveries = drain.next().await?;
        let kept = keeper.keep(store, &deliveries, 0).await?;
        drain.ack(&deliveries[..kept]).await?;
        count += kept as u64;
        if deliveries.is_empty() || kept < deliveries.len() {
            return Ok((count, deliveries.is_empty()));
        }
    }
}

/// Moves everything on a bus that nobody is using to its pipelines' inboxes, where a bridge on any
/// other bus will find it. It gives the number of events.
pub async fn unload(bus: &dyn Bus, store: &dyn Store) -> Result<u64, Error> {
    let mut count = 0;
    for consumer in bus.consumers().await? {
        let (kept, is_all) = keep_all(bus, store, &consumer.name, false).await?;
        count += kept;
        if !is_all {
            return Err(Error::Refused(format!(
                "the state store has no more room after {count} events; the rest are still on the bus"
            )));
        }
    }
    Ok(count)
}
