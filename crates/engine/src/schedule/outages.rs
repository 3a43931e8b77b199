//! Connections that are down. Keys queue for them, and go through as probes until one succeeds.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::uid::UidSet;
use hookspan_core::{Backoff, Cause};

use super::{Key, Time};
use crate::Retry;

/// A connection is down once this many keys fail with no success between them.
const FAILING_KEYS: usize = 10;

/// The longest time between probes, unless the pipeline's first delay is longer.
const LONGEST_PROBE_WAIT: Duration = Duration::from_secs(10);

/// Failing keys may be all that is wrong. So the keys that have not been tried go in waves, this far
/// apart and each this many times the last, which finds one healthy key among thousands in seconds.
const WAVE_WAIT: Duration = Duration::from_secs(1);
const WAVE_GROWTH: usize = 3;

/// Of this many keys that have failed, one goes in each probe, so each is tried every five minutes.
const TRIED_FOR_A_PROBE: usize = 30;

/// With this many untried keys to probe with, there is no reason to read on.
const ENOUGH_UNTRIED: usize = 64;

/// While a connection cannot be used at all, this many events are parked. The rest stay on the bus.
const ENOUGH_PARKED: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// It answers, and fails for many keys.
    Failing,
    Unreachable,
    Credentials,
}

/// A connection that only a probe may call.
#[derive(Clone, Debug)]
pub struct Outage {
    pub connection: Arc<str>,
    pub trouble: Trouble,
    pub cause: Cause,
}

struct Down {
    outage: Outage,
    since: Time,
    untried: VecDeque<Key>,
    tried: VecDeque<Key>,
    /// The untried keys that have gone as a single probe. One that got "too fast" has not failed, but has had its turn.
    probed: UidSet,
    probes: u32,
    next_probe: Time,
    next_wave: Time,
    wave: usize,
}

impl Down {
    fn has_waves(&self) -> bool {
        self.outage.trouble == Trouble::Failing
    }

    fn probe_at(&self) -> Option<Time> {
        (!self.tried.is_empty() || (!self.has_waves() && !self.untried.is_empty())).then_some(self.next_probe)
    }

    fn wave_at(&self) -> Option<Time> {
        (self.has_waves() && !self.untried.is_empty()).then_some(self.next_wave)
    }

    /// The newest keys go first, since they are the likeliest to differ from those that fail.
    fn take_wave(&mut self, retry: &Retry, now: Time) -> Vec<Key> {
        let keys: Vec<_> = (0..self.wave).map_while(|_| self.untried.pop_back()).collect();
        self.wave = if self.untried.is_empty() { keys.len() } else { self.wave.saturating_mul(WAVE_GROWTH) };
        self.next_wave = now + WAVE_WAIT.min(retry.max_delay.max(retry.delay));
        keys
    }

    fn take_probes(&mut self, retry: &Retry, now: Time) -> Vec<Key> {
        self.probes += 1;
        self.next_probe = now + probe_wait(retry, self.probes);
        if self.has_waves() {
            return self.tried.drain(..(self.tried.len() / TRIED_FOR_A_PROBE).max(1)).collect();
        }
        let is_turn_of_untried = self.probes.is_multiple_of(2) || self.tried.is_empty();
        let untried = if is_turn_of_untried { self.untried.pop_back() } else { None };
        self.probed.extend(untried);
        untried.or_else(|| self.tried.pop_front()).into_iter().collect()
    }

    fn into_keys(self) -> impl Iterator<Item = Key> {
        self.untried.into_iter().chain(self.tried)
    }
}

fn probe_wait(retry: &Retry, probes: u32) -> Duration {
    Backoff::new(retry.delay, retry.max_delay.min(LONGEST_PROBE_WAIT.max(retry.delay))).after(probes)
}

#[derive(Default)]
pub struct Outages {
    down: BTreeMap<Arc<str>, Down>,
    /// The keys that have failed on each connection since it last worked.
    failing: BTreeMap<Arc<str>, UidSet>,
}

impl Outages {
    pub fn all(&self) -> impl Iterator<Item = &Outage> {
        self.down.values().map(|down| &down.outage)
    }

    /// When each outage began whose time counts towards giving up.
    pub fn failing_since(&self) -> impl Iterator<Item = (Arc<str>, Time)> {
        let counted = self.down.values().filter(|down| down.outage.trouble != Trouble::Credentials);
        counted.map(|down| (down.outage.connection.clone(), down.since))
    }

    pub fn is_calm(&self) -> bool {
        self.down.is_empty() && self.failing.is_empty()
    }

    pub fn is_down(&self, connection: &str) -> bool {
        self.down.contains_key(connection)
    }

    /// The outage for which further events should stay on the bus.
    pub fn holding_back(&self, parked: usize) -> Option<&Outage> {
        let holds_back = |down: &&Down| match down.has_waves() {
            true => down.untried.len() >= ENOUGH_UNTRIED.max(down.wave),
            // With no key left to probe it, only a new event can show the connection to be back.
            false => parked >= ENOUGH_PARKED && down.probe_at().is_some(),
        };
        self.down.values().find(holds_back).map(|down| &down.outage)
    }

    /// Marks a connection as down. True if that is news.
    pub fn begin(&mut self, outage: Outage, retry: &Retry, now: Time) -> bool {
        if let Some(down) = self.down.get_mut(&outage.connection) {
            let before = std::mem::replace(&mut down.outage, outage).trouble;
            if before == Trouble::Credentials {
                down.since = now;
            }
            return before != down.outage.trouble;
        }
        let first = probe_wait(retry, 1);
        let down = Down {
            outage,
            since: now,
            untried: VecDeque::new(),
            tried: VecDeque::new(),
            probed: UidSet::default(),
            probes: 1,
            next_probe: now + first,
            next_wave: now + first.min(WAVE_WAIT),
            wave: 1,
        };
        self.down.insert(down.outage.connection.clone(), down);
        true
    }

    /// Queues a key for a connection that is down.
    pub fn join(&mut self, key: Key, connection: &str, has_failed: bool) {
        if let Some(down) = self.down.get_mut(connection) {
            if has_failed || down.probed.contains(&key) { &mut down.tried } else { &mut down.untried }.push_back(key);
        }
    }

    /// Counts a retryable failure. True if so many keys have failed that the connection is down.
    pub fn failed(&mut self, key: Key, connection: &Arc<str>) -> bool {
        let keys = self.failing.entry(connection.clone()).or_default();
        if keys.len() < FAILING_KEYS {
            keys.insert(key);
        }
        keys.len() == FAILING_KEYS
    }

    /// A probe ended without showing the connection to be up or down, so the next may go at once.
    pub fn probe_was_void(&mut self, connection: &str, now: Time) {
        if let Some(down) = self.down.get_mut(connection) {
            (down.next_probe, down.next_wave) = (now, now);
        }
    }

    /// A call succeeded. If the connection was down, its keys go free.
    pub fn end(&mut self, connection: &str) -> Option<Vec<Key>> {
        self.failing.remove(connection);
        self.down.remove(connection).map(|down| down.into_keys().collect())
    }

    /// Forgets every outage, and frees the keys that waited for one.
    pub fn end_all(&mut self) -> Vec<Key> {
        self.failing.clear();
        std::mem::take(&mut self.down).into_values().flat_map(Down::into_keys).collect()
    }

    /// Forgets keys that have left by another way.
    pub fn forget(&mut self, keys: &UidSet) {
        for down in self.down.values_mut() {
            down.untried.retain(|key| !keys.contains(key));
            down.tried.retain(|key| !keys.contains(key));
        }
    }

    pub fn next_probe(&self) -> Option<Time> {
        self.down.values().flat_map(|down| [down.probe_at(), down.wave_at()]).flatten().min()
    }

    /// The keys that go as probes now, each with its connection.
    pub fn release(&mut self, retry: &Retry, now: Time) -> Vec<(Key, Arc<str>)> {
        let mut released = Vec::new();
        for (connection, down) in &mut self.down {
            let mut keys = Vec::new();
            if down.wave_at().is_some_and(|at| at <= now) {
                keys.extend(down.take_wave(retry, now));
            }
            if down.probe_at().is_some_and(|at| at <= now) {
                keys.extend(down.take_probes(retry, now));
            }
            released.extend(keys.into_iter().map(|key| (key, connection.clone())));
        }
        released
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Uid;

    use super::*;
    use crate::schedule::time::second;

    fn down(trouble: Trouble) -> Outages {
        let mut outages = Outages::default();
        let outage = Outage { connection: "sink".into(), trouble, cause: Cause::new("down") };
        assert!(outages.begin(outage, &Retry::default(), second(0)));
        outages
    }

    fn released(outages: &mut Outages, at: u64) -> Vec<u128> {
        outages.release(&Retry::default(), second(at)).into_iter().map(|(key, _)| key.0).collect()
    }

    #[test]
    fn one_failing_key_is_no_outage_and_a_success_starts_the_count_again() {
        let (mut outages, sink) = (Outages::default(), Arc::from("sink"));
        assert!((0..100).all(|_| !outages.failed(Uid(0), &sink)));
        assert!((1..9).all(|key| !outages.failed(Uid(key), &sink)));
        outages.end("sink");
        assert!((0..9).all(|key| !outages.failed(Uid(key), &sink)));
        assert!(outages.failed(Uid(9), &sink));
    }

    #[test]
    fn an_unreachable_connection_is_probed_by_one_key_at_a_time() {
        let mut outages = down(Trouble::Unreachable);
        outages.join(Uid(1), "sink", true);
        (2..=3).for_each(|key| outages.join(Uid(key), "sink", false));
        assert!(released(&mut outages, 0).is_empty());
        assert_eq!(released(&mut outages, 1), [3]);
        assert_eq!(released(&mut outages, 3), [1]);
        assert_eq!(outages.end("sink"), Some(vec![Uid(2)]));
        assert!(outages.is_calm());
    }

    #[test]
    fn a_probe_that_comes_back_without_failing_does_not_keep_the_turn() {
        let mut outages = down(Trouble::Unreachable);
        (1..=2).for_each(|key| outages.join(Uid(key), "sink", false));
        let mut probes = Vec::new();
        for at in [10, 20, 30] {
            probes.extend(released(&mut outages, at));
            outages.join(Uid(probes[probes.len() - 1]), "sink", false);
        }
        assert_eq!(probes, [2, 2, 1]);
    }

    #[test]
    fn each_of_ten_thousand_untried_keys_is_tried_within_ten_seconds() {
        let mut outages = down(Trouble::Failing);
        (0..10_000).for_each(|key| outages.join(Uid(key), "sink", false));
        let waves: Vec<_> = (1..=10).map(|at| released(&mut outages, at).len()).collect();
        assert_eq!(waves[..3], [1, 3, 9]);
        assert_eq!(waves.iter().sum::<usize>(), 10_000);
    }

    #[test]
    fn each_key_that_has_failed_is_tried_again_within_five_minutes() {
        let mut outages = down(Trouble::Failing);
        (0..3000).for_each(|key| outages.join(Uid(key), "sink", true));
        let mut tried = UidSet::default();
        for at in 1..=300 {
            for key in released(&mut outages, at) {
                tried.insert(Uid(key));
                outages.join(Uid(key), "sink", true);
            }
        }
        assert_eq!(tried.len(), 3000);
    }

    #[test]
    fn the_backlog_stays_on_the_bus_while_a_connection_is_unreachable() {
        let mut outages = down(Trouble::Unreachable);
        assert!(outages.holding_back(50_000).is_none(), "nothing waits for it");
        outages.join(Uid(1), "sink", true);
        assert!(outages.holding_back(10).is_none() && outages.holding_back(ENOUGH_PARKED).is_some());
    }
}
