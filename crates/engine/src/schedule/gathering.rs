//! How a key moves through its debounce or digest.

use std::time::Duration;

use hookspan_core::Millis;

use super::burst::{Burst, Closure};
use super::merge::Fate;
use super::{Entry, Form, Key, Past, Schedule, State, Time};
use crate::Gather;
use crate::records::Ticket;

/// While a backlog is read, the rest of an old burst may still be on the bus. It has come once
/// something later has, or nothing at all for this long.
const CATCH_UP: Duration = Duration::from_millis(200);

/// The events of a key that are to be merged now.
pub struct Round {
    pub key: Key,
    pub members: Vec<(Ticket, Past)>,
    /// False if it only thins a debounce that goes on.
    pub is_over: bool,
}

impl Schedule {
    /// Moves a key on to its head. `start` is when its burst began, if that was before the head.
    pub(super) fn advance(&mut self, key: Key, start: Option<Time>, now: Time) {
        let Some(queue) = self.queues.get(key) else { return };
        match Burst::first(&self.rules, queue.entries.iter(), start) {
            Some(burst) => self.gather(key, burst, now),
            None => self.queues.set(key, State::Ready, None),
        }
    }

    /// Offers the newest event of a key to its burst.
    pub(super) fn extend_burst(&mut self, key: Key, mut burst: Burst, now: Time) {
        if let Some(entry) = self.queues.get(key).and_then(|queue| queue.entries.back()) {
            burst.offer(&self.rules.gather, entry);
        }
        self.gather(key, burst, now);
    }

    /// Has a burst wait on, or fall due.
    pub(super) fn gather(&mut self, key: Key, mut burst: Burst, now: Time) {
        if self.has_ticked(&burst) {
            burst.due = burst.due.min(now);
        }
        let due = match burst.closure {
            Closure::Full if burst.tick.is_none() => now,
            Closure::Open if self.last_accepted <= burst.due && now >= burst.due => self.last_push + CATCH_UP,
            Closure::Open | Closure::Passed | Closure::Full => burst.due,
        };
        if due > now {
            self.queues.set(key, State::Gathering(burst), Some(due));
        } else {
            self.queues.set(key, State::Due(burst), None);
            self.due.push_back(key);
        }
        self.park_soon(key);
    }

    fn has_ticked(&self, burst: &Burst) -> bool {
        burst.tick.is_some_and(|tick| tick <= self.time_of_day)
    }

    /// Ends the waits for ticks that came early, because the clock was set forward or the machine slept.
    pub fn see_time_of_day(&mut self, time_of_day: Millis, now: Time) {
        if self.rules.cron.is_none() {
            return;
        }
        self.time_of_day = time_of_day;
        let early = self.queues.iter().filter_map(|(key, queue)| match queue.state {
            State::Gathering(burst) if burst.due > now && self.has_ticked(&burst) => Some((key, burst)),
            _ => None,
        });
        for (key, burst) in early.collect::<Vec<_>>() {
            self.gather(key, burst, now);
        }
    }

    /// Forms every burst afresh, by the rules as they are now.
    pub(super) fn regather(&mut self, now: Time) {
        self.due.clear();
        let bursts = self.queues.iter().filter_map(|(key, queue)| match queue.state {
            State::Gathering(burst) | State::Due(burst) => Some((key, burst.start)),
            _ => None,
        });
        for (key, start) in bursts.collect::<Vec<_>>() {
            self.advance(key, Some(start), now);
        }
    }

    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// The next events to merge, or the first of them that fit in `most_bytes`. The caller answers with
    /// [`Self::merged`] or [`Self::put_off`].
    pub fn next_round(&mut self, most_bytes: u64) -> Option<Round> {
        while let Some(key) = self.due.pop_front() {
            let Some(queue) = self.queues.get_mut(key) else { continue };
            let State::Due(burst) = queue.state else { continue };
            let mut room = most_bytes;
            let fits = |entry: &&Entry| room.checked_sub(entry.ticket.bytes()).map(|left| room = left).is_some();
            let length = queue.entries.iter().take(burst.length).take_while(fits).count();
            if let Some(only) = queue.entries.front_mut().filter(|_| length <= 1) {
                only.form = Form::Final;
                self.queues.set(key, State::Ready, None);
                continue;
            }
            let members = queue.entries.iter().take(length).map(|entry| (entry.ticket, entry.past)).collect();
            let is_over = (burst.closure != Closure::Full && length == burst.length)
                || matches!(self.rules.gather, Gather::Digest { .. });
            self.queues.set(key, State::Merging(burst), None);
            return Some(Round { key, members, is_over });
        }
        None
    }

    /// The round cannot be made now, and is offered again after `wait`.
    pub fn put_off(&mut self, key: Key, wait: Duration, now: Time) {
        if let Some(State::Merging(burst)) = self.queues.get(key).map(|queue| queue.state) {
            self.queues.set(key, State::Gathering(burst), Some(now + wait));
        }
    }

    /// The first events of a round have met their fates. A digest that was made has a new ticket.
    pub fn merged(&mut self, key: Key, fates: &[Fate], digest: Option<Ticket>, now: Time) {
        let Some(State::Merging(burst)) = self.queues.get(key).map(|queue| queue.state) else { return };
        let mut fate = fates.iter();
        self.queues.rewrite(key, fates.len(), |mut entry| {
            match fate.next()? {
                Fate::Merged | Fate::Out => return None,
                Fate::Digest => (entry.ticket, entry.form) = (digest?, Form::Final),
                Fate::Runs => entry.form = Form::Final,
                Fate::Stays => {}
            }
            Some(entry)
        });
        let goes_on = fates.contains(&Fate::Stays) && matches!(self.rules.gather, Gather::Debounce { .. });
        self.advance(key, goes_on.then_some(burst.start), now);
    }
}
