//! Where lanes queue when trying them all would be pointless: at a rate limit, or for a connection
//! that is down. A gate lets one lane through now and then, and opens when that lane gets on.
//!
//! There is no I/O and no clock here: the session says what happened and when.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, Cause, Uid};
use tokio::time::Instant;

use crate::Retry;

/// A connection is down once this many keys fail with no success between them.
const FAILING_KEYS: usize = 10;

/// The longest time between probes, unless the pipeline's first delay is longer.
const LONGEST_PROBE_WAIT: Duration = Duration::from_secs(10);

/// Failing keys may be all that is wrong, so a key that has not been tried waits no longer than this.
const UNTRIED_PROBE_WAIT: Duration = Duration::from_secs(1);

/// With this many untried keys to probe with, there is no reason to read on.
const ENOUGH_UNTRIED: usize = 64;

/// While a connection cannot be used at all, this many events are parked. The rest stay on the bus.
const ENOUGH_PARKED: usize = 1000;

/// An open rate-limit gate lets a lane through this often, even while the earlier ones are in flight.
const TRICKLE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    /// It answers, and fails for many keys.
    Failing,
    Unreachable,
    Credentials,
}

/// A connection that must not be called.
#[derive(Clone, Debug)]
pub struct Closed {
    pub connection: Arc<str>,
    pub outage: Outage,
    pub cause: Cause,
}

/// The gate that let a lane through.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pass {
    Limit(Arc<str>),
    Probe(Arc<str>),
}

struct Limit {
    lanes: VecDeque<Uid>,
    opens: Instant,
    /// How many may go at the next opening.
    width: usize,
}

struct Down {
    closed: Closed,
    untried: Vec<Uid>,
    tried: VecDeque<Uid>,
    probes: u32,
    probed: Instant,
    wait: Duration,
}

impl Down {
    fn next_probe(&self) -> Option<Instant> {
        let is_hopeful = self.closed.outage == Outage::Failing && !self.untried.is_empty();
        let wait = if is_hopeful { self.wait.min(UNTRIED_PROBE_WAIT) } else { self.wait };
        (!self.untried.is_empty() || !self.tried.is_empty()).then(|| self.probed + wait)
    }
}

#[derive(Default)]
pub struct Gates {
    limits: HashMap<Arc<str>, Limit>,
    down: HashMap<Arc<str>, Down>,
    failing: HashMap<Arc<str>, HashSet<Uid>>,
}

fn probe_wait(retry: &Retry, probes: u32) -> Duration {
    Backoff::new(retry.delay, retry.max_delay.min(LONGEST_PROBE_WAIT.max(retry.delay))).after(probes)
}

impl Gates {
    /// The connections that a lane with this pass must not call.
    pub fn closed(&self, pass: Option<&Pass>) -> Vec<Closed> {
        let is_probed = |name| matches!(pass, Some(Pass::Probe(probed)) if probed == name);
        self.down.iter().filter(|(name, _)| !is_probed(*name)).map(|(_, down)| down.closed.clone()).collect()
    }

    pub fn is_calm(&self) -> bool {
        self.down.is_empty() && self.failing.is_empty()
    }

    pub fn is_down(&self, connection: &str) -> bool {
        self.down.contains_key(connection)
    }

    /// Whether further events should stay on the bus.
    pub fn holds_back(&self, parked: usize) -> bool {
        self.down.values().any(|down| match down.closed.outage {
            Outage::Failing => down.untried.len() >= ENOUGH_UNTRIED,
            // With no lane left to probe it, only a new event can show the connection to be back.
            Outage::Unreachable | Outage::Credentials => parked >= ENOUGH_PARKED && down.next_probe().is_some(),
        })
    }

    /// Queues a lane at a rate limit. One that the same gate let through keeps its place.
    pub fn throttle(&mut self, lane: Uid, gate: &str, opens: Instant, pass: Option<&Pass>) {
        let limit = self.limits.entry(gate.into()).or_insert(Limit { lanes: VecDeque::new(), opens, width: 1 });
        (limit.opens, limit.width) = (opens, 1);
        match pass {
            Some(Pass::Limit(from)) if **from == *gate => limit.lanes.push_front(lane),
            _ => limit.lanes.push_back(lane),
        }
    }

    /// A lane that a gate let through ended its attempt without that gate stopping it, or showing
    /// the connection to be up or down. So the next may try at once.
    pub fn got_by(&mut self, pass: &Pass, now: Instant) {
        match pass {
            Pass::Limit(gate) => {
                if let Some(limit) = self.limits.get_mut(gate).filter(|limit| limit.opens <= now + TRICKLE) {
                    (limit.opens, limit.width) = (now, limit.width + 1);
                }
            }
            Pass::Probe(connection) => {
                if let Some(down) = self.down.get_mut(connection) {
                    down.wait = Duration::ZERO;
                }
            }
        }
    }

    /// Marks a connection as down. True if that is news.
    pub fn close(&mut self, closed: Closed, retry: &Retry, now: Instant) -> bool {
        if let Some(down) = self.down.get_mut(&closed.connection) {
            return std::mem::replace(&mut down.closed, closed.clone()).outage != closed.outage;
        }
        let wait = probe_wait(retry, 1);
        let down = Down { closed, untried: Vec::new(), tried: VecDeque::new(), probes: 1, probed: now, wait };
        self.down.insert(down.closed.connection.clone(), down);
        true
    }

    /// Queues a lane for a connection that is down.
    pub fn queue(&mut self, lane: Uid, connection: &str, tried: bool) {
        match self.down.get_mut(connection) {
            Some(down) if tried => down.tried.push_back(lane),
            Some(down) => down.untried.push(lane),
            None => {}
        }
    }

    /// Counts a retryable failure. True if so many keys have failed that the connection is down.
    pub fn failed(&mut self, lane: Uid, connection: &Arc<str>) -> bool {
        let lanes = self.failing.entry(connection.clone()).or_default();
        if lanes.len() < FAILING_KEYS {
            lanes.insert(lane);
        }
        lanes.len() == FAILING_KEYS
    }

    /// A call succeeded. If the connection was down, its lanes go free.
    pub fn worked(&mut self, connection: &str) -> Option<Vec<Uid>> {
        self.failing.remove(connection);
        self.down.remove(connection).map(|down| down.tried.into_iter().chain(down.untried).collect())
    }

    /// Forgets every outage, and frees the lanes that waited for one.
    pub fn reset(&mut self) -> Vec<Uid> {
        self.failing.clear();
        self.down.drain().flat_map(|(_, down)| down.tried.into_iter().chain(down.untried)).collect()
    }

    /// Takes lanes that left by another way out of the queues for connections.
    pub fn forget(&mut self, lanes: &HashSet<Uid>) {
        for down in self.down.values_mut() {
            down.untried.retain(|lane| !lanes.contains(lane));
            down.tried.retain(|lane| !lanes.contains(lane));
        }
    }

    pub fn next_opening(&self) -> Option<Instant> {
        self.limits.values().map(|limit| limit.opens).chain(self.down.values().filter_map(Down::next_probe)).min()
    }

    /// The lanes whose turn has come.
    pub fn release(&mut self, retry: &Retry, now: Instant) -> Vec<(Uid, Pass)> {
        let mut released = Vec::new();
        self.limits.retain(|gate, limit| {
            if limit.opens <= now {
                let count = limit.width.min(limit.lanes.len());
                released.extend(limit.lanes.drain(..count).map(|lane| (lane, Pass::Limit(gate.clone()))));
                (limit.opens, limit.width) = (now + TRICKLE, 1);
            }
            !limit.lanes.is_empty()
        });
        for (connection, down) in &mut self.down {
            if down.next_probe().is_some_and(|due| due <= now) {
                // The newest untried key is the likeliest to differ from those that fail. But a service
                // may also fail every first try, so the two kinds take turns.
                let is_untrieds_turn = down.probes % 2 == 1 || down.tried.is_empty();
                let lane = down.untried.pop_if(|_| is_untrieds_turn).or_else(|| down.tried.pop_front());
                released.extend(lane.map(|lane| (lane, Pass::Probe(connection.clone()))));
                down.probes += 1;
                (down.probed, down.wait) = (now, probe_wait(retry, down.probes));
            }
        }
        released
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn released(gates: &mut Gates, now: Instant) -> Vec<u128> {
        gates.release(&Retry::default(), now).into_iter().map(|(lane, _)| lane.0).collect()
    }

    fn closed(outage: Outage) -> Closed {
        Closed { connection: "sink".into(), outage, cause: Cause::new("down") }
    }

    #[test]
    fn a_rate_limit_lets_lanes_through_in_turn_and_holds_up_no_other_gate() {
        let (mut gates, now) = (Gates::default(), Instant::now());
        (1..=3).for_each(|lane| gates.throttle(Uid(lane), "a", now + 2 * SECOND, None));
        gates.throttle(Uid(9), "b", now + SECOND, None);
        assert_eq!(released(&mut gates, now + SECOND), [9]);
        assert_eq!(released(&mut gates, now + 2 * SECOND), [1]);
        gates.throttle(Uid(1), "a", now + 3 * SECOND, Some(&Pass::Limit("a".into())));
        assert_eq!(released(&mut gates, now + 3 * SECOND), [1]);
        gates.got_by(&Pass::Limit("a".into()), now + 3 * SECOND);
        assert_eq!(released(&mut gates, now + 3 * SECOND), [2, 3]);
        assert_eq!(gates.next_opening(), None);
    }

    #[test]
    fn one_failing_key_is_no_outage_and_a_success_starts_the_count_again() {
        let (mut gates, sink) = (Gates::default(), Arc::from("sink"));
        assert!((0..100).all(|_| !gates.failed(Uid(0), &sink)));
        assert!((1..9).all(|lane| !gates.failed(Uid(lane), &sink)));
        gates.worked("sink");
        assert!((0..9).all(|lane| !gates.failed(Uid(lane), &sink)));
        assert!(gates.failed(Uid(9), &sink));
    }

    #[test]
    fn an_outage_is_probed_by_one_lane_at_a_time_and_untried_and_tried_lanes_take_turns() {
        let (mut gates, now) = (Gates::default(), Instant::now());
        gates.close(closed(Outage::Failing), &Retry::default(), now);
        gates.queue(Uid(1), "sink", true);
        gates.queue(Uid(2), "sink", false);
        gates.queue(Uid(3), "sink", false);
        assert!(released(&mut gates, now).is_empty());
        assert_eq!(released(&mut gates, now + SECOND), [3]);
        assert_eq!(released(&mut gates, now + 2 * SECOND), [1]);
        assert_eq!(gates.closed(None).len(), 1);
        assert!(gates.closed(Some(&Pass::Probe("sink".into()))).is_empty());
        assert_eq!(gates.worked("sink"), Some(vec![Uid(2)]));
        assert!(gates.is_calm());
    }

    #[test]
    fn the_backlog_stays_on_the_bus_while_a_connection_is_unreachable() {
        let mut gates = Gates::default();
        assert!(!gates.holds_back(50_000));
        gates.close(closed(Outage::Unreachable), &Retry::default(), Instant::now());
        assert!(!gates.holds_back(50_000), "nothing waits for it");
        gates.queue(Uid(1), "sink", true);
        assert!(!gates.holds_back(10) && gates.holds_back(ENOUGH_PARKED));
    }
}
