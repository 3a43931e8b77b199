//! When a session wakes by itself, what it does then, and what it says of how it stands.

use std::time::Duration;

use hookspan_core::{Millis, StoreError, Uid};

use super::Phase;
use super::session::{End, Session};
use super::take::Backed;
use crate::Error;
use crate::schedule::{Key, State, Time, Wait};
use crate::stall::Standing;

/// How often held events are checked for having waited too long.
const TICK: Duration = Duration::from_millis(100);

/// How often a session reports how it stands.
const SLOW_TICK: Duration = Duration::from_secs(2);

pub struct Upkeep {
    pub last_taken: Time,
    /// The key that last parked events for which there was no room, and the event that runs for them.
    pub overdrawn: Option<(Key, Uid)>,
    tick: Option<Time>,
    reported: Time,
}

impl Upkeep {
    pub fn new(now: Time) -> Self {
        // The first report is made before the inbox has been looked at, so another must follow.
        Self { last_taken: now, overdrawn: None, tick: Some(now + SLOW_TICK), reported: now }
    }
}

impl Session<'_> {
    pub(super) fn next_wake(&mut self, now: Time) -> Option<Time> {
        let is_busy = self.schedule.held().events > 0 || self.directions.phase == Phase::CatchUp;
        if is_busy || !self.schedule.is_empty() || self.inbox.at_owner > 0 || self.inbox.comes_first() {
            let latest = now + if is_busy { TICK } else { SLOW_TICK };
            self.upkeep.tick = Some(self.upkeep.tick.map_or(latest, |tick| tick.min(latest)));
        }
        if self.end.is_some() {
            return self.upkeep.tick;
        }
        let writes = &self.writes;
        let store = writes.rest_until.or(if self.has_writes(now) { Some(now) } else { self.inbox.look_at });
        let wakes = [self.schedule.next_tick(), self.upkeep.tick, store, writes.no_room_until, writes.adopt_after];
        wakes.into_iter().flatten().min()
    }

    pub(super) fn on_alarm(&mut self, is_settled: bool) {
        let now = self.clock.now();
        for wait in [&mut self.writes.rest_until, &mut self.writes.no_room_until, &mut self.writes.adopt_after] {
            wait.take_if(|until| *until <= now);
        }
        self.schedule.tick(now);
        if self.upkeep.tick.take_if(|tick| *tick <= now).is_none() {
            return;
        }
        self.schedule.park_slow_keys(self.is_memory_full(), now);
        if now >= self.upkeep.reported + SLOW_TICK || self.schedule.is_empty() {
            self.upkeep.reported = now;
            self.schedule.see_time_of_day(Millis::now(), now);
            // A debounce or a digest waits on purpose.
            let heads = self.schedule.heads().filter(|(_, state, _)| !matches!(state, State::Gathering(_)));
            let oldest = heads.map(|(_, _, head)| head.accepted).min();
            self.context.setup.oldest.set(oldest.map_or(Duration::ZERO, |oldest| now.since(oldest)));
            self.report_standing();
            if self.inbox.at_owner > 0 {
                self.inbox.look_at = Some(now);
            }
        }
        let is_idle =
            is_settled && self.carried.attempts.is_empty() && !self.schedule.has_ready() && !self.has_writes(now);
        if self.directions.phase == Phase::CatchUp && is_idle && now >= self.upkeep.last_taken + TICK {
            self.finish(Ok(End::Stopped));
        }
    }

    pub(super) fn report_standing(&self) {
        self.context.setup.pulse.stand(Standing::Running {
            due: self.why_due_events_wait(),
            holds_back: self.wanted().err().map(|backed| self.describe(backed)),
            held: self.schedule.held().events as u64,
            has_events: !self.schedule.is_empty(),
            is_busy: self.schedule.heads().any(|(_, state, _)| matches!(state, State::Running | State::Settling)),
        });
    }

    fn why_due_events_wait(&self) -> Option<String> {
        let now = self.clock.now();
        let has = |wanted: &dyn Fn(State) -> bool| self.schedule.heads().any(|(_, state, _)| wanted(state));
        let is_overdue = |state| match state {
            State::Gathering(burst) => burst.due + SLOW_TICK < now,
            state => matches!(state, State::Due(_) | State::Merging(_)),
        };
        let needs_writes = self.inbox.comes_first() || has(&is_overdue);
        if has(&|state| state == State::Waiting(Wait::Store)) || (needs_writes && self.writes.is_stuck()) {
            Some(self.store_trouble())
        } else if self.schedule.has_ready() && self.end.is_some() {
            Some(self.describe(Backed::Closing))
        } else if self.schedule.has_ready() {
            let slots = self.context.setup.pipeline.concurrency;
            Some(format!("a free slot: all {slots} of its `concurrency` are in calls that have not ended"))
        } else if needs_writes {
            Some(self.describe(self.places().err().unwrap_or(Backed::Memory)))
        } else {
            None
        }
    }

    fn store_trouble(&self) -> String {
        let trouble = self.writes.trouble.clone().unwrap_or(StoreError::Unavailable("it does not answer".into()));
        Error::Store(trouble).as_obstacle()
    }

    fn describe(&self, backed: Backed<'_>) -> String {
        match backed {
            Backed::Closing => "its calls to end, so that its events can pass to another replica or pipeline".into(),
            Backed::Inbox | Backed::Memory if self.writes.is_stuck() => self.store_trouble(),
            Backed::Inbox | Backed::Memory => "room: the state store has none for more events that wait".into(),
            Backed::MaxWaiting => "room: as many events wait as its `max_waiting` allows".into(),
            Backed::MaxWaitingBytes => "room: the events that wait take all of --bus-max-size".into(),
            Backed::Outage(outage) => format!("the connection \"{}\": {}", outage.connection, outage.cause),
        }
    }
}
