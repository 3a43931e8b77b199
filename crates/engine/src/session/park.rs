//! Moving events that must wait from the bus to the state store, so that they hold up no others.

use std::time::Duration;

use hookspan_core::{Cause, Outcome, StoreError, Uid};
use tokio::time::Instant;

use super::Session;
use super::alarm::TICK;
use crate::lanes::{Lane, State};
use crate::records::{self, Bell, Waiting};

/// An unacked event keeps the bus from pruning what came after it, so none is held much longer.
const LONGEST_HOLD: Duration = Duration::from_secs(5);

impl Session {
    /// Finds the lanes that are slow rather than stopped.
    pub(super) fn choose_to_park(&mut self, now: Instant) {
        // With the window full and nothing ready, long lanes are keeping other keys on the bus.
        let is_crowded = self.is_full() && !self.lanes.has_ready();
        let is_slow = |lane: &Lane| {
            let Some(oldest) = lane.held().last() else { return false };
            let waited = now - oldest.since;
            (is_crowded && waited >= TICK) || (waited >= LONGEST_HOLD && lane.state != State::Ready)
        };
        let slow: Vec<_> = self.lanes.holding().filter(|(_, lane)| is_slow(lane)).map(|(key, _)| key).collect();
        self.to_park.extend(slow);
    }

    /// Parks all the held jobs of the chosen lanes, a running head included.
    pub(super) async fn park(&mut self) -> Result<(), StoreError> {
        let (setting, is_guest) = (self.setting.clone(), self.is_guest());
        let name = setting.metered.name();
        let is_parkable = |lane: &Lane| match lane.state {
            State::Sleeping => true,
            State::Settling => false,
            _ => !is_guest,
        };
        let mut keys: Vec<Uid> = self.to_park.drain().collect();
        keys.retain(|key| self.lanes.get(*key).is_some_and(is_parkable));

        let mut writes = Vec::new();
        for key in &keys {
            let Some(lane) = self.lanes.get_mut(*key) else { continue };
            let first_held = lane.jobs.len() - lane.held().count();
            for job in lane.jobs.range_mut(first_held..) {
                let Some(held) = &job.held else { continue };
                let waiting = Waiting { sealed: job.ticket.sealed, ..Waiting::of(held.event.clone()) };
                job.stored = !is_guest;
                writes.push(match is_guest {
                    true => waiting.into_inbox(name)?,
                    false => records::put(job.ticket.key(name), &waiting)?,
                });
            }
        }
        if writes.is_empty() {
            return Ok(());
        }
        if is_guest {
            writes.push(Bell::Inbox.ring(name)?);
        }
        if let Err(error) = self.write(writes).await {
            self.to_park.extend(keys);
            return Err(error);
        }

        let mut tags = Vec::new();
        for key in keys {
            self.report_waiting(key);
            self.lanes.park(key, &mut tags);
            if is_guest {
                self.lanes.pop(key);
                self.waiting_elsewhere += 1;
            }
        }
        self.subscription.ack(&tags);
        Ok(())
    }

    /// Tells the console of the held jobs that have had no run to tell it.
    fn report_waiting(&self, key: Uid) {
        let Some(lane) = self.lanes.get(key) else { return };
        let is_gathering = lane.state == State::Gathering;
        let cause =
            Cause::new(if is_gathering { "waiting for the debounce or the digest" } else { "waiting for its turn" });
        let unrun = lane.held().count().min(lane.jobs.len() - usize::from(!is_gathering));
        for held in lane.jobs.range(lane.jobs.len() - unrun..).filter_map(|job| job.held.as_ref()) {
            self.setting.metered.ran(
                &held.event,
                Vec::new(),
                Outcome::Waiting { step: "".into(), cause: cause.clone() },
            );
        }
    }

    /// Writes as the owner. If the lease ran out meanwhile, the new owner may have loaded its lanes
    /// without these records, so the write counts as failed and the events stay on the bus.
    pub(super) async fn write(&mut self, writes: Vec<hookspan_core::Write>) -> Result<(), StoreError> {
        let setting = &self.setting;
        let check = || match &setting.lease {
            Some(lease) if !lease.is_held() => Err(StoreError::Conflict),
            _ => Ok(()),
        };
        check()?;
        setting.store.write(writes).await?;
        check()
    }
}
