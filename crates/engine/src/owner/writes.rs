//! The session's own writes to the store. If the store fails, events stay as they are, held or parked,
//! and those that can run go on.

use std::time::Duration;

use hookspan_core::{StoreError, Write};

use super::adopt::Adoption;
use super::merge::Merge;
use super::session::Session;
use crate::records::{self, Ticket};
use crate::schedule::Time;

/// How long the store is left alone after a failure, or once it has no room.
pub const REST: Duration = Duration::from_secs(1);

/// What a commit does to the schedule.
pub enum Change {
    Merge(Merge),
    Adoption(Adoption),
}

#[derive(Default)]
pub struct Writes {
    /// Writes of which some may have been made. They are repeated until all are, and no others come between.
    commit: Option<(Vec<Write>, Change)>,
    /// Parked events that an earlier session's attempts have ended. Their turn to be settled may be far off.
    pub ended: Vec<Ticket>,
    pub rest_until: Option<Time>,
    /// When to look again whether the store has room.
    pub no_room_until: Option<Time>,
    /// When the keys that the inbox waits for may have been parked.
    pub adopt_after: Option<Time>,
    /// The most bytes of events that a merge takes, and until when, after one did not fit.
    pub smaller_rounds: Option<(u64, Time)>,
    /// How the store last failed.
    pub trouble: Option<StoreError>,
}

impl Writes {
    pub fn is_committing(&self) -> bool {
        self.commit.is_some()
    }

    pub fn is_stuck(&self) -> bool {
        self.is_committing() || self.rest_until.is_some()
    }
}

impl Session<'_> {
    pub(super) fn has_writes(&self, now: Time) -> bool {
        let has_work = self.writes.commit.is_some()
            || (self.schedule.wants_parking() && self.writes.no_room_until.is_none())
            || !self.writes.ended.is_empty()
            || self.schedule.has_due()
            || self.can_adopt()
            || self.inbox.look_at.is_some_and(|at| at <= now);
        has_work && self.writes.rest_until.is_none() && self.end.is_none()
    }

    pub(super) async fn make_writes(&mut self) {
        let work = async {
            // A drop may be what a commit is waiting for, and a merge what makes room for parking.
            self.look_for_signals().await?;
            self.complete_commit().await?;
            self.delete_ended().await?;
            let parked = if self.writes.no_room_until.is_none() { self.park().await } else { Ok(()) };
            self.merge().await?;
            parked?;
            self.adopt().await
        };
        if let Err(error) = work.await {
            tracing::warn!(pipeline = self.context.name(), %error, "cannot set events aside; trying again");
            (self.writes.rest_until, self.writes.trouble) = (Some(self.clock.now() + REST), Some(error));
        }
    }

    async fn delete_ended(&mut self) -> Result<(), StoreError> {
        if !self.writes.ended.is_empty() {
            let records = self.writes.ended.iter().map(|ticket| ticket.record(self.context.name()));
            self.write(records.map(records::delete).collect()).await?;
            self.writes.ended.clear();
        }
        Ok(())
    }

    /// Writes as the owner. If the lease ran out meanwhile, the new owner may have loaded its queues
    /// without these records, so the write counts as failed and the events stay on the bus.
    pub(super) async fn write(&mut self, writes: Vec<Write>) -> Result<(), StoreError> {
        self.context.check_lease()?;
        self.context.store.write(writes).await?;
        self.context.check_lease()
    }

    /// Makes writes that may be repeated, and then the change that they stand for.
    pub(super) async fn commit(&mut self, writes: Vec<Write>, change: Change) -> Result<(), StoreError> {
        self.writes.commit = Some((writes, change));
        self.complete_commit().await
    }

    pub(super) async fn complete_commit(&mut self) -> Result<(), StoreError> {
        let Some(writes) = self.writes.commit.as_ref().map(|(writes, _)| writes.clone()) else { return Ok(()) };
        if !writes.is_empty()
            && let Err(error) = self.write(writes).await
        {
            if let Some((_, Change::Merge(Merge { key, digest: Some(digest), .. }))) = self.writes.commit
                && self.withdraw(key, digest).await
            {
                self.writes.commit = None;
            }
            return Err(error);
        }
        match self.writes.commit.take() {
            Some((_, Change::Merge(merge))) => self.merged(merge),
            Some((_, Change::Adoption(adoption))) => self.adopted(adoption),
            None => {}
        }
        Ok(())
    }
}
