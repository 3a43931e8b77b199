//! Taking a pipeline's unfinished events away from it, to move or to drop them.
//!
//! Only the holder of the pipeline's lease may do that, and it may be another replica. So whoever
//! wants it done leaves a [`Request`] in the store, and the holder writes the result in its place. A
//! request that has begun stays until it is done, so the next holder goes on with it.

use std::time::Duration;

use hookspan_core::{Event, Expect, Store, StoreError, Uid};
use tokio::time::Instant;

use super::drain::{self, Drain, Extent, Keeper};
use super::registry;
use crate::records::{self, Kind, Lineage, Moved, Progress, Request, Sequence, Signal, Ticket, Waiting};
use crate::storage::{self, BATCH, Found};
use crate::{Error, Parts};

/// A request that nobody took up is not carried out long after its maker gave up on it.
pub const REQUEST_LIFETIME: Duration = Duration::from_secs(120);

/// How long a move waits for its target to make room in the store. The rest then stays where it is.
const ROOM_PATIENCE: Duration = Duration::from_secs(60);

/// What a move takes of a store that has no room, each time that its target has finished all it had.
const OVERDRAFT: u64 = 16 << 10;

/// The pipeline that events are taken from.
#[derive(Clone, Copy)]
pub enum Origin {
    Running { is_shared: bool },
    Removed { is_shared: bool },
}

async fn pending(store: &dyn Store, pipeline: &str) -> Result<Vec<(String, Request)>, StoreError> {
    let mut requests = Vec::new();
    for key in store.keys(&Kind::Request.prefix(pipeline)).await? {
        let request = storage::read_or_forget::<Request>(store, &key).await?;
        requests.extend(request.filter(|request| request.result.is_none()).map(|request| (key, request)));
    }
    requests.sort_by_key(|(_, request)| (request.begun.is_none(), request.until));
    Ok(requests)
}

pub async fn has_requests(store: &dyn Store, pipeline: &str) -> Result<bool, StoreError> {
    Ok(!pending(store, pipeline).await?.is_empty())
}

/// The caller holds the pipeline's lease, and runs no session.
pub async fn carry_out_requests(parts: &Parts, from: &str, origin: Origin) -> Result<(), Error> {
    for (key, request) in pending(&*parts.store, from).await? {
        let (left, moved) = match request.begun {
            Some(begun) => begun,
            None => (drain::backlog(&*parts.bus, from).await?.unwrap_or(0), Moved::default()),
        };
        Transfer { parts, from, origin, key, request, left, moved }.run().await?;
    }
    Ok(())
}

struct Transfer<'a> {
    parts: &'a Parts,
    from: &'a str,
    origin: Origin,
    key: String,
    request: Request,
    /// How many more events it takes off the bus.
    left: u64,
    moved: Moved,
}

impl Transfer<'_> {
    fn is_removed(&self) -> bool {
        matches!(self.origin, Origin::Removed { .. })
    }

    async fn run(mut self) -> Result<(), Error> {
        let (store, to) = (&*self.parts.store, self.request.to.clone());
        self.note().await?;
        let mut last_room = Instant::now();
        loop {
            let left = self.left;
            let is_drained = match self.drain_bus().await {
                Err(error) if error.is_final() => {
                    tracing::warn!(pipeline = self.from, %error, "some events stay on the bus");
                    None
                }
                is_drained => Some(is_drained?),
            };
            if is_drained == Some(true) && self.is_removed() {
                registry::stop_collecting(self.parts, self.from, true).await?;
            }
            match &to {
                Some(to) => self.move_stored(to).await?,
                None => self.drop_stored().await?,
            }
            if self.left < left {
                last_room = Instant::now();
            }
            if is_drained != Some(false) {
                break;
            } else if last_room.elapsed() > ROOM_PATIENCE {
                tracing::warn!(pipeline = self.from, "the state store has no room, so some events stay on the bus");
                break;
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        if let Some(to) = to.filter(|_| self.is_removed()) {
            self.move_dead_letters(&to).await?;
        }
        self.request.result = Some(self.moved);
        store.save(&self.key, &self.request, Expect::Any, Some(REQUEST_LIFETIME)).await?;
        Ok(())
    }

    async fn note(&mut self) -> Result<(), StoreError> {
        self.request.begun = Some((self.left, self.moved));
        self.parts.store.save(&self.key, &self.request, Expect::Any, None).await.map(drop)
    }

    /// Brings the events on the bus into the pipeline's own inbox, or drops them. Since the bus and the
    /// store share no commit, it is there that a repeat can be told. False if there is no room for all.
    async fn drain_bus(&mut self) -> Result<bool, Error> {
        let (bus, store) = (&*self.parts.bus, &*self.parts.store);
        let (Origin::Running { is_shared } | Origin::Removed { is_shared }) = self.origin;
        let Some(on_bus) = drain::backlog(bus, self.from).await? else { return Ok(true) };
        let left = if self.is_removed() { on_bus } else { self.left };
        let extent = Extent { left, until: self.request.until, is_last: self.is_removed() };
        let mut overdraft = if self.is_target_idle().await? { OVERDRAFT } else { 0 };
        let keeper = Keeper::new(store, self.from).await?;
        let mut drain = Drain::open(bus, self.from, is_shared, extent).await?;
        loop {
            let deliveries = drain.next().await?;
            if deliveries.is_empty() {
                return Ok(true);
            }
            let taken = if self.request.to.is_some() {
                keeper.keep(store, &deliveries, std::mem::take(&mut overdraft)).await?
            } else {
                self.moved.events += deliveries.iter().filter(|delivery| !keeper.has(delivery)).count() as u64;
                deliveries.len()
            };
            self.left = drain.extent.left + (deliveries.len() - taken) as u64;
            self.note().await?;
            drain.ack(&deliveries[..taken]).await?;
            if taken < deliveries.len() {
                return Ok(false);
            }
        }
    }

    async fn is_target_idle(&self) -> Result<bool, StoreError> {
        let (store, Some(to)) = (&self.parts.store, &self.request.to) else { return Ok(false) };
        Ok(store.count(&Kind::Inbox.prefix(to)).await? + store.count(&Kind::Wait.prefix(to)).await? == 0)
    }

    async fn stored_keys(&self) -> Result<Vec<String>, StoreError> {
        let stock = storage::take_stock(&*self.parts.store, self.from).await?;
        Ok(stock.tickets.iter().map(|ticket| ticket.record(self.from)).chain(stock.inbox).collect())
    }

    /// It reads no record, so it also clears those that cannot be read.
    async fn drop_stored(&mut self) -> Result<(), StoreError> {
        for keys in self.stored_keys().await?.chunks(BATCH) {
            self.parts.store.write(keys.iter().flat_map(|key| records::delete_with_progress(key)).collect()).await?;
            self.moved.events += keys.len() as u64;
        }
        Ok(())
    }

    async fn move_stored(&mut self, to: &str) -> Result<(), StoreError> {
        let store = &*self.parts.store;
        // The target's owner deletes a record here before it takes the copy out of its inbox. So with
        // the inbox read first, whatever is still here and not there has yet to be moved.
        let inbox = store.keys(&Kind::Inbox.prefix(to)).await?;
        let (sequence, arrived) = (Sequence::after(Kind::Inbox, to, &inbox), storage::uids_of(&inbox));
        let target = registry::read(store, to).await?.unwrap_or_default();
        let (keys, id) = (self.stored_keys().await?, Uid::of(&[&self.key]));
        let mut keys = &keys[..];
        while !keys.is_empty() {
            let found = storage::read_some::<Waiting>(store, &keys[..keys.len().min(BATCH)]).await?;
            let (read, rest) = keys.split_at(found.len());
            let notes = read.iter().map(|key| Kind::Progress.key(self.from, records::uid_of(key).unwrap_or(Uid(0))));
            let notes = storage::read_all::<Progress>(store, &notes.collect::<Vec<_>>()).await?;
            let mut writes = Vec::new();
            for ((key, found), noted) in read.iter().zip(found).zip(notes) {
                let Found::Record(mut waiting) = found else {
                    // The target's owner knows what to do with a record that cannot be read.
                    if !matches!(found, Found::Nothing) {
                        let uid = records::uid_of(key).unwrap_or(Uid(0));
                        writes.extend(storage::move_unread(store, key, sequence.next(uid)).await?);
                    }
                    continue;
                };
                writes.extend(waiting.from.replace(key.clone()).map(records::delete));
                let has = |event: &Event| self.is_removed() && event.has_reader(to);
                if waiting.events.iter().chain([&waiting.event]).all(|event| has(event)) {
                    self.moved.already_there += 1;
                } else {
                    self.moved.events += 1;
                    if !arrived.contains(&waiting.event.uid()) || !is_among(store, &inbox, &waiting).await? {
                        let is_inherited =
                            self.is_removed() && target.sources.contains_key(&waiting.event.attributes().source);
                        let queued_under = Ticket::parse(key).map(|ticket| ticket.key);
                        let lineage = waiting.lineage.unwrap_or(Lineage { id, queued_under, is_inherited });
                        waiting.lineage = Some(Lineage { is_inherited, ..lineage });
                        waiting.progress = waiting.progress.or(noted.record());
                        writes.push(records::put(sequence.next(waiting.event.uid()), &waiting)?);
                    }
                }
                writes.extend(records::delete_with_progress(key));
            }
            writes.push(Signal::Inbox.send(to)?);
            store.write(writes).await?;
            keys = rest;
        }
        Ok(())
    }

    /// Each keeps its place in the order, so moving one twice makes one record.
    async fn move_dead_letters(&mut self, to: &str) -> Result<(), StoreError> {
        let (store, prefix) = (&*self.parts.store, Kind::Dead.prefix(self.from));
        for keys in store.keys(&prefix).await?.chunks(8) {
            let moves =
                keys.iter().map(|key| storage::move_unread(store, key, Kind::Dead.key(to, &key[prefix.len()..])));
            store.write(futures_util::future::try_join_all(moves).await?.into_iter().flatten().collect()).await?;
            self.moved.dead_letters += keys.len() as u64;
        }
        Ok(())
    }
}

/// Whether a copy of this very record is, or has been, among the keys of an inbox.
async fn is_among(store: &dyn Store, inbox: &[String], waiting: &Waiting) -> Result<bool, StoreError> {
    for key in inbox.iter().filter(|key| records::uid_of(key) == Some(waiting.event.uid())) {
        if storage::read::<Waiting>(store, key).await?.record().is_some_and(|copy| copy.from == waiting.from) {
            return Ok(true);
        }
    }
    // If the copy has been adopted since, the record itself is gone.
    Ok(match &waiting.from {
        Some(own) => store.get(own).await?.is_none(),
        None => false,
    })
}
