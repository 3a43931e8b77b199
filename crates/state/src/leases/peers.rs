//! What this replica has seen of the others, and when.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::try_join_all;
use hookspan_core::store::decode;
use hookspan_core::{Entry, Expect, Store, StoreError, Uid};
use tokio::time::Instant;

use super::plan::{Member, Presence, Standing};

const PREFIX: &str = "replica/";

/// A second longer than its owner trusts a record, for clocks that run at different speeds.
const DEAD_AFTER: Duration = Duration::from_secs(7);

const LATE_AFTER: Duration = Duration::from_millis(2500);

/// A replica that fails as it starts should not draw work away from a healthy one.
const SETTLED_AFTER: Duration = Duration::from_secs(2);

pub fn key(id: Uid) -> String {
    format!("{PREFIX}{id}")
}

/// The records of all replicas but `me`.
pub async fn read(store: &dyn Store, me: Uid) -> Result<Vec<(Uid, Entry)>, StoreError> {
    let keys = store.keys(PREFIX).await?;
    let ids = keys.iter().filter_map(|key| key.strip_prefix(PREFIX)?.parse().ok()).filter(|&id| id != me);
    let get = async |id| Ok::<_, StoreError>(store.get(&key(id)).await?.map(|entry| (id, entry)));
    Ok(try_join_all(ids.map(get).collect::<Vec<_>>()).await?.into_iter().flatten().collect())
}

/// None if the record is damaged. Its replica writes it afresh within a second, or is dead.
pub fn presence(id: Uid, entry: &Entry) -> Result<Option<Presence>, StoreError> {
    match decode(&key(id), &entry.value) {
        Err(error) if error.is_damage() => Ok(None),
        presence => presence.map(Some),
    }
}

struct Peer {
    entry: Entry,
    presence: Option<Presence>,
    first_seen: Instant,
    last_changed: Instant,
}

#[derive(Default)]
pub struct Peers(BTreeMap<Uid, Peer>);

impl Peers {
    /// Reads the other records afresh, and deletes those of dead replicas.
    pub async fn refresh(&mut self, store: &dyn Store, me: Uid) -> Result<(), StoreError> {
        let records = read(store, me).await?;
        let now = Instant::now();
        self.0.retain(|id, _| records.iter().any(|(present, _)| present == id));
        for (id, entry) in records {
            let Some(peer) = self.0.get_mut(&id) else {
                let presence = presence(id, &entry)?;
                self.0.insert(id, Peer { entry, presence, first_seen: now, last_changed: now });
                continue;
            };
            if peer.entry.revision != entry.revision {
                if peer.entry.value != entry.value {
                    peer.presence = presence(id, &entry)?;
                }
                (peer.entry, peer.last_changed) = (entry, now);
            } else if now - peer.last_changed >= DEAD_AFTER {
                match store.delete(&key(id), Expect::Revision(entry.revision)).await {
                    Ok(()) => {
                        tracing::warn!(replica = %id, "a replica has gone silent, and its work moves to the others");
                        self.0.remove(&id);
                    }
                    // It woke, or another replica was first. The next reading says which.
                    Err(StoreError::Conflict) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// A record that cannot be read may claim anything.
    pub fn claim(&self, name: &str) -> bool {
        self.0.values().any(|peer| peer.presence.as_ref().is_none_or(|presence| presence.claims.contains(name)))
    }

    pub fn members(&self) -> impl Iterator<Item = Member<'_>> {
        self.0.iter().filter_map(|(&id, peer)| {
            let standing = if peer.last_changed.elapsed() >= LATE_AFTER {
                Standing::Late
            } else if peer.last_changed - peer.first_seen < SETTLED_AFTER {
                Standing::New
            } else {
                Standing::Settled
            };
            Some(Member { id, presence: peer.presence.as_ref()?, standing })
        })
    }
}
