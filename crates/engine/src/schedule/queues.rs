//! The queue of each order key. Only the event at the head of a queue runs.
//!
//! In a queue, parked events always come before held ones. A new owner loads the parked events and
//! then gets the held ones again from the bus, so that keeps the order through a crash.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use hookspan_core::uid::{UidMap, UidSet};
use hookspan_core::{Event, Uid};

use super::burst::Burst;
use super::head::Head;
use super::turns::Turns;
use super::{Key, Time};
use crate::records::Ticket;

/// One unfinished event.
pub struct Entry {
    pub ticket: Ticket,
    pub accepted: Time,
    pub place: Place,
    pub form: Form,
    pub past: Past,
}

/// What keeps an event safe.
pub enum Place {
    /// It is unacked on the bus, and in memory.
    Held(Held),
    /// It is held, and may be in the state store too: a write that failed may still have happened.
    Parking(Held),
    /// It is in the state store alone.
    Parked,
}

pub struct Held {
    pub event: Arc<Event>,
    pub tag: u64,
    pub since: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// A debounce or a digest may yet fold it into another.
    Mergeable,
    /// It runs as it is.
    Final,
}

/// What an attempt may take for granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Past {
    /// It has never run, and it has passed `types` and `when` as they are now.
    Admitted,
    /// It has no progress record.
    Blank,
    /// It may have one.
    Noted,
}

impl Entry {
    pub fn held(&self) -> Option<&Held> {
        match &self.place {
            Place::Held(held) | Place::Parking(held) => Some(held),
            Place::Parked => None,
        }
    }
}

/// What a key is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It waits for a free slot.
    Ready,
    Running,
    /// Its head has ended, and that is being noted.
    Settling,
    /// Its debounce or digest is not due yet.
    Gathering(Burst),
    /// Its debounce or digest is due, and waits to be made.
    Due(Burst),
    Merging(Burst),
    Waiting(Wait),
}

/// What a head waits for before its next attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Backoff,
    Limit,
    Outage,
    Store,
}

pub struct Queue {
    pub entries: VecDeque<Entry>,
    pub state: State,
    /// None until the head has had to wait.
    pub head: Option<Box<Head>>,
    /// Since when this key has failed, with neither a delivery nor a pause.
    pub failing_since: Option<Time>,
    timer: Option<Time>,
}

impl Queue {
    /// The held events, newest first.
    pub fn held(&self) -> impl Iterator<Item = &Held> {
        self.entries.iter().rev().map_while(Entry::held)
    }

    pub fn head_mut(&mut self) -> &mut Head {
        self.head.get_or_insert_default()
    }
}

/// How many events there are in one place, and their size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub events: usize,
    pub bytes: u64,
}

#[derive(Default)]
struct Loads {
    held: Load,
    parked: Load,
}

impl Loads {
    fn of(&mut self, entry: &Entry) -> (&mut Load, u64) {
        match entry.held() {
            Some(held) => (&mut self.held, held.event.bytes() as u64),
            None => (&mut self.parked, entry.ticket.bytes()),
        }
    }

    fn add(&mut self, entry: &Entry) {
        let (load, bytes) = self.of(entry);
        *load = Load { events: load.events + 1, bytes: load.bytes + bytes };
    }

    fn subtract(&mut self, entry: &Entry) {
        let (load, bytes) = self.of(entry);
        *load = Load { events: load.events - 1, bytes: load.bytes - bytes };
    }
}

#[derive(Default)]
pub struct Queues {
    queues: UidMap<Queue>,
    ready: Turns,
    timers: BTreeSet<(Time, Key)>,
    events: UidSet,
    /// The keys that may have a held event.
    holding: UidSet,
    loads: Loads,
}

impl Queues {
    pub fn get(&self, key: Key) -> Option<&Queue> {
        self.queues.get(&key)
    }

    pub fn get_mut(&mut self, key: Key) -> Option<&mut Queue> {
        self.queues.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Key, &Queue)> {
        self.queues.iter().map(|(key, queue)| (*key, queue))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Queue> {
        self.queues.values_mut()
    }

    pub fn holding(&self) -> impl Iterator<Item = (Key, &Queue)> {
        self.holding.iter().filter_map(|key| Some((*key, self.queues.get(key)?)))
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn has_event(&self, uid: Uid) -> bool {
        self.events.contains(&uid)
    }

    pub fn held(&self) -> Load {
        self.loads.held
    }

    pub fn parked(&self) -> Load {
        self.loads.parked
    }

    /// Adds an event at the end of its key's queue. A new queue needs a state from the caller.
    pub fn push(&mut self, key: Key, entry: Entry) -> &mut Queue {
        self.events.insert(entry.ticket.uid);
        self.loads.add(&entry);
        if entry.held().is_some() {
            self.holding.insert(key);
        }
        let queue = self.queues.entry(key).or_insert_with(|| Queue {
            entries: VecDeque::with_capacity(1),
            state: State::Settling,
            head: None,
            failing_since: None,
            timer: None,
        });
        queue.entries.push_back(entry);
        queue
    }

    /// Removes the head of a queue, and the queue too if that was its last event.
    pub fn pop(&mut self, key: Key) {
        self.rewrite(key, 1, |_| None);
    }

    /// Replaces each of the first `count` events of a queue, or removes it.
    pub fn rewrite(&mut self, key: Key, count: usize, mut change: impl FnMut(Entry) -> Option<Entry>) {
        let Some(queue) = self.queues.get_mut(&key) else { return };
        queue.head = None;
        let mut kept = Vec::new();
        for entry in queue.entries.drain(..count.min(queue.entries.len())) {
            let uid = entry.ticket.uid;
            self.loads.subtract(&entry);
            match change(entry) {
                Some(entry) => kept.push(entry),
                None => drop(self.events.remove(&uid)),
            }
        }
        for entry in kept.into_iter().rev() {
            self.loads.add(&entry);
            queue.entries.push_front(entry);
        }
        if queue.entries.is_empty() {
            queue.timer.map(|at| self.timers.remove(&(at, key)));
            self.queues.remove(&key);
            self.holding.remove(&key);
        }
    }

    /// Changes the place of the event at `index` in a queue.
    pub fn relocate(&mut self, key: Key, index: usize, change: impl FnOnce(Place) -> Place) {
        let Some(queue) = self.queues.get_mut(&key) else { return };
        let Some(entry) = queue.entries.get_mut(index) else { return };
        self.loads.subtract(entry);
        entry.place = change(std::mem::replace(&mut entry.place, Place::Parked));
        self.loads.add(entry);
        if queue.held().next().is_none() {
            self.holding.remove(&key);
        }
    }

    /// Changes a key's state, and replaces its timer.
    pub fn set(&mut self, key: Key, state: State, timer: Option<Time>) {
        let Some(queue) = self.queues.get_mut(&key) else { return };
        if let Some(at) = std::mem::replace(&mut queue.timer, timer) {
            self.timers.remove(&(at, key));
        }
        self.timers.extend(timer.map(|at| (at, key)));
        if std::mem::replace(&mut queue.state, state) != State::Ready && state == State::Ready {
            self.ready.push(key, queue.head.as_ref().is_some_and(|head| head.has_failed));
        }
    }

    /// Takes the ready key whose turn it is, and marks it as running.
    pub fn start(&mut self) -> Option<(Key, &Queue)> {
        let key = self.ready.pop()?;
        let queue = self.queues.get_mut(&key)?;
        queue.state = State::Running;
        Some((key, queue))
    }

    pub fn next_timer(&self) -> Option<Time> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// The keys whose timers have run out. The caller gives each a new state.
    pub fn timed_out(&self, now: Time) -> Vec<(Key, State)> {
        let due = self.timers.iter().take_while(|(at, _)| *at <= now);
        due.filter_map(|(_, key)| Some((*key, self.queues.get(key)?.state))).collect()
    }
}
