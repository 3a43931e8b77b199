//! Where keys queue for a rate limit. A limit lets one key through now and then, and more of them
//! for each that it does not turn back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::turns::Turns;
use super::{Key, Time};

/// A limit is asked again after this long at most, since another replica may have ended a rest.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// An open limit lets a key through this often, even while the earlier ones are in flight.
const TRICKLE: Duration = Duration::from_millis(50);

/// Why a key joins a limit's line, which decides where.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joining {
    /// It was let through too soon, and made no call.
    TooEarly {
        has_failed: bool,
    },
    Anew {
        has_failed: bool,
    },
    /// It made a call, and the service said "too fast".
    Refused,
}

struct Limit {
    line: Turns,
    opens: Time,
    /// How many may go at the next opening.
    width: usize,
}

#[derive(Default)]
pub struct Limits(BTreeMap<Arc<str>, Limit>);

impl Limits {
    /// Queues a key at a limit that is shut for `wait`.
    pub fn join(&mut self, key: Key, name: &str, joining: Joining, wait: Duration, now: Time) {
        let opens = now + wait.min(LONGEST_WAIT);
        let limit = self.0.entry(name.into()).or_insert(Limit { line: Turns::default(), opens, width: 1 });
        (limit.opens, limit.width) = (opens, 1);
        match joining {
            Joining::TooEarly { has_failed } => limit.line.push_first(key, has_failed),
            Joining::Anew { has_failed } => limit.line.push(key, has_failed),
            Joining::Refused => limit.line.push_last(key),
        }
    }

    /// Queues a key that has failed behind those that wait at a limit. False if none do.
    pub fn join_if_busy(&mut self, key: Key, name: &str) -> bool {
        self.0.get_mut(name).map(|limit| limit.line.push(key, true)).is_some()
    }

    /// A key that the limit let through has used its turn, so the next may try at once.
    pub fn passed(&mut self, name: &str, has_failed: bool, now: Time) {
        let Some(limit) = self.0.get_mut(name) else { return };
        limit.line.used(has_failed);
        if limit.opens <= now + TRICKLE {
            (limit.opens, limit.width) = (now, limit.width + 1);
        }
    }

    pub fn open_all(&mut self, now: Time) {
        self.0.values_mut().for_each(|limit| limit.opens = now);
    }

    pub fn next_opening(&self) -> Option<Time> {
        self.0.values().map(|limit| limit.opens).min()
    }

    /// The keys whose turn has come, each with the limit that lets it through.
    pub fn release(&mut self, now: Time) -> Vec<(Key, Arc<str>)> {
        let mut released = Vec::new();
        self.0.retain(|name, limit| {
            if limit.opens <= now {
                released.extend((0..limit.width).map_while(|_| limit.line.pop()).map(|key| (key, name.clone())));
                (limit.opens, limit.width) = (now + TRICKLE, 1);
            }
            !limit.line.is_empty()
        });
        released
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Uid;

    use super::*;
    use crate::schedule::time::second;

    const ANEW: Joining = Joining::Anew { has_failed: false };
    const SECOND: Duration = Duration::from_secs(1);

    fn released(limits: &mut Limits, at: u64) -> Vec<u128> {
        limits.release(second(at)).into_iter().map(|(key, _)| key.0).collect()
    }

    #[test]
    fn a_limit_lets_keys_through_in_turn_and_holds_up_no_other_limit() {
        let mut limits = Limits::default();
        (1..=3).for_each(|key| limits.join(Uid(key), "a", ANEW, 2 * SECOND, second(0)));
        limits.join(Uid(9), "b", ANEW, SECOND, second(0));
        assert_eq!(released(&mut limits, 1), [9]);
        assert_eq!(released(&mut limits, 2), [1]);
        limits.join(Uid(1), "a", Joining::TooEarly { has_failed: false }, SECOND, second(2));
        assert_eq!(released(&mut limits, 3), [1]);
        limits.passed("a", false, second(3));
        assert_eq!(released(&mut limits, 3), [2, 3]);
        assert_eq!(limits.next_opening(), None);
    }

    #[test]
    fn a_key_that_the_service_always_refuses_does_not_keep_the_turn() {
        let mut limits = Limits::default();
        (1..=2).for_each(|key| limits.join(Uid(key), "a", ANEW, SECOND, second(0)));
        assert_eq!(released(&mut limits, 1), [1]);
        limits.join(Uid(1), "a", Joining::Refused, SECOND, second(1));
        assert_eq!(released(&mut limits, 2), [2]);
    }
}
