//! A store in memory. It keeps tokio's time and has no thread, so tests can run it on paused time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_core::{Entry, Expect, Millis, Revision, Store, StoreError, Write};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use crate::key;

#[derive(Default)]
pub struct MemoryStore(Mutex<Records>);

#[derive(Default)]
struct Records {
    entries: BTreeMap<String, (Entry, Option<Instant>)>,
    deadlines: BTreeSet<(Instant, String)>,
    revision: Revision,
}

impl Records {
    fn meets(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        key::check(key)?;
        key::meets(expect, self.entries.get(key).map(|(entry, _)| entry.revision))
    }

    fn insert(&mut self, key: &str, value: Bytes, ttl: Option<Duration>) -> Revision {
        self.remove(key);
        self.revision += 1;
        let deadline = ttl.and_then(|ttl| Instant::now().checked_add(ttl));
        self.deadlines.extend(deadline.map(|deadline| (deadline, key.to_owned())));
        let entry = Entry { value, revision: self.revision, expires: ttl.map(|ttl| Millis::now() + ttl) };
        self.entries.insert(key.to_owned(), (entry, deadline));
        self.revision
    }

    fn remove(&mut self, key: &str) {
        if let Some((key, (_, Some(deadline)))) = self.entries.remove_entry(key) {
            self.deadlines.remove(&(deadline, key));
        }
    }

    fn under(&self, prefix: &str) -> Result<impl Iterator<Item = &String>, StoreError> {
        key::check_prefix(prefix)?;
        Ok(self.entries.range(prefix.to_owned()..key::end_of(prefix)).map(|(key, _)| key))
    }
}

impl MemoryStore {
    /// The records, without those that have expired.
    fn live(&self) -> MutexGuard<'_, Records> {
        let mut records = self.0.lock();
        while let Some((_, key)) = records.deadlines.first().filter(|(at, _)| *at <= Instant::now()).cloned() {
            records.remove(&key);
        }
        records
    }
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        key::check(key)?;
        Ok(self.live().entries.get(key).map(|(entry, _)| entry.clone()))
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        let mut records = self.live();
        records.meets(key, expect)?;
        Ok(records.insert(key, value, ttl))
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        let mut records = self.live();
        records.meets(key, expect)?;
        records.remove(key);
        Ok(())
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        key::check_writes(&writes)?;
        let mut records = self.live();
        for write in writes {
            match write {
                Write::Put { key, value } => _ = records.insert(&key, value, None),
                Write::Delete { key } => records.remove(&key),
            }
        }
        Ok(())
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        Ok(self.live().under(prefix)?.cloned().collect())
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        Ok(self.live().under(prefix)?.count() as u64)
    }

    fn is_shared(&self) -> bool {
        false
    }
}
