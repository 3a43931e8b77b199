//! Bringing parked events back into memory. A hundred large ones may fall due in the same moment.

use hookspan_core::{Store, StoreError};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::records::Waiting;

/// A record's size is known only once it is loaded, so few are loaded at a time.
const LOADS: usize = 8;

/// Events past this size share [`MEMORY`] bytes while they run. The limit on concurrency bounds the rest.
const LARGE: usize = 64 << 10;
const MEMORY: usize = 8 << 20;

pub struct Loader {
    loads: Semaphore,
    memory: Semaphore,
}

impl Default for Loader {
    fn default() -> Self {
        Self { loads: Semaphore::new(LOADS), memory: Semaphore::new(MEMORY) }
    }
}

impl Loader {
    /// The record, and its share of the memory, which is to be kept for as long as the record is.
    pub async fn load(&self, store: &dyn Store, key: &str) -> Result<Option<(Waiting, Share<'_>)>, StoreError> {
        let mut share = None;
        loop {
            let turn = self.loads.acquire().await;
            let Some((waiting, _)) = store.load::<Waiting>(key).await? else { return Ok(None) };
            let size = waiting.bytes();
            let wanted = size.min(MEMORY) as u32;
            share = share.or_else(|| self.memory.try_acquire_many(if size > LARGE { wanted } else { 0 }).ok());
            if share.is_some() {
                return Ok(Some((waiting, share)));
            }
            // It waits for memory with empty hands, and out of the way of small events.
            drop((waiting, turn));
            share = self.memory.acquire_many(wanted).await.ok();
        }
    }
}

pub type Share<'a> = Option<SemaphorePermit<'a>>;

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use hookspan_core::{Attributes, Event, Expect};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn large_events_wait_for_memory_and_small_ones_pass_them() {
        let (store, loader) = (hookspan_state::memory().store, Loader::default());
        for (key, size) in [("small", 10), ("large", MEMORY / 2)] {
            let attributes = Attributes { source: "a".into(), kind: "b".into(), ..Attributes::default() };
            let event = Arc::new(Event::from_value(attributes, "x".repeat(size).into()));
            store.save(key, &Waiting::of(event), Expect::Any, None).await.unwrap();
        }
        let first = loader.load(&*store, "large").await.unwrap();
        let mut second = std::pin::pin!(loader.load(&*store, "large"));
        assert!(tokio::time::timeout(Duration::from_secs(1), &mut second).await.is_err());
        assert!(loader.load(&*store, "small").await.unwrap().is_some());
        drop(first);
        assert!(second.await.unwrap().is_some());
    }
}
