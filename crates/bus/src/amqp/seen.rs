//! Dropping repeats before delivery, since AMQP cannot refuse an id that it has had.
//!
//! The record of an id names the acceptance that came first, so that one's redelivery still passes.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use hookspan_core::bus::DEDUPE_WINDOW;
use hookspan_core::{BusError, Delivery, Event, Expect, Millis, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use serde::{Deserialize, Serialize};

use super::stamp::Stamp;
use crate::broker::from_store;
use crate::routes::{Route, Routes};
use crate::tenures::came_before;

pub(super) const PREFIX: &str = "seen/";

/// A newcomer asks no more former readers than this in vain, or renaming many pipelines would multiply the reads.
const MOST_MISSES: usize = 8;

#[derive(Serialize, Deserialize)]
struct Seen {
    uid: Uid,
    accepted: Millis,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stamp: Option<Stamp>,
}

impl Seen {
    /// A backlog can bring together two that were accepted more than the window apart.
    fn is_far_from(&self, other: &Self) -> bool {
        let steady = self.stamp.zip(other.stamp).and_then(|(one, other)| one.apart_from(&other));
        steady.unwrap_or(self.accepted.since(other.accepted).max(other.accepted.since(self.accepted))) >= DEDUPE_WINDOW
    }
}

/// One consumer's memory of ids.
pub(super) struct Sieve {
    consumer: Arc<str>,
    store: Arc<dyn Store>,
    routes: Arc<Routes>,
}

impl Sieve {
    pub fn new(consumer: &str, store: Arc<dyn Store>, routes: Arc<Routes>) -> Self {
        Self { consumer: consumer.into(), store, routes }
    }

    /// For each delivery, whether it is the first with its id. It outlasts an outage of the store.
    pub async fn firsts(&self, deliveries: &[(Delivery, Option<Stamp>)]) -> Result<Vec<bool>, BusError> {
        let ids: Vec<_> = deliveries.iter().map(|(delivery, _)| delivery.event.dedupe_key()).collect();
        let mut firsts = Vec::with_capacity(ids.len());
        while firsts.len() < ids.len() {
            // Only different ids are checked at once, so that the earlier of two wins.
            let mut distinct = HashSet::new();
            let rest = deliveries.iter().zip(&ids).skip(firsts.len());
            let mut checks = Vec::new();
            for ((delivery, stamp), id) in rest {
                if id.is_some_and(|id| !distinct.insert(id)) {
                    break;
                }
                checks.push(async move {
                    let Some(id) = *id else { return Ok(true) };
                    let event = &*delivery.event;
                    let this = Seen { uid: event.uid(), accepted: event.accepted(), stamp: *stamp };
                    Ok(!self.is_from_before_its_time(id, event, &this).await? && self.is_first(id, &this).await?)
                });
            }
            match try_join_all(checks).await {
                Ok(found) => firsts.extend(found),
                Err(error @ StoreError::Refused(_)) => return Err(from_store(error)),
                Err(error) => {
                    tracing::debug!(%error, pipeline = &*self.consumer, "cannot check for repeats now");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
        Ok(firsts)
    }

    async fn is_first(&self, id: Uid, this: &Seen) -> Result<bool, StoreError> {
        let key = key(&self.consumer, id);
        let mut expect = Expect::Absent;
        loop {
            let is_full = match self.store.save(&key, this, expect, Some(DEDUPE_WINDOW)).await {
                Err(StoreError::Conflict) => false,
                // To wait for room would keep back the events whose end makes it. A repeat of this one can run.
                Err(StoreError::Unavailable(_)) if self.store.room().await == Some(0) => true,
                saved => return saved.map(|_| true),
            };
            expect = match load_or_set_aside::<Seen>(&*self.store, &key).await? {
                Some((first, _)) if !first.is_far_from(this) => return Ok(first.uid == this.uid),
                _ if is_full => return Ok(true),
                Some((_, revision)) => Expect::Revision(revision),
                None => Expect::Absent,
            };
        }
    }

    /// Whether this consumer is a newcomer, and those who read the source before it have had the id.
    async fn is_from_before_its_time(&self, id: Uid, event: &Event, this: &Seen) -> Result<bool, StoreError> {
        let Route { readers, tenures, .. } = self.routes.route(event);
        let Some(lineup) = tenures.lineup(event, &readers) else { return Ok(false) };
        let mut spans: Vec<_> = lineup.readers.into_iter().chain(lineup.departed).collect();
        spans.sort_by_key(|span| span.since);
        let published = this.stamp.map_or(0, |stamp| stamp.position);
        let own = spans.iter().rfind(|span| span.consumer == &*self.consumer && span.since < published);
        let since = own.map_or(0, |own| own.since);

        let (mut sightings, mut misses) = (Vec::new(), 0);
        for span in spans.into_iter().take_while(|span| span.since < since) {
            let first = load_or_set_aside::<Seen>(&*self.store, &key(span.consumer, id)).await?;
            let first = first.filter(|(first, _)| first.uid != this.uid && !first.is_far_from(this));
            let position = first.and_then(|(first, _)| first.stamp).map(|stamp| stamp.position);
            sightings.push((span, position));
            misses += usize::from(position.is_none());
            // One that still reads would have had whatever a later one had.
            if position.is_none() && (span.is_open() || misses == MOST_MISSES) {
                break;
            }
        }
        Ok(misses < MOST_MISSES && came_before(since, &sightings))
    }
}

fn key(consumer: &str, id: Uid) -> String {
    format!("{PREFIX}{consumer}/{id}")
}
