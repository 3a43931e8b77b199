//! How many unacked messages each replica holds. AMQP counts only those that no reader has taken,
//! so replicas tell each other the rest through the state store.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Expect, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use tokio::time::Instant;

use crate::feed::Feeds;

const PREFIX: &str = "bus/held/";
const LIFETIME: Duration = Duration::from_secs(12);

/// A consumer's name and a count, for each subscription.
type Counts = Vec<(String, u64)>;

pub(super) struct Holdings {
    store: Arc<dyn Store>,
    key: String,
}

impl Holdings {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, key: format!("{PREFIX}{}", Uid::random()) }
    }

    /// Keeps this replica's record current.
    pub async fn report(&self, feeds: &Feeds<()>) {
        let (mut reported, mut at) = (Counts::new(), Instant::now());
        while self.store.is_shared() {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let mut counts = feeds.holdings();
            counts.retain(|(_, count)| *count > 0);
            let is_due = counts != reported || (!counts.is_empty() && at.elapsed() > LIFETIME / 4);
            if is_due && self.store.save(&self.key, &counts, Expect::Any, Some(LIFETIME)).await.is_ok() {
                (reported, at) = (counts, Instant::now());
            }
        }
    }

    pub async fn of_others(&self) -> Result<Counts, StoreError> {
        let mut counts = Counts::new();
        for key in self.store.keys(PREFIX).await?.iter().filter(|key| **key != self.key) {
            counts.extend(
                load_or_set_aside::<Counts>(&*self.store, key).await?.into_iter().flat_map(|(counts, _)| counts),
            );
        }
        Ok(counts)
    }

    pub async fn withdraw(&self) {
        if self.store.is_shared() {
            let _ = self.store.delete(&self.key, Expect::Any).await;
        }
    }
}
