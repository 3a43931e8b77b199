//! Taking a pipeline's unfinished events away from it, to move or to drop them.
//!
//! Only the holder of the pipeline's lease may do that, and it may be another replica. So whoever
//! wants it done leaves a request in the store, and the holder writes the result in its place.

use std::time::Duration;

use hookspan_core::bus::WINDOW;
use hookspan_core::{Bus, Event, Expect, Millis, Store, StoreError, Write};
use serde::{Deserialize, Serialize};

use crate::progress::Progress;
use crate::records::{self, BATCH, Bell, Dead, Waiting};
use crate::{Error, Parts, removed};

/// A request that nobody took up is not carried out long after its maker gave up on it.
pub const REQUEST_LIFETIME: Duration = Duration::from_secs(120);

/// How long a bus that reports a backlog may deliver none of it.
const BUS_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Serialize, Deserialize)]
pub struct Request {
    /// The pipeline to move the events to. With none, they are dropped.
    pub to: Option<String>,
    /// Events accepted later stay.
    pub until: Millis,
    pub result: Option<Moved>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moved {
    pub events: u64,
    /// Events that both pipelines collected while one was being replaced by the other.
    pub already_there: u64,
    pub dead_letters: u64,
}

async fn pending(store: &dyn Store, pipeline: &str) -> Result<Vec<(String, Request)>, StoreError> {
    let keys = store.keys(&records::prefix("request", pipeline)).await?;
    let mut requests = records::load_all::<Request>(store, &keys).await?;
    requests.retain(|(_, request)| request.result.is_none());
    Ok(requests)
}

pub async fn has_requests(store: &dyn Store, pipeline: &str) -> Result<bool, StoreError> {
    Ok(!pending(store, pipeline).await?.is_empty())
}

/// The caller holds the pipeline's lease, and runs no session.
pub async fn carry_out_requests(parts: &Parts, pipeline: &str, shared: bool) -> Result<(), Error> {
    for (key, mut request) in pending(&*parts.store, pipeline).await? {
        request.result = Some(evacuate(parts, pipeline, shared, &request).await?);
        parts.store.save(&key, &request, Expect::Any, Some(REQUEST_LIFETIME)).await?;
    }
    Ok(())
}

/// Moves what a consumer has collected to its pipeline's inbox, and deletes the consumer.
pub async fn retire_consumer(parts: &Parts, pipeline: &str, shared: bool) -> Result<(), Error> {
    let keep = |waiting: Waiting| waiting.into_inbox(pipeline).map(Some);
    let kept = drain(&*parts.bus, &*parts.store, pipeline, shared, Millis::now(), keep).await?;
    parts.bus.remove(pipeline).await?;
    if kept > 0 {
        tracing::warn!(pipeline, events = kept, "the removed pipeline has stopped collecting; its events are kept");
    }
    Ok(())
}

/// Moves everything on a bus that nobody is using to its pipelines' inboxes, where a bridge on any
/// other bus will find it. It gives the number of events.
pub async fn unload(bus: &dyn Bus, store: &dyn Store) -> Result<u64, Error> {
    let mut count = 0;
    for consumer in bus.consumers().await? {
        let keep = |waiting: Waiting| waiting.into_inbox(&consumer.name).map(Some);
        count += drain(bus, store, &consumer.name, false, Millis(u64::MAX), keep).await?;
    }
    Ok(count)
}

async fn evacuate(parts: &Parts, from: &str, shared: bool, request: &Request) -> Result<Moved, Error> {
    let store = &*parts.store;
    let removed = removed::registration(store, from).await?.and_then(|registration| registration.removed);
    let target = match &request.to {
        Some(to) => removed::registration(store, to).await?.unwrap_or_default(),
        None => Default::default(),
    };
    let is_there = |event: &Event| {
        let since = target.sources.get(&event.attributes().source).zip(removed);
        since.is_some_and(|(since, removed)| event.accepted() > removed.max(*since))
    };
    let mut moved = Moved::default();
    let mut send = |waiting: Waiting| {
        if is_there(&waiting.event) {
            moved.already_there += 1;
            return Ok(None);
        }
        moved.events += 1;
        request.to.as_deref().map(|to| waiting.into_inbox(to)).transpose()
    };

    let mut dropped = 0;
    for kind in ["wait", "inbox"] {
        for keys in store.keys(&records::prefix(kind, from)).await?.chunks(BATCH) {
            let mut writes = Vec::new();
            if request.to.is_some() {
                for (_, mut waiting) in records::load_all::<Waiting>(store, keys).await? {
                    let noted = store.load::<Progress>(&records::progress_key(from, waiting.event.uid())).await?;
                    waiting.progress = waiting.progress.or(noted.map(|(progress, _)| progress));
                    writes.extend(send(waiting)?);
                }
            } else {
                // A drop reads no record, so it also clears those that are damaged.
                dropped += keys.len() as u64;
            }
            for key in keys {
                writes.push(records::delete(key));
                writes.extend(records::uid_of(key).map(|uid| records::delete(records::progress_key(from, uid))));
            }
            store.write(writes).await?;
        }
    }
    drain(&*parts.bus, store, from, shared, request.until, &mut send).await?;
    moved.events += dropped;

    if let Some(to) = &request.to {
        if removed.is_some() {
            moved.dead_letters = move_dead_letters(store, from, to).await?;
        }
        store.write(vec![Bell::Inbox.ring(to)?]).await?;
    }
    Ok(moved)
}

async fn move_dead_letters(store: &dyn Store, from: &str, to: &str) -> Result<u64, StoreError> {
    let keys = store.keys(&records::prefix("dead", from)).await?;
    for keys in keys.chunks(BATCH) {
        let mut writes = Vec::new();
        for (key, dead) in records::load_all::<Dead>(store, keys).await? {
            writes.extend([
                records::put(records::ordered_key("dead", to, dead.event.uid()), &dead)?,
                records::delete(key),
            ]);
        }
        store.write(writes).await?;
    }
    Ok(keys.len() as u64)
}

/// Takes a consumer's events off the bus, up to those accepted at `until`, and makes the write that
/// `send` gives for each. A consumer that does not exist has none.
async fn drain(
    bus: &dyn Bus,
    store: &dyn Store,
    consumer: &str,
    shared: bool,
    until: Millis,
    mut send: impl FnMut(Waiting) -> Result<Option<Write>, StoreError>,
) -> Result<u64, Error> {
    let backlog = || async {
        Ok::<_, Error>(bus.consumers().await?.iter().find(|found| found.name == consumer).map(|found| found.backlog))
    };
    let Some(expected) = backlog().await? else { return Ok(0) };
    let subscription = bus.subscribe(consumer, shared).await?;
    let (mut count, mut last_delivery, mut was_empty) = (0, tokio::time::Instant::now(), false);
    loop {
        let Ok(deliveries) = tokio::time::timeout(Duration::from_millis(200), subscription.next(WINDOW)).await else {
            // A broker's count misses events on their way to or from a reader, so one zero proves nothing.
            let is_empty = backlog().await?.unwrap_or(0) == 0;
            // Other replicas may be holding the rest of a shared consumer's events.
            if (is_empty && was_empty) || (shared && last_delivery.elapsed() > BUS_PATIENCE / 6) {
                return Ok(count);
            }
            was_empty = is_empty;
            if last_delivery.elapsed() > BUS_PATIENCE {
                return Err(Error::Refused(format!("the bus has events for {consumer}, and does not deliver them")));
            }
            continue;
        };
        (last_delivery, was_empty) = (tokio::time::Instant::now(), false);
        let deliveries = deliveries?;
        let (mut tags, mut writes) = (Vec::new(), Vec::new());
        for delivery in &deliveries {
            // Another program's event counts as accepted when it is read, so the time alone cannot end it.
            if delivery.event.accepted() > until && count + tags.len() as u64 >= expected {
                break;
            }
            tags.push(delivery.tag);
            writes.extend(send(Waiting::of(delivery.event.clone()))?);
        }
        store.write(writes).await?;
        subscription.ack(&tags);
        subscription.flush().await?;
        count += tags.len() as u64;
        if tags.len() < deliveries.len() {
            return Ok(count);
        }
    }
}
