//! What runs next in one pipeline. There is no I/O and no clock here: the owner says what happened
//! and when, and asks what to do.
//!
//! A [`Schedule`] has a queue for each order key (`queues`). A key whose head cannot run waits for a
//! timer, at a rate limit (`limits`), for a connection (`outages`), or for its debounce or digest
//! (`burst`, `merge`). Nothing here assumes that it sees all of a pipeline's keys, and nothing runs
//! until [`Schedule::start`] is asked.

mod burst;
mod gathering;
mod head;
mod limits;
pub mod merge;
mod outages;
mod parking;
mod queues;
mod retrying;
#[cfg(test)]
mod tests;
mod time;
mod turns;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::uid::UidSet;
use hookspan_core::{Cron, Event, Millis, Uid};

pub use self::burst::MOST_BYTES as MOST_BURST_BYTES;
pub use self::gathering::Round;
pub use self::head::Patience;
use self::limits::Limits;
use self::outages::Outages;
pub use self::outages::{Outage, Trouble};
pub use self::parking::Parking;
use self::queues::Queues;
pub use self::queues::{Entry, Form, Held, Load, Past, Place, State, Wait};
pub use self::retrying::{Ending, Next};
pub use self::time::Time;
use crate::records::Ticket;
use crate::{Gather, Retry};

/// Names a queue: the hash of an order key or a digest's group, or the uid of an unordered event.
pub type Key = Uid;

/// What a replica is to a pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has the lease, and with it the events that wait.
    Owner,
    /// It makes first attempts for a pipeline that has no order, and hands what must wait to the owner.
    Helper,
}

/// The settings that a schedule follows.
#[derive(Clone)]
pub struct Rules {
    pub role: Role,
    pub retry: Retry,
    pub gather: Gather,
    /// Takes the place of a digest's `every`.
    pub cron: Option<Cron>,
}

/// A head's turn to run.
pub struct Turn {
    pub key: Key,
    pub ticket: Ticket,
    /// None when it is parked.
    pub event: Option<Arc<Event>>,
    pub past: Past,
    /// The connections that it must not call.
    pub outages: Vec<Outage>,
    pub patience: Patience,
    /// How long it has waited while its key failed. An event starts with that spent.
    pub held_up: Duration,
    /// The same for each connection that is down, should the event turn out to need it.
    pub held_up_by: Vec<(Arc<str>, Duration)>,
    /// See [`hookspan_core::Trace::retry_now`].
    pub retry_now: u64,
}

pub struct Schedule {
    rules: Rules,
    queues: Queues,
    limits: Limits,
    outages: Outages,
    /// The keys whose held events should be parked.
    to_park: UidSet,
    /// The keys whose debounce or digest is due.
    due: VecDeque<Key>,
    /// When the latest event came here, and when it had been accepted.
    last_push: Time,
    last_accepted: Time,
    /// What the time of day is known to have reached.
    time_of_day: Millis,
    is_ending: bool,
}

impl Schedule {
    pub fn new(rules: Rules, now: Time) -> Self {
        Self {
            rules,
            queues: Queues::default(),
            limits: Limits::default(),
            outages: Outages::default(),
            to_park: UidSet::default(),
            due: VecDeque::new(),
            last_push: now,
            last_accepted: now,
            time_of_day: Millis(0),
            is_ending: false,
        }
    }

    /// Adds an event at the end of its key's queue.
    pub fn push(&mut self, key: Key, entry: Entry, now: Time) {
        (self.last_push, self.last_accepted) = (now, entry.accepted);
        // The clock may have been set back since it was last seen.
        self.time_of_day = self.time_of_day.min(entry.ticket.accepted);
        let queue = self.queues.push(key, entry);
        match queue.state {
            _ if queue.entries.len() == 1 => self.advance(key, None, now),
            State::Gathering(burst) => self.extend_burst(key, burst, now),
            State::Due(_) | State::Merging(_) | State::Waiting(_) => self.park_soon(key),
            State::Ready | State::Running | State::Settling => {}
        }
    }

    /// The next head to run, if one is ready.
    pub fn start(&mut self, now: Time) -> Option<Turn> {
        let (key, queue) = self.queues.start()?;
        let (entry, head) = (queue.entries.front()?, queue.head.as_deref());
        let probes = head.and_then(|head| head.probes.as_ref());
        let due = entry.accepted + self.rules.delay_of(entry);
        let waited = |since: Time| now.since(since.max(due));
        Some(Turn {
            key,
            ticket: entry.ticket,
            event: entry.held().map(|held| held.event.clone()),
            past: entry.past,
            outages: self.outages.all().filter(|outage| Some(&outage.connection) != probes).cloned().collect(),
            patience: head.map(|head| head.patience(now)).unwrap_or_default(),
            held_up: queue.failing_since.map_or(Duration::ZERO, waited),
            held_up_by: self.outages.failing_since().map(|(connection, since)| (connection, waited(since))).collect(),
            retry_now: head.map_or(0, |head| head.retry_now),
        })
    }

    /// Takes back a turn that was not used.
    pub fn restart(&mut self, key: Key) {
        self.queues.set(key, State::Ready, None);
    }

    /// The end of a key's head is noted, so the key moves on.
    pub fn settled(&mut self, key: Key, now: Time) {
        self.queues.pop(key);
        self.advance(key, None, now);
    }

    /// When [`Self::tick`] next has something to do.
    pub fn next_tick(&self) -> Option<Time> {
        [self.queues.next_timer(), self.limits.next_opening(), self.outages.next_probe()].into_iter().flatten().min()
    }

    /// Ends the waits that are over.
    pub fn tick(&mut self, now: Time) {
        let mut out_of_patience = UidSet::default();
        for (key, state) in self.queues.timed_out(now) {
            if let State::Gathering(burst) = state {
                self.gather(key, burst, now);
                continue;
            }
            out_of_patience.extend((state == State::Waiting(Wait::Outage)).then_some(key));
            self.try_again(key, now);
        }
        if !out_of_patience.is_empty() {
            self.outages.forget(&out_of_patience);
        }
        for (key, limit) in self.limits.release(now) {
            self.queues.get_mut(key).into_iter().for_each(|queue| queue.head_mut().passed_limit = Some(limit.clone()));
            self.queues.set(key, State::Ready, None);
        }
        for (key, connection) in self.outages.release(&self.rules.retry, now) {
            self.queues.get_mut(key).into_iter().for_each(|queue| queue.head_mut().probes = Some(connection.clone()));
            self.try_again(key, now);
        }
    }

    /// Follows new settings, under which every waiting head is tried at once. An edit that changes
    /// what the keys mean needs a new schedule.
    pub fn edit(&mut self, rules: Rules, now: Time) {
        self.rules = rules;
        let entries = self.queues.iter_mut().flat_map(|queue| &mut queue.entries);
        entries.filter(|entry| entry.past == Past::Admitted).for_each(|entry| entry.past = Past::Blank);
        self.end_waits(now);
        self.regather(now);
    }

    /// An operator's word: every head is tried at once, whatever a service has asked for.
    pub fn retry_now(&mut self, number: u64, now: Time) {
        self.queues.iter_mut().for_each(|queue| queue.head_mut().retry_now(number, now));
        self.end_waits(now);
    }

    /// As [`Self::retry_now`], for a key that has only just come.
    pub fn retry_key_now(&mut self, key: Key, number: u64, now: Time) {
        if let Some(queue) = self.queues.get_mut(key).filter(|queue| queue.state == State::Ready) {
            queue.head_mut().retry_now(number, now);
        }
    }

    fn end_waits(&mut self, now: Time) {
        self.limits.open_all(now);
        let mut keys = self.outages.end_all();
        let has_timer = |state| matches!(state, State::Waiting(Wait::Backoff | Wait::Store));
        keys.extend(self.queues.iter().filter(|(_, queue)| has_timer(queue.state)).map(|(key, _)| key));
        keys.into_iter().for_each(|key| self.queues.set(key, State::Ready, None));
    }

    pub fn head(&self, key: Key) -> Option<&Entry> {
        self.queues.get(key)?.entries.front()
    }

    /// Each key, what it is doing, and its head.
    pub fn heads(&self) -> impl Iterator<Item = (Key, State, &Entry)> {
        self.queues.iter().filter_map(|(key, queue)| Some((key, queue.state, queue.entries.front()?)))
    }

    pub fn has_event(&self, uid: Uid) -> bool {
        self.queues.has_event(uid)
    }

    pub fn has_ready(&self) -> bool {
        self.queues.has_ready()
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// The events in memory, by the memory that they take.
    pub fn held(&self) -> Load {
        self.queues.held()
    }

    pub fn parked(&self) -> Load {
        self.queues.parked()
    }

    /// The outage for which further events should stay on the bus.
    pub fn holding_back(&self, waiting: usize) -> Option<&Outage> {
        self.outages.holding_back(waiting)
    }
}
