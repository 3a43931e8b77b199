//! When an ordered subscription may begin: once the broker has taken back what earlier readers held.
//!
//! A count of no readers shows that. But RabbitMQ 4 goes on counting a *lost* reader, one whose node is
//! down, long after it has taken back its messages. So each reader notes its link in the state store, and
//! the next asks the broker [what became of those](super::presence).

use std::time::Duration;

use hookspan_core::{BusError, Expect, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::Broker;
use super::link::Link;
use super::presence::Presence;
use crate::broker::from_store;

/// Longer than the broker takes to notice that a reader has gone mute.
const NOTICED: Duration = Duration::from_secs(10);

/// Longer than a queue takes to learn that a node has died.
const SETTLED: Duration = Duration::from_secs(2);

const PATIENCE: Duration = Duration::from_secs(15);

/// Only an ordered reader shortens the list.
const MOST_LINKS: usize = 32;

#[derive(Default, Serialize, Deserialize)]
struct Readers {
    /// Those that have read the queue since the last takeover, or made it.
    links: Vec<Uid>,
    /// How many readers the broker still counted then.
    lost: u32,
}

fn key(consumer: &str) -> String {
    format!("bus/readers/{consumer}")
}

/// Waits until the queue is free, and notes `link` as its one reader. It gives the queue as it was then.
pub(super) async fn take_over(broker: &Broker, link: &Link, consumer: &str) -> Result<lapin::Queue, BusError> {
    let (store, began) = (&*broker.store, Instant::now());
    let (before, _) = load(store, consumer).await?;
    loop {
        let mut others = Vec::new();
        for &other in before.links.iter().filter(|&&other| other != link.id) {
            others.push(broker.presences.of(other, link).await?);
        }
        let queue = broker.require_queue(link, consumer).await?;
        if is_free(queue.consumer_count(), before.lost, &others, began.elapsed()) {
            let now = Readers { links: vec![link.id], lost: queue.consumer_count() };
            if (&now.links, now.lost) != (&before.links, before.lost) {
                store.save(&key(consumer), &now, Expect::Any, None).await.map_err(from_store)?;
            }
            return Ok(queue);
        }
        if began.elapsed() > PATIENCE {
            return Err(if others.contains(&Presence::NodeMute) { held_by_node(consumer) } else { taken(consumer) });
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

/// Notes `link` as one of the queue's shared readers.
pub(super) async fn join(store: &dyn Store, link: &Link, consumer: &str) -> Result<(), BusError> {
    loop {
        let (mut readers, expect) = load(store, consumer).await?;
        if readers.links.contains(&link.id) {
            return Ok(());
        }
        readers.links.insert(0, link.id);
        readers.links.truncate(MOST_LINKS);
        match store.save(&key(consumer), &readers, expect, None).await {
            Err(StoreError::Conflict) => {}
            saved => return saved.map(drop).map_err(from_store),
        }
    }
}

pub(super) async fn forget(store: &dyn Store, consumer: &str) -> Result<(), BusError> {
    store.delete(&key(consumer), Expect::Any).await.map_err(from_store)
}

async fn load(store: &dyn Store, consumer: &str) -> Result<(Readers, Expect), BusError> {
    let found = load_or_set_aside(store, &key(consumer)).await.map_err(from_store)?;
    Ok(found.map_or((Readers::default(), Expect::Absent), |(readers, revision)| (readers, Expect::Revision(revision))))
}

/// The caller holds the lease, and has `waited` since it got it. The broker has `counted` readers.
fn is_free(counted: u32, lost_before: u32, others: &[Presence], waited: Duration) -> bool {
    let lost = lost_before as usize + others.iter().filter(|&&other| other == Presence::NodeDown).count();
    let are_all_lost = counted as usize <= lost;
    if others.contains(&Presence::NodeMute) {
        // This outranks the count, which is zero while the queue's leader does not answer.
        false
    } else if others.contains(&Presence::Connected) {
        counted == 0 || (are_all_lost && waited > NOTICED)
    } else {
        // A reader that noted no link, as those of earlier releases, leaves once it has lost the lease.
        counted == 0 || waited > if are_all_lost { SETTLED } else { NOTICED }
    }
}

pub(super) fn taken(consumer: &str) -> BusError {
    BusError::Unavailable(format!("another replica still reads the queue of {consumer}"))
}

fn held_by_node(consumer: &str) -> BusError {
    BusError::Unavailable(format!(
        "a RabbitMQ node that does not answer may hold events of {consumer}, until the cluster gives it up \
         (net_ticktime)"
    ))
}

#[cfg(test)]
mod tests {
    use super::Presence::*;
    use super::*;

    #[test]
    fn a_queue_is_free_once_no_reader_that_is_counted_can_hold_a_message() {
        let first_free = |counted, lost, others: &[Presence]| {
            (0..600).find(|&seconds| is_free(counted, lost, others, Duration::from_secs(seconds)))
        };
        assert_eq!(first_free(0, 0, &[Connected, Closed]), Some(0));
        assert_eq!(first_free(1, 0, &[NodeDown]), Some(3));
        assert_eq!(first_free(2, 1, &[NodeDown, Closed]), Some(3));
        assert_eq!(first_free(1, 0, &[Closed]), Some(11));
        assert_eq!(first_free(1, 0, &[]), Some(11));
        assert_eq!(first_free(1, 1, &[Connected]), Some(11));
        assert_eq!(first_free(1, 0, &[Connected, Closed]), None);
        assert_eq!(first_free(2, 0, &[Connected, NodeDown]), None);
        assert_eq!(first_free(1, 1, &[NodeMute]), None);
        assert_eq!(first_free(0, 0, &[NodeMute]), None);
    }
}
