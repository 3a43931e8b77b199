//! Keeping a second replica out of a namespace whose state is in SQLite.
//!
//! The broker deletes an exclusive queue with its connection, so `NAMESPACE.lock` shows that a replica is
//! there. Another, which bears the replica's id, tells its own last connection from that of a second one.
//! Either can outlive a node that is away. A spare lock then serves until the node is back.

use std::time::Duration;

use hookspan_core::{BusError, Expect, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;

use super::link::Link;
use super::presence::{PROMPT, Presence, probe};
use crate::broker::second_replica;

/// Each node that is away can keep one lock.
const SPARES: usize = 3;

pub(super) async fn lasting_id(store: &dyn Store) -> Result<Uid, StoreError> {
    const KEY: &str = "bus/replica";
    if let Some((id, _)) = load_or_set_aside(store, KEY).await? {
        return Ok(id);
    }
    let id = Uid::random();
    store.save(KEY, &id, Expect::Absent, None).await.map(|_| id)
}

/// It is false while it holds anything but the first lock and its own beside that, and should be tried again.
pub(super) async fn claim(link: &Link, id: Uid) -> Result<bool, BusError> {
    let first = format!("{}.lock", link.layout.namespace);
    for spare in 0..=SPARES {
        let lock = if spare == 0 { first.clone() } else { format!("{first}.{spare}") };
        if let Attempt::Taken { with_own } = take(link, &lock, id).await? {
            return Ok(with_own && spare == 0);
        }
    }
    Err(BusError::Unavailable(format!("{first} and all its spares are on RabbitMQ nodes that are away")))
}

enum Attempt {
    Taken {
        with_own: bool,
    },
    /// It has outlived its connection.
    Stuck,
}

async fn take(link: &Link, lock: &str, id: Uid) -> Result<Attempt, BusError> {
    let (own, mut is_left_over) = (format!("{lock}.{id}"), false);
    // The last run's two queues do not vanish in the same instant, nor at once for a node that is catching up.
    for _ in 0..10 {
        let with_own = link.mark(&own).await?;
        if link.mark(lock).await? {
            return Ok(Attempt::Taken { with_own });
        }
        is_left_over = match probe(link, lock, PROMPT).await? {
            Presence::NodeDown | Presence::NodeMute => return Ok(Attempt::Stuck),
            Presence::Connected if !with_own && probe(link, &own, PROMPT).await? == Presence::Connected => {
                return Err(BusError::Unavailable("RabbitMQ still holds this bridge's last connection".into()));
            }
            Presence::Connected => false,
            // 0.1.0 does not bind its locks, so a probe cannot reach them.
            Presence::Closed => !with_own,
        };
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    let remedy = "Give all replicas the same --state postgres://…";
    if is_left_over { Ok(Attempt::Stuck) } else { Err(second_replica(&link.layout.namespace, remedy)) }
}
