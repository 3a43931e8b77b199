//! What one session hands to the next, so that a new subscription neither waits for a slow call nor
//! makes it again.

use hookspan_core::uid::{UidMap, UidSet};
use hookspan_core::{Store, StoreError, Uid};
use tokio::task::JoinSet;

use crate::records::{self, Ticket, Waiting};
use crate::run::{Context, Notes, Report};
use crate::schedule::Key;
use crate::storage;

/// Dropping it stops the attempts at once.
#[derive(Default)]
pub struct Carried {
    pub attempts: JoinSet<Report>,
    /// The events of the attempts that earlier sessions began, and their keys then.
    pub running: UidMap<Key>,
    /// Events that have ended, though the bus or the store may not know it.
    pub ended: UidMap<Ticket>,
    /// Events that were found parked, or dropped from there. The bus may deliver them again, even after they have ended.
    pub found_parked: UidSet,
    /// Whether the bus may lack acks of the last session. The records of those events must then stay.
    pub has_unsent_acks: bool,
    /// The progress that the store had no room for.
    pub unsaved: UidMap<Box<Notes>>,
}

impl Carried {
    /// Whether an earlier session has run this event, or is running it.
    pub fn has_run(&self, uid: Uid) -> bool {
        self.running.contains_key(&uid) || self.ended.contains_key(&uid)
    }

    /// Whether an attempt of an earlier session must end before this event of this key starts.
    pub fn blocks(&self, key: Key, uid: Uid) -> bool {
        !self.running.is_empty() && self.running.iter().any(|(running, under)| *running == uid || *under == key)
    }

    /// Whether this has ended already. A replay of it is sealed, and is another run.
    pub fn take_ended(&mut self, ticket: &Ticket) -> bool {
        !self.ended.is_empty() && self.ended.remove(&ticket.uid).is_some_and(|ended| ended.sealed == ticket.sealed)
    }

    /// Takes the report of an attempt that an earlier session began. Unless the event has ended, its
    /// progress says all that matters.
    pub fn absorb(&mut self, report: Report) {
        let uid = report.ticket.uid;
        self.running.remove(&uid);
        self.unsaved.extend(report.unsaved.map(|notes| (uid, notes)));
        if report.ending.next.is_end() {
            self.ended.insert(uid, report.ticket);
        }
    }

    /// Waits for the attempts, and deletes the records of the events that have ended, before those
    /// pass to another owner or another pipeline.
    pub async fn finish(&mut self, context: &Context) {
        while let Some(report) = self.attempts.join_next().await {
            report.into_iter().for_each(|report| self.absorb(report));
        }
        if context.lease.is_some()
            && !self.ended.is_empty()
            && !self.has_unsent_acks
            && let Err(error) = self.delete_ended(&*context.store, context.name()).await
        {
            tracing::debug!(pipeline = context.name(), %error, "some events that have ended may run again");
        }
        self.running.clear();
    }

    async fn delete_ended(&self, store: &dyn Store, pipeline: &str) -> Result<(), StoreError> {
        let has_ended = |uid, sealed| self.ended.get(&uid).is_some_and(|ended| ended.sealed == sealed);
        let stock = storage::take_stock(store, pipeline).await?;
        let parked = stock.tickets.iter().filter(|ticket| has_ended(ticket.uid, ticket.sealed));
        let mut keys: Vec<_> = parked.map(|ticket| ticket.record(pipeline)).collect();
        // A helper that became the owner left what it was running in the inbox.
        for key in stock.inbox.into_iter().filter(|key| records::uid_of(key).is_some_and(|uid| has_ended(uid, false))) {
            let is_the_same =
                storage::read::<Waiting>(store, &key).await?.record().is_some_and(|waiting| !waiting.sealed);
            keys.extend(is_the_same.then_some(key));
        }
        store.write(keys.iter().flat_map(|key| records::delete_with_progress(key)).collect()).await
    }
}
