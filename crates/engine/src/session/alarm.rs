//! When a session must wake by itself, and what it does then.

use std::time::Duration;

use hookspan_core::Millis;
use tokio::time::Instant;

use super::{End, Session};
use crate::lanes::State;
use crate::supervisor::Phase;

/// How often held events are checked for having waited too long.
pub(super) const TICK: Duration = Duration::from_millis(100);

/// How often a session with nothing but parked events wakes, to report their age.
const SLOW_TICK: Duration = Duration::from_secs(2);

impl Session {
    pub(super) fn next_wake(&mut self) -> Option<Instant> {
        if self.end.is_some() {
            return None;
        }
        let is_busy = self.lanes.held > 0 || self.directions.phase == Phase::CatchUp;
        if is_busy || !self.lanes.is_empty() || self.waiting_elsewhere > 0 {
            let latest = Instant::now() + if is_busy { TICK } else { SLOW_TICK };
            self.tick = Some(self.tick.map_or(latest, |tick| tick.min(latest)));
        }
        let store = self.store_rests.or_else(|| if self.has_store_work() { Some(Instant::now()) } else { self.look });
        [self.lanes.next_timer(), self.gates.next_opening(), self.tick, store].into_iter().flatten().min()
    }

    pub(super) fn on_alarm(&mut self, is_settled: bool) {
        let now = Instant::now();
        self.store_rests.take_if(|until| *until <= now);
        self.release_due(now);
        if self.tick.take_if(|tick| *tick <= now).is_none() {
            return;
        }
        self.choose_to_park(now);
        if now >= self.reported + SLOW_TICK || self.lanes.is_empty() {
            self.reported = now;
            // A debounce or a digest waits on purpose.
            let lanes = self.lanes.iter().filter(|(_, lane)| lane.state != State::Gathering);
            let oldest = lanes.filter_map(|(_, lane)| lane.jobs.front()).map(|job| job.ticket.accepted).min();
            self.setting.metered.oldest.set(oldest.map_or(Duration::ZERO, |oldest| Millis::now().since(oldest)));
            if self.waiting_elsewhere > 0 {
                self.look = Some(now);
            }
        }
        let is_idle = is_settled && self.attempts.is_empty() && !self.lanes.has_ready() && !self.has_store_work();
        if self.directions.phase == Phase::CatchUp && is_idle && now >= self.last_delivery + TICK {
            self.finish(Ok(End::Stopped));
        }
    }
}
