//! What one session hands to the next, so that a new subscription neither waits for a slow call nor
//! makes it again.

use hookspan_core::Uid;
use hookspan_core::uid::{UidMap, UidSet};
use tokio::task::JoinSet;

use crate::records::{self, Kind, Ticket};
use crate::run::{Context, Notes, Report};
use crate::schedule::Key;

/// Dropping it stops the attempts at once.
#[derive(Default)]
pub struct Carried {
    pub attempts: JoinSet<Report>,
    /// The events of the attempts that earlier sessions began, and their keys then.
    pub running: UidMap<Key>,
    /// Events that have ended, though the bus or the store may not know it.
    pub ended: UidMap<Ticket>,
    /// Events that were found parked. The bus may deliver them again, even after they have ended.
    pub found_parked: UidSet,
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
        let name = context.name();
        let records =
            self.ended.values().flat_map(|ticket| [ticket.record(name), Kind::Progress.key(name, ticket.uid)]);
        if context.lease.is_some()
            && !self.ended.is_empty()
            && let Err(error) = context.store.write(records.map(records::delete).collect()).await
        {
            tracing::debug!(pipeline = name, %error, "some events that have ended may run again");
        }
        self.running.clear();
    }
}
