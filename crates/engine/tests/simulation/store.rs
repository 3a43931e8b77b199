//! A state store as weak as the weakest real one: it writes one key at a time, has limited room,
//! loses replies, and may finish a write that its sender has given up on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use hookspan_core::store::ESSENTIAL;
use hookspan_core::{Entry, Expect, Revision, Store, StoreError, Write};

use crate::link::{Blow, Link, Server};
use crate::world::{World, one_of};

/// What the stores of all replicas keep.
pub struct Disk {
    records: Arc<dyn Store>,
    sizes: BTreeMap<String, u64>,
    used: u64,
    /// What [`Store::room`] counts down from.
    pub capacity: Option<u64>,
    /// Until then something else has taken all the room, the reserve included.
    pub filled_until: Duration,
}

const RESERVE: u64 = 48 << 10;

impl Default for Disk {
    fn default() -> Self {
        let records = hookspan_state::memory().store;
        Self { records, sizes: BTreeMap::new(), used: 0, capacity: None, filled_until: Duration::ZERO }
    }
}

fn at_once<T>(call: impl Future<Output = T>) -> T {
    call.now_or_never().expect("the store in memory never waits")
}

fn kind(key: &str) -> &str {
    key.split('/').next().unwrap_or_default()
}

impl Disk {
    fn put(&mut self, key: &str, value: Bytes, expect: Expect, ttl: Option<Duration>) -> Result<Revision, StoreError> {
        let size = value.len() as u64;
        let revision = at_once(self.records.put(key, value, expect, ttl))?;
        self.used = self.used + size - self.sizes.insert(key.into(), size).unwrap_or(0);
        Ok(revision)
    }

    fn delete(&mut self, key: &str, expect: Expect) -> Result<(), StoreError> {
        at_once(self.records.delete(key, expect))?;
        self.used -= self.sizes.remove(key).unwrap_or(0);
        Ok(())
    }

    fn has_room_for(&self, key: &str, size: usize, now: Duration) -> bool {
        let fits = self.capacity.is_none_or(|capacity| self.used + size as u64 <= capacity + RESERVE);
        (fits && now >= self.filled_until) || ESSENTIAL.contains(&kind(key))
    }

    pub fn keys(&self, prefix: &str) -> Vec<String> {
        at_once(self.records.keys(prefix)).unwrap()
    }

    /// Whether a move or a drop has yet to be carried out.
    pub fn has_open_request(&self, pipeline: &str) -> bool {
        let values = self
            .keys(&format!("request/{pipeline}/"))
            .into_iter()
            .filter_map(|key| at_once(self.records.get(&key)).ok()?);
        values.into_iter().any(|entry| entry.value.ends_with(br#""result":null}}"#))
    }

    pub fn bytes_under(&self, prefix: &str) -> u64 {
        self.keys(prefix).iter().filter_map(|key| self.sizes.get(key)).sum()
    }
}

/// Cuts one record short.
pub fn damage(world: &World) {
    let mut disk = world.disk.lock();
    let keys = disk.keys(one_of(&["", "wait/", "inbox/", "dead/", "progress/"]));
    if let Some(key) = fastrand::choice(keys) {
        let value = at_once(disk.records.get(&key)).unwrap().unwrap().value;
        world.fault("damaged records", Duration::from_secs(10), format_args!("{key}"));
        world.model.lock().damaged(&key, &value);
        disk.put(&key, value.slice(..value.len() / 2), Expect::Any, None).unwrap();
    }
}

/// The store as one process sees it.
#[derive(Clone)]
pub struct SimStore {
    pub link: Arc<Link>,
    pub is_shared: bool,
}

impl SimStore {
    async fn call<T>(&self, effect: impl FnOnce(&mut Disk) -> Result<T, StoreError>) -> Result<T, StoreError> {
        self.link.reach(Server::Store).await.map_err(StoreError::Unavailable)?;
        let result = effect(&mut self.link.world.disk.lock());
        self.link.reply().await.map_err(StoreError::Unavailable)?;
        result
    }

    fn put_now(
        &self,
        disk: &mut Disk,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        let world = &self.link.world;
        if !disk.has_room_for(key, value.len(), world.now()) {
            world.count("writes with no room");
            world.model.lock().may_repeat(key, &[]);
            return Err(StoreError::Unavailable("it is full".into()));
        }
        let revision = disk.put(key, value, expect, ttl)?;
        self.changed("put", key);
        Ok(revision)
    }

    fn delete_now(&self, disk: &mut Disk, key: &str, expect: Expect) -> Result<(), StoreError> {
        disk.delete(key, expect)?;
        self.changed("delete", key);
        Ok(())
    }

    fn changed(&self, how: &str, key: &str) {
        let world = &self.link.world;
        if !["replica", "limit"].contains(&kind(key)) {
            if world.trace.is_some() {
                let event = world.model.lock().named_in(key).map(|n| format!(" e{n}")).unwrap_or_default();
                world.note(format_args!("r{} {how} {key:.34}{event}", self.link.replica));
            }
            self.link.changed();
        }
    }

    fn write_now(&self, disk: &mut Disk, write: Write) -> Result<(), StoreError> {
        match write {
            Write::Put { key, value } => self.put_now(disk, &key, value, Expect::Any, None).map(drop),
            Write::Delete { key } => self.delete_now(disk, &key, Expect::Any),
        }
    }

    async fn write_each(self, writes: Vec<Write>) -> Result<(), StoreError> {
        let (world, began) = (&self.link.world, self.link.world.now());
        let mut is_late = false;
        for write in &writes {
            let make = |disk: &mut Disk| {
                if !is_late && self.link.faults.lock().paused_until > began {
                    is_late = true;
                    world.count("late writes");
                    for write in &writes {
                        let (Write::Put { key, .. } | Write::Delete { key }) = write;
                        let value = if let Write::Put { value, .. } = write { &value[..] } else { &[] };
                        world.model.lock().may_repeat(key, value);
                    }
                }
                self.write_now(disk, write.clone())
            };
            self.call(make).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Store for SimStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        self.call(|disk| at_once(disk.records.get(key))).await
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.call(|disk| self.put_now(disk, key, value, expect, ttl)).await
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        self.call(|disk| self.delete_now(disk, key, expect)).await
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        let may_pause = matches!(self.link.faults.lock().fuse, Some((_, Blow::Pause(_))));
        let batch = self.clone().write_each(writes);
        // A process that is paused in the middle of a batch makes the rest when it wakes, whatever has
        // become of its leases.
        if may_pause || !self.link.pause_left().is_zero() { tokio::spawn(batch).await.unwrap() } else { batch.await }
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.call(|disk| at_once(disk.records.keys(prefix))).await
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        self.call(|disk| at_once(disk.records.count(prefix))).await
    }

    fn is_shared(&self) -> bool {
        self.is_shared
    }

    async fn room(&self) -> Option<u64> {
        let (disk, now) = (self.link.world.disk.lock(), self.link.world.now());
        if now < disk.filled_until { Some(0) } else { disk.capacity.map(|capacity| capacity.saturating_sub(disk.used)) }
    }
}
