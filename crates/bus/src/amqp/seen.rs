//! Dropping repeats before delivery, since AMQP cannot refuse an id that it has had.
//!
//! The record of an id names the acceptance that came first, so that one's redelivery still passes.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::try_join_all;
use hookspan_core::bus::DEDUPE_WINDOW;
use hookspan_core::{BusError, Delivery, Event, Expect, Millis, Store, StoreError, Uid};
use serde::{Deserialize, Serialize};

use crate::broker::from_store;

#[derive(Serialize, Deserialize)]
struct Seen {
    uid: Uid,
    accepted: Millis,
}

/// For each delivery, whether it is the first with its id. It outlasts an outage of the store.
pub(super) async fn firsts(store: &dyn Store, consumer: &str, deliveries: &[Delivery]) -> Result<Vec<bool>, BusError> {
    let keys: Vec<_> = deliveries.iter().map(|delivery| delivery.event.dedupe_key()).collect();
    let mut firsts = Vec::with_capacity(keys.len());
    while firsts.len() < keys.len() {
        // Only different ids are checked at once, so that the earlier of two wins.
        let mut distinct = HashSet::new();
        let rest = deliveries.iter().zip(&keys).skip(firsts.len());
        let mut checks = Vec::new();
        for (delivery, key) in rest {
            if key.is_some_and(|key| !distinct.insert(key)) {
                break;
            }
            checks.push(async move {
                let Some(key) = key else { return Ok(true) };
                is_first(store, &format!("seen/{consumer}/{key}"), &delivery.event).await
            });
        }
        match try_join_all(checks).await {
            Ok(found) => firsts.extend(found),
            Err(error @ StoreError::Refused(_)) => return Err(from_store(error)),
            Err(error) => {
                tracing::debug!(%error, pipeline = consumer, "cannot check for repeats now");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
    Ok(firsts)
}

async fn is_first(store: &dyn Store, key: &str, event: &Event) -> Result<bool, StoreError> {
    let this = Seen { uid: event.uid(), accepted: event.accepted() };
    match store.save(key, &this, Expect::Absent, Some(DEDUPE_WINDOW)).await {
        Err(StoreError::Conflict) => {}
        saved => return saved.map(|_| true),
    }
    let (first, revision) = store.load::<Seen>(key).await?.ok_or(StoreError::Conflict)?;
    // A backlog can bring together two that were accepted more than the window apart.
    if this.accepted.since(first.accepted) >= DEDUPE_WINDOW {
        return store.save(key, &this, Expect::Revision(revision), Some(DEDUPE_WINDOW)).await.map(|_| true);
    }
    Ok(first.uid == this.uid || first.accepted.since(this.accepted) >= DEDUPE_WINDOW)
}
