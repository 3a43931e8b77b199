//! Keeping a second replica out of a namespace whose state is in SQLite.
//!
//! The broker deletes an exclusive queue with its connection, so `NAMESPACE.lock` shows that a replica is
//! there. Another, which bears the replica's id, tells its own last connection from that of a second one.

use std::time::Duration;

use hookspan_core::{BusError, Expect, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;

use super::link::Link;
use super::presence::{PROMPT, Presence, probe};
use crate::broker::second_replica;

pub(super) async fn lasting_id(store: &dyn Store) -> Result<Uid, StoreError> {
    const KEY: &str = "bus/replica";
    if let Some((id, _)) = load_or_set_aside(store, KEY).await? {
        return Ok(id);
    }
    let id = Uid::random();
    store.save(KEY, &id, Expect::Absent, None).await.map(|_| id)
}

/// It is false while the locks of this replica's last connection outlive their node. They keep others out
/// just as well, until the node is back.
pub(super) async fn claim(link: &Link, id: Uid) -> Result<bool, BusError> {
    let namespace = &link.layout.namespace;
    let (lock, own) = (format!("{namespace}.lock"), format!("{namespace}.lock.{id}"));
    let mut is_anothers = false;
    // The last run's two queues do not vanish in the same instant, nor at once for a node that is catching up.
    for _ in 0..10 {
        if link.mark(&own).await? {
            is_anothers = !link.mark(&lock).await?;
            if !is_anothers {
                return Ok(true);
            }
        } else {
            let (last, holder) = tokio::try_join!(probe(link, &own, PROMPT), probe(link, &lock, PROMPT))?;
            if last == Presence::Connected {
                return Err(BusError::Unavailable("RabbitMQ still holds this bridge's last connection".into()));
            }
            is_anothers = holder == Presence::Connected;
            if !is_anothers && last != Presence::Closed {
                break;
            }
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    if is_anothers {
        Err(second_replica(namespace, "Give all replicas the same --state postgres://…"))
    } else {
        Ok(false)
    }
}
