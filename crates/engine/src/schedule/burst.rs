//! Which events of a key make one burst of a debounce or one digest, and when that falls due. Times
//! count from acceptance, so a restart changes nothing. That holds for a cron too: an event's wait is as
//! long as from its time of acceptance to the next tick, whatever the clock says later.

use std::time::Duration;

use hookspan_core::Millis;

use super::queues::{Entry, Form};
use super::{Rules, Time};
use crate::Gather;

/// The most events that a debounce merges at a time. A longer burst is thinned as it goes.
const ROUND: usize = 1000;

/// The size at which a digest is full, or a burst is thinned.
pub const MOST_BYTES: u64 = 4 << 20;

/// Whether more events can join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closure {
    Open,
    /// The next event came too late for it.
    Passed,
    Full,
}

/// The events at the front of a key's queue that belong together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Burst {
    pub start: Time,
    pub due: Time,
    pub length: usize,
    pub closure: Closure,
    /// The tick of a digest's cron that it waits for, also when it is full.
    pub tick: Option<Millis>,
    bytes: u64,
}

/// How long a burst waits for its next event, how long it lasts at most, and how many it holds.
fn bounds(gather: &Gather) -> Option<(Duration, Duration, usize)> {
    match *gather {
        Gather::None => None,
        Gather::Debounce { wait, max_wait } => Some((wait, max_wait, ROUND)),
        Gather::Digest { every, max, .. } => Some((every, every, max)),
    }
}

impl Rules {
    /// The first tick after an event was accepted, if the digest has a cron.
    fn tick_of(&self, entry: &Entry) -> Option<Millis> {
        let accepted = entry.ticket.accepted;
        self.cron.as_ref().map(|cron| cron.after(accepted).unwrap_or(accepted))
    }

    /// How long a debounce or a digest keeps the event that runs waiting, at most.
    pub(super) fn delay_of(&self, entry: &Entry) -> Duration {
        self.tick_of(entry).map_or(self.gather.delay(), |tick| tick.since(entry.ticket.accepted))
    }
}

impl Burst {
    /// The burst that `entries` begin with, unless the first runs as it is. `start` is when it began,
    /// if its first events are merged already.
    pub fn first<'a>(rules: &Rules, entries: impl Iterator<Item = &'a Entry>, start: Option<Time>) -> Option<Self> {
        let (_, longest, _) = bounds(&rules.gather)?;
        let mut entries = entries.peekable();
        let head = entries.peek().filter(|head| head.form == Form::Mergeable)?;
        let (start, tick) = (start.unwrap_or(head.accepted), rules.tick_of(head));
        let due = tick.map_or(start + longest, |tick| head.accepted + tick.since(head.ticket.accepted));
        let mut burst = Self { start, due, length: 0, closure: Closure::Open, tick, bytes: 0 };
        for entry in entries {
            burst.offer(&rules.gather, entry);
            if burst.closure != Closure::Open {
                break;
            }
        }
        (burst.length > 0).then_some(burst)
    }

    /// Lets the key's next event join, if it can.
    pub fn offer(&mut self, gather: &Gather, entry: &Entry) {
        let Some((quiet, longest, most)) = bounds(gather).filter(|_| self.closure == Closure::Open) else { return };
        let is_late = self.tick.map_or(entry.accepted > self.due, |tick| entry.ticket.accepted >= tick);
        if entry.form == Form::Final || (self.length > 0 && is_late) {
            self.closure = Closure::Passed;
            return;
        }
        if self.tick.is_none() {
            // A moved event may be older than those before it, and must not bring the end forward.
            let due = (entry.accepted.max(self.start) + quiet).min(self.start + longest);
            self.due = if self.length == 0 { due } else { due.max(self.due) };
        }
        self.length += 1;
        self.bytes += entry.ticket.bytes();
        let is_thinnable = self.length > 1 || matches!(gather, Gather::Digest { .. });
        if self.length >= most || (self.bytes >= MOST_BYTES && is_thinnable) {
            self.closure = Closure::Full;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::tests::{parked, rules};
    use crate::schedule::time::second;

    const DEBOUNCE: Gather = Gather::Debounce { wait: Duration::from_secs(5), max_wait: Duration::from_secs(12) };
    const DIGEST: Gather = Gather::Digest { every: Duration::from_secs(60), max: 3, by: None };

    fn burst(gather: &Gather, seconds: &[u64], bytes: u32) -> (usize, u64, Closure) {
        let entries: Vec<_> = seconds.iter().map(|at| parked(0, *at, bytes)).collect();
        let burst = Burst::first(&rules(gather.clone()), entries.iter(), None).unwrap();
        (burst.length, burst.due.since(second(0)).as_secs(), burst.closure)
    }

    #[test]
    fn a_burst_ends_at_a_quiet_gap_or_at_the_longest_wait() {
        assert_eq!(burst(&DEBOUNCE, &[100, 102], 1), (2, 107, Closure::Open));
        assert_eq!(burst(&DEBOUNCE, &[100, 102, 108], 1), (2, 107, Closure::Passed));
        assert_eq!(burst(&DEBOUNCE, &[100, 104, 108, 111, 113], 1), (4, 112, Closure::Passed));
    }

    #[test]
    fn an_older_event_joins_a_burst_and_does_not_shorten_it() {
        assert_eq!(burst(&DEBOUNCE, &[100, 104, 20], 1), (3, 109, Closure::Open));
    }

    #[test]
    fn a_thinned_burst_keeps_its_start() {
        let burst = Burst::first(&rules(DEBOUNCE), [parked(0, 110, 1)].iter(), Some(second(100))).unwrap();
        assert_eq!(burst.due, second(112));
    }

    #[test]
    fn a_digest_ends_after_its_period_or_when_it_is_full_by_count_or_size() {
        assert_eq!(burst(&DIGEST, &[100, 150], 1), (2, 160, Closure::Open));
        assert_eq!(burst(&DIGEST, &[100, 150, 161], 1), (2, 160, Closure::Passed));
        assert_eq!(burst(&DIGEST, &[100, 101, 102, 103], 1), (3, 160, Closure::Full));
        assert_eq!(burst(&DIGEST, &[100, 101, 102], 2 << 20), (2, 160, Closure::Full));
    }
}
