//! State in NATS KV, from server 2.9 on.
//!
//! There are two buckets. An old server reads every key of a bucket to list a few, so the kinds of
//! record that replicas poll are in the small `NAMESPACE_signals`, away from the waiting events in
//! `NAMESPACE_state`.

mod api;
mod bucket;
mod clock;
mod declare;
mod room;
mod sweep;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use hookspan_connect::nats::JetStream;
use hookspan_core::{Entry, Expect, Revision, Store, StoreError, Write};
use hookspan_recovery::SteadyClock;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::api::{Stream, is_full};
use self::bucket::Bucket;
use self::room::Room;
use crate::{Options, key};

/// The kinds in the signals bucket. This list is part of the stored format.
const SIGNALS: [&str; 4] = ["replica", "bell", "request", "pipeline"];

/// The server sorts the keys to count them, so a count this large is remembered for a while.
const LARGE_COUNT: u64 = 10_000;
const LARGE_COUNT_KEPT: Duration = Duration::from_secs(10);

/// How many records are looked up at once, to be deleted.
const LOOK_AHEAD: usize = 32;

/// An essential write may need both reserves, and may meet another replica that is writing one.
const ESSENTIAL_TRIES: u32 = 5;
const FINISHING_TRIES: u32 = 2;
const BETWEEN_TRIES: Duration = Duration::from_millis(25);

pub struct NatsStore {
    signals: Bucket,
    records: Bucket,
    large_counts: Mutex<HashMap<String, (u64, Instant)>>,
    room: Arc<Room>,
    _upkeep: JoinSet<()>,
}

impl NatsStore {
    pub async fn open(url: &str, domain: Option<&str>, options: &Options) -> Result<Self, StoreError> {
        if key::check(&options.namespace).is_err() || options.namespace.contains('/') {
            return Err(StoreError::Refused("--namespace takes letters, digits, `-` and `_`".into()));
        }
        let jetstream = JetStream::connect(url, &options.access, domain, "state").await.map_err(crate::from_bus)?;
        let clock = Arc::new(Mutex::new(SteadyClock::new(0)));
        let bucket = |name: &str, share, listing_patience| {
            let bucket = format!("{}_{name}", options.namespace);
            Bucket(Stream {
                jetstream: jetstream.clone(),
                share,
                bucket,
                replicas: options.replicas.max(1),
                listing_patience,
                clock: clock.clone(),
            })
        };
        let signals = bucket("signals", 64, Duration::from_secs(2));
        let records = bucket("state", 4, Duration::from_secs(8));
        for bucket in [&signals, &records] {
            bucket.0.declare().await.map_err(|error| jetstream.take_denial().map_or(error, crate::from_bus))?;
        }
        clock::read(&signals).await;
        // That was the first write.
        if let Some(denial) = jetstream.take_denial() {
            return Err(crate::from_bus(denial));
        }
        let room = Arc::new(Room::new(records.clone()));
        room.look().await;

        let (mut upkeep, followed) = (JoinSet::new(), room.clone());
        upkeep.spawn(sweep::keep_swept(signals.clone()));
        upkeep.spawn(sweep::keep_swept(records.clone()));
        upkeep.spawn(clock::follow(signals.clone()));
        upkeep.spawn(async move { followed.follow().await });
        Ok(Self { signals, records, large_counts: Mutex::default(), room, _upkeep: upkeep })
    }

    fn bucket(&self, key: &str) -> &Bucket {
        if key.split('/').next().is_some_and(|kind| SIGNALS.contains(&kind)) { &self.signals } else { &self.records }
    }
}

#[async_trait]
impl Store for NatsStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        key::check(key)?;
        self.bucket(key).get(key).await
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        key::check(key)?;
        let (is_essential, bytes) = (key::is_essential(key), (key.len() + value.len()) as u64);
        // A caller who writes though there is no room is finishing an event, which is what a reserve is for.
        let is_finishing = self.room.left().is_some_and(|room| room < bytes);
        let most_tries = if is_essential {
            ESSENTIAL_TRIES
        } else if is_finishing {
            FINISHING_TRIES
        } else {
            1
        };
        let mut tries = 0;
        loop {
            let began = Instant::now();
            let written = match if is_essential { Ok(()) } else { self.room.admit(bytes).await } {
                Ok(()) => self.bucket(key).put(key, value.clone(), expect, ttl).await,
                Err(refusal) => Err(refusal),
            };
            if !written.as_ref().is_err_and(is_full) {
                return written;
            }
            self.room.make_room(is_essential, began).await?;
            tries += 1;
            if tries == most_tries {
                return written;
            }
            tokio::time::sleep(BETWEEN_TRIES * tries).await;
        }
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        key::check(key)?;
        self.bucket(key).delete(key, expect).await
    }

    /// Each change waits for the one before it. Sent together, one could be lost in a change of
    /// leader while a later one landed.
    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        key::check_writes(&writes)?;
        let deletes = |a: &Write, b: &Write| matches!((a, b), (Write::Delete { .. }, Write::Delete { .. }));
        let runs: Vec<_> = writes.chunk_by(deletes).flat_map(|run| run.chunks(LOOK_AHEAD)).collect();
        for run in runs {
            if let [Write::Put { key, value }] = run {
                self.put(key, value.clone(), Expect::Any, None).await?;
                continue;
            }
            let heads = try_join_all(run.iter().map(key::of).map(|key| self.bucket(key).head(key))).await?;
            for (write, head) in run.iter().zip(heads) {
                if let Some(head) = head {
                    self.bucket(key::of(write)).remove(&head).await?;
                }
            }
        }
        Ok(())
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        key::check_prefix(prefix)?;
        let mut keys = self.bucket(prefix).keys(prefix).await?;
        if prefix.is_empty() {
            keys.extend(self.signals.keys(prefix).await?);
            keys.sort();
        }
        Ok(keys)
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        key::check_prefix(prefix)?;
        if prefix.is_empty() {
            return Ok(self.keys(prefix).await?.len() as u64);
        }
        self.large_counts.lock().retain(|_, (_, at)| at.elapsed() < LARGE_COUNT_KEPT);
        if let Some(&(count, _)) = self.large_counts.lock().get(prefix) {
            return Ok(count);
        }
        let count = self.bucket(prefix).count(prefix).await?;
        if count >= LARGE_COUNT {
            self.large_counts.lock().insert(prefix.to_owned(), (count, Instant::now()));
        }
        Ok(count)
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn room(&self) -> Option<u64> {
        self.room.left()
    }
}
