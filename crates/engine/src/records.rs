//! What the engine keeps in the state store. `P` is a pipeline's name.
//!
//! | Key | Record |
//! |---|---|
//! | `wait/P/SEQ-LANE-UID-ACCEPTED-SEALED` | [`Waiting`]. The key says enough to rebuild the lanes without reading it. |
//! | `progress/P/UID` | [`Progress`] |
//! | `item/P/UID/STEP/INDEX` | The output of one `for_each` item, until it is folded into the progress |
//! | `inbox/P/ORDER-UID` | [`Waiting`], for the owner to adopt |
//! | `dead/P/ORDER-UID` | [`Dead`] |
//! | `bell/P/WHY` | Empty. It tells the owner to look. |
//! | `request/P/UID` | A move or a drop, for the owner to carry out |
//! | `pipeline/P` | Since when it collects, and when it was removed |

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use hookspan_core::store::{decode, encode};
use hookspan_core::{Backoff, Event, Millis, Store, StoreError, Uid, Write};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::progress::Progress;

/// How many records are read or moved at a time.
pub const BATCH: usize = 128;
const BATCH_BYTES: usize = 4 << 20;

/// An event that is off the bus and not finished.
#[derive(Serialize, Deserialize)]
pub struct Waiting {
    pub event: Arc<Event>,
    /// All the events of a digest. `event` is the last of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Arc<Event>>,
    /// It runs as it is, with no further debounce or digest.
    #[serde(default)]
    pub sealed: bool,
    /// In an inbox only: the progress that comes with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Progress>,
}

impl Waiting {
    pub fn of(event: Arc<Event>) -> Self {
        Self { event, events: Vec::new(), sealed: false, progress: None }
    }

    /// The write that hands it to a pipeline.
    pub fn into_inbox(self, pipeline: &str) -> Result<Write, StoreError> {
        put(ordered_key("inbox", pipeline, self.event.uid()), &self)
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

/// Where an event stands in its pipeline's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub seq: u64,
    pub lane: Uid,
    pub uid: Uid,
    pub accepted: Millis,
    pub sealed: bool,
}

impl Ticket {
    pub fn key(&self, pipeline: &str) -> String {
        let Self { seq, lane, uid, accepted, sealed } = self;
        format!("wait/{pipeline}/{seq:016x}-{lane}-{uid}-{:x}-{}", accepted.0, u8::from(*sealed))
    }

    pub fn parse(key: &str) -> Option<Self> {
        let mut parts = key.rsplit('/').next()?.split('-');
        Some(Self {
            seq: u64::from_str_radix(parts.next()?, 16).ok()?,
            lane: parts.next()?.parse().ok()?,
            uid: parts.next()?.parse().ok()?,
            accepted: Millis(u64::from_str_radix(parts.next()?, 16).ok()?),
            sealed: parts.next()? == "1",
        })
    }
}

pub fn prefix(kind: &str, pipeline: &str) -> String {
    format!("{kind}/{pipeline}/")
}

pub fn progress_key(pipeline: &str, uid: Uid) -> String {
    format!("progress/{pipeline}/{uid}")
}

pub fn lease_name(pipeline: &str) -> String {
    format!("pipeline/{pipeline}")
}

/// A key that sorts after all that this process made before.
pub fn ordered_key(kind: &str, pipeline: &str, uid: Uid) -> String {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_max(Millis::now().0 << 16, Ordering::Relaxed);
    format!("{kind}/{pipeline}/{:016x}-{uid}", LAST.fetch_add(1, Ordering::Relaxed))
}

/// The pipeline that a key belongs to.
pub fn pipeline_of(key: &str) -> &str {
    key.split('/').nth(1).unwrap_or_default()
}

pub fn pipelines_of(keys: &[String]) -> BTreeSet<&str> {
    keys.iter().map(|key| pipeline_of(key)).collect()
}

/// The event's uid in a `wait`, `inbox` or `dead` key.
pub fn uid_of(key: &str) -> Option<Uid> {
    Ticket::parse(key).map(|ticket| ticket.uid).or_else(|| key.rsplit('-').next()?.parse().ok())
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

/// Why a pipeline's owner should look at the store.
#[derive(Clone, Copy)]
pub enum Bell {
    Inbox,
    /// Try every waiting event now.
    Wake,
    Request,
}

impl Bell {
    pub fn key(self, pipeline: &str) -> String {
        let why = match self {
            Self::Inbox => "inbox",
            Self::Wake => "wake",
            Self::Request => "request",
        };
        format!("bell/{pipeline}/{why}")
    }

    pub fn ring(self, pipeline: &str) -> Result<Write, StoreError> {
        put(self.key(pipeline), &())
    }
}

/// Reads records in order, leaving out those that are gone.
pub async fn load_all<T: DeserializeOwned>(store: &dyn Store, keys: &[String]) -> Result<Vec<(String, T)>, StoreError> {
    let loads: Vec<_> = keys
        .iter()
        .map(|key| async move { Ok(store.load(key).await?.map(|(record, _)| (key.clone(), record))) })
        .collect();
    let loaded: Result<Vec<_>, StoreError> = stream::iter(loads).buffered(32).try_collect().await;
    Ok(loaded?.into_iter().flatten().collect())
}

/// Reads a first part of `keys` that fits in a few megabytes, and gives how each one read: None if
/// it is gone.
pub async fn load_some(
    store: &dyn Store,
    keys: &[String],
) -> Result<Vec<Option<Result<Waiting, StoreError>>>, StoreError> {
    let (mut records, mut bytes) = (Vec::new(), 0);
    for keys in keys.chunks(8) {
        if bytes > BATCH_BYTES {
            break;
        }
        for (key, entry) in keys.iter().zip(try_join_all(keys.iter().map(|key| store.get(key))).await?) {
            bytes += entry.as_ref().map_or(0, |entry| entry.value.len());
            records.push(entry.map(|entry| decode(key, &entry.value)));
        }
    }
    Ok(records)
}

/// Repeats a call for as long as the store is unavailable. Giving up on noting that a step is done
/// would mean calling it again.
pub async fn persist<T, F>(pipeline: &str, mut call: impl FnMut() -> F) -> Result<T, StoreError>
where
    F: Future<Output = Result<T, StoreError>>,
{
    const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
    let mut failures = 0;
    loop {
        match call().await {
            Err(error @ StoreError::Unavailable(_)) => {
                failures += 1;
                if failures == 3 {
                    tracing::warn!(pipeline, %error, "waiting for the state store");
                }
                tokio::time::sleep(BACKOFF.after(failures)).await;
            }
            other => return other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_is_read_back_from_its_key() {
        let ticket = Ticket { seq: 7, lane: Uid(1), uid: Uid::random(), accepted: Millis::now(), sealed: true };
        let key = ticket.key("with-dashes");
        assert_eq!(Ticket::parse(&key), Some(ticket));
        assert_eq!((pipeline_of(&key), uid_of(&key)), ("with-dashes", Some(ticket.uid)));
    }

    #[test]
    fn ordered_keys_sort_as_they_were_made() {
        let keys: Vec<_> = (0..1000).map(|n| ordered_key("dead", "a-b", Uid(1000 - n))).collect();
        assert!(keys.is_sorted());
        assert_eq!(uid_of(&keys[0]), Some(Uid(1000)));
    }
}
