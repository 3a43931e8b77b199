//! Reading and writing the engine's records on a store that may be away, full or damaged.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use hookspan_core::event::UNREADABLE;
use hookspan_core::store::decode;
use hookspan_core::uid::{UidMap, UidSet};
use hookspan_core::{Attributes, Backoff, Event, Store, StoreError, Uid, Write};
use metrics::counter;
use serde::de::DeserializeOwned;

use crate::records::{self, Kind, Sequence, Ticket, Waiting};

/// How many records are read or moved at a time.
pub const BATCH: usize = 128;

/// A little more than a full digest.
const BATCH_BYTES: usize = crate::schedule::MOST_BURST_BYTES as usize * 5 / 4;

/// What a key turned out to hold.
pub enum Found<T> {
    Record(T),
    Nothing,
    /// No release will ever read it.
    Damaged(StoreError),
    /// A newer release wrote it.
    Refused(StoreError),
}

impl<T> Found<T> {
    pub fn record(self) -> Option<T> {
        match self {
            Self::Record(record) => Some(record),
            _ => None,
        }
    }
}

async fn read_sized<T: DeserializeOwned>(store: &dyn Store, key: &str) -> Result<(Found<T>, usize), StoreError> {
    let (record, bytes) = match store.get(key).await {
        Ok(Some(entry)) => (decode(key, &entry.value), entry.value.len()),
        Ok(None) => return Ok((Found::Nothing, 0)),
        Err(error) if error.is_damage() => (Err(error), 0),
        Err(error) => return Err(error),
    };
    let found = match record {
        Ok(record) => Found::Record(record),
        Err(error) if error.is_damage() => Found::Damaged(error),
        Err(error) => Found::Refused(error),
    };
    Ok((found, bytes))
}

/// It fails only if the store does.
pub async fn read<T: DeserializeOwned>(store: &dyn Store, key: &str) -> Result<Found<T>, StoreError> {
    Ok(read_sized(store, key).await?.0)
}

/// Reads a record that can be done without. One that is damaged counts as missing.
pub async fn read_or_forget<T: DeserializeOwned>(store: &dyn Store, key: &str) -> Result<Option<T>, StoreError> {
    match read(store, key).await? {
        Found::Refused(error) => Err(error),
        Found::Damaged(error) => {
            store.write(vec![records::delete(key)]).await?;
            report_damage(&error, "it is forgotten");
            Ok(None)
        }
        found => Ok(found.record()),
    }
}

pub async fn read_all<T: DeserializeOwned>(store: &dyn Store, keys: &[String]) -> Result<Vec<Found<T>>, StoreError> {
    let reads: Vec<_> = keys.iter().map(|key| read(store, key)).collect();
    stream::iter(reads).buffered(32).try_collect().await
}

/// Reads a first part of `keys` that fits in a few megabytes.
pub async fn read_some<T: DeserializeOwned>(store: &dyn Store, keys: &[String]) -> Result<Vec<Found<T>>, StoreError> {
    let (mut records, mut bytes) = (Vec::new(), 0);
    for keys in keys.chunks(8) {
        if bytes > BATCH_BYTES {
            break;
        }
        for (record, size) in try_join_all(keys.iter().map(|key| read_sized(store, key))).await? {
            records.push(record);
            bytes += size;
        }
    }
    Ok(records)
}

pub async fn sequence(store: &dyn Store, kind: Kind, pipeline: &str) -> Result<Sequence, StoreError> {
    Ok(Sequence::after(kind, pipeline, &store.keys(&kind.prefix(pipeline)).await?))
}

pub fn uids_of<'a>(keys: impl IntoIterator<Item = &'a String>) -> UidSet {
    keys.into_iter().filter_map(|key| records::uid_of(key)).collect()
}

pub async fn is_full(store: &dyn Store) -> bool {
    store.room().await == Some(0)
}

pub fn report_damage(error: &StoreError, consequence: &str) {
    counter!("hookspan_damaged_total", "place" => "state").increment(1);
    tracing::error!(%error, "a record is damaged; {consequence}");
}

/// The writes that move a record to `to` without reading it, or what is left of it.
pub async fn move_unread(store: &dyn Store, key: &str, to: String) -> Result<Vec<Write>, StoreError> {
    let value = match store.get(key).await {
        Ok(Some(entry)) => entry.value,
        Ok(None) => return Ok(Vec::new()),
        Err(error) if error.is_damage() => Default::default(),
        Err(error) => return Err(error),
    };
    Ok(vec![Write::Put { key: to, value }, records::delete(key)])
}

/// What is shown for the event of a record that cannot be read.
pub fn stand_in(key: &str) -> Arc<Event> {
    let id = records::uid_of(key).map(String::from).unwrap_or_default();
    let attributes = Attributes { id, source: "state".into(), kind: UNREADABLE.into(), ..Attributes::default() };
    Arc::new(Event::from_value(attributes, serde_json::json!({"record": key})))
}

/// Repeats a write for as long as the store is unavailable, since giving up on noting that a step is
/// done would mean calling it again. It gives None if the store is full: waiting for that to pass
/// would keep the events from finishing that could make room.
pub async fn persist<T, F>(store: &dyn Store, mut write: impl FnMut() -> F) -> Result<Option<T>, StoreError>
where
    F: Future<Output = Result<T, StoreError>>,
{
    const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
    let mut failures = 0;
    loop {
        match write().await {
            Err(StoreError::Unavailable(_)) if failures > 0 && is_full(store).await => return Ok(None),
            Err(error @ StoreError::Unavailable(_)) => {
                failures += 1;
                if failures == 3 {
                    tracing::warn!(%error, "waiting for the state store");
                }
                tokio::time::sleep(BACKOFF.after(failures)).await;
            }
            other => return other.map(Some),
        }
    }
}

/// What waits in a pipeline.
pub struct Stock {
    /// In the order queued. An event that is in two digests has two.
    pub tickets: Vec<Ticket>,
    pub inbox: Vec<String>,
}

/// Lists what waits in a pipeline, after completing the digests and adoptions that were committed and
/// then cut short. The caller holds the lease.
pub async fn take_stock(store: &dyn Store, pipeline: &str) -> Result<Stock, StoreError> {
    let keys = store.keys(&Kind::Wait.prefix(pipeline)).await?;
    let mut tickets: Vec<_> = keys.iter().filter_map(|key| Ticket::parse(key)).collect();
    let mut inbox = store.keys(&Kind::Inbox.prefix(pipeline)).await?;
    let in_inbox = uids_of(&inbox);
    let mut counts = UidMap::<u32>::default();
    tickets.iter().for_each(|ticket| *counts.entry(ticket.uid).or_default() += 1);

    // The last event of a digest is deleted last, so a digest that is cut short has its uid twice.
    let (mut in_digests, mut spent) = (UidMap::<Uid>::default(), Vec::new());
    for ticket in &tickets {
        if in_inbox.contains(&ticket.uid) || (ticket.sealed && counts[&ticket.uid] > 1) {
            let Some(waiting) = read::<Waiting>(store, &ticket.record(pipeline)).await?.record() else { continue };
            if counts[&ticket.uid] > 1 {
                in_digests.extend(waiting.events.iter().map(|event| (event.uid(), ticket.uid)));
            }
            spent.extend(inbox.extract_if(.., |key| waiting.from.as_ref() == Some(key)));
        }
    }
    // An owner that lost its lease may have parked an event that its successor parked too.
    let mut seen = UidSet::default();
    let is_spent =
        |ticket: &mut Ticket| !ticket.sealed && (in_digests.contains_key(&ticket.uid) || !seen.insert(ticket.uid));
    let mut spent_tickets: Vec<_> = tickets.extract_if(.., is_spent).collect();
    spent_tickets.sort_by_key(|ticket| in_digests.get(&ticket.uid) == Some(&ticket.uid));
    spent.extend(spent_tickets.iter().map(|ticket| ticket.record(pipeline)));
    if !spent.is_empty() {
        store.write(spent.into_iter().map(records::delete).collect()).await?;
    }
    Ok(Stock { tickets, inbox })
}
