//! The queue of each order key. Only the job at the head of a lane runs.
//!
//! In a lane, parked jobs always come before held ones. A new owner loads the parked jobs and then
//! gets the held ones again from the bus, so that keeps the order through a crash.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::uid::{UidMap, UidSet};
use hookspan_core::{Event, Uid};
use tokio::time::Instant;

use crate::gates::Pass;
use crate::records::Ticket;

pub struct Job {
    pub ticket: Ticket,
    /// While it is unacked on the bus.
    pub held: Option<Held>,
    /// Whether it may have a `wait` record. A write that failed may still have happened.
    pub stored: bool,
    /// Whether it may have a progress record.
    pub noted: bool,
}

impl Job {
    pub fn parked(ticket: Ticket) -> Self {
        Self { ticket, held: None, stored: true, noted: true }
    }
}

pub struct Held {
    pub event: Arc<Event>,
    pub tag: u64,
    pub since: Instant,
    pub admitted: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It waits for a free slot.
    Ready,
    Running,
    /// The head has ended, and that is being noted.
    Settling,
    /// It waits for a debounce or a digest to fall due.
    Gathering,
    Sleeping,
    Throttled,
    /// It waits for a connection that is down.
    Blocked,
}

impl State {
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::Gathering | Self::Sleeping | Self::Throttled | Self::Blocked)
    }
}

pub struct Lane {
    pub jobs: VecDeque<Job>,
    pub state: State,
    pub pass: Option<Pass>,
    /// Whether the head has made a call.
    pub tried: bool,
    /// Whether the head has come out of its debounce or digest.
    pub gathered: bool,
    /// How long the lane has been paused for credentials or a rate limit, and since when it is now.
    /// The jobs behind the head waited through those pauses too.
    pub paused_for: Duration,
    pub paused_at: Option<Instant>,
    timer: Option<Instant>,
}

impl Lane {
    /// The held jobs, newest first.
    pub fn held(&self) -> impl Iterator<Item = &Held> {
        self.jobs.iter().rev().map_while(|job| job.held.as_ref())
    }
}

#[derive(Default)]
pub struct Lanes {
    lanes: UidMap<Lane>,
    ready: VecDeque<Uid>,
    timers: BTreeSet<(Instant, Uid)>,
    events: UidSet,
    /// The lanes that have a held job.
    holding: UidSet,
    pub held: usize,
    pub held_bytes: usize,
    pub parked: usize,
}

impl Lanes {
    pub fn get(&self, key: Uid) -> Option<&Lane> {
        self.lanes.get(&key)
    }

    pub fn get_mut(&mut self, key: Uid) -> Option<&mut Lane> {
        self.lanes.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Uid, &Lane)> {
        self.lanes.iter().map(|(key, lane)| (*key, lane))
    }

    pub fn holding(&self) -> impl Iterator<Item = (Uid, &Lane)> {
        self.holding.iter().filter_map(|key| Some((*key, self.lanes.get(key)?)))
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn has_event(&self, uid: Uid) -> bool {
        self.events.contains(&uid)
    }

    /// Adds a job at the end of its lane, and gives the lane's state. A new lane starts as
    /// `Gathering`, and the caller moves it on.
    pub fn push(&mut self, job: Job) -> State {
        let key = job.ticket.lane;
        self.events.insert(job.ticket.uid);
        match &job.held {
            Some(held) => {
                self.held += 1;
                self.held_bytes += held.event.bytes();
                self.holding.insert(key);
            }
            None => self.parked += 1,
        }
        let lane = self.lanes.entry(key).or_insert_with(|| Lane {
            jobs: VecDeque::with_capacity(1),
            state: State::Gathering,
            pass: None,
            tried: false,
            gathered: false,
            paused_for: Duration::ZERO,
            paused_at: None,
            timer: None,
        });
        lane.jobs.push_back(job);
        lane.state
    }

    /// Removes the head of a lane, and the lane too if that was its last job.
    pub fn pop(&mut self, key: Uid) -> Option<Job> {
        let lane = self.lanes.get_mut(&key)?;
        let job = lane.jobs.pop_front()?;
        (lane.tried, lane.gathered) = (false, false);
        self.events.remove(&job.ticket.uid);
        match &job.held {
            Some(held) => {
                self.held -= 1;
                self.held_bytes -= held.event.bytes();
            }
            None => self.parked -= 1,
        }
        if lane.jobs.is_empty() {
            lane.timer.map(|at| self.timers.remove(&(at, key)));
            self.lanes.remove(&key);
            self.holding.remove(&key);
        }
        Some(job)
    }

    /// Notes that the held jobs of a lane are in the store now, and adds their tags to `tags`.
    pub fn park(&mut self, key: Uid, tags: &mut Vec<u64>) {
        self.holding.remove(&key);
        let jobs = self.lanes.get_mut(&key).into_iter().flat_map(|lane| lane.jobs.iter_mut().rev());
        for held in jobs.map_while(|job| job.held.take()) {
            self.held -= 1;
            self.held_bytes -= held.event.bytes();
            self.parked += 1;
            tags.push(held.tag);
        }
    }

    /// Changes a lane's state, and replaces its timer.
    pub fn set(&mut self, key: Uid, state: State, timer: Option<Instant>) {
        let Some(lane) = self.lanes.get_mut(&key) else { return };
        if let Some(at) = std::mem::replace(&mut lane.timer, timer) {
            self.timers.remove(&(at, key));
        }
        self.timers.extend(timer.map(|at| (at, key)));
        if std::mem::replace(&mut lane.state, state) != State::Ready && state == State::Ready {
            self.ready.push_back(key);
        }
    }

    /// Takes the lane that has been ready longest, and marks it as running.
    pub fn start(&mut self) -> Option<&Lane> {
        let lane = self.lanes.get_mut(&self.ready.pop_front()?)?;
        lane.state = State::Running;
        Some(lane)
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// The lanes whose timers have run out. The caller gives each a new state.
    pub fn due(&self, now: Instant) -> Vec<(Uid, State)> {
        let due = self.timers.iter().take_while(|(at, _)| *at <= now);
        due.filter_map(|(_, key)| Some((*key, self.lanes.get(key)?.state))).collect()
    }
}
