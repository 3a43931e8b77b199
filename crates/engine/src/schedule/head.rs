//! What is remembered between the attempts at the head of a queue: its turns, and how long it has
//! failed. It outranks the event's progress record, whose times are times of day.

use std::sync::Arc;
use std::time::Duration;

use super::Time;

/// How an event stands with `give_up_after` and `Retry-After`. An attempt is given it, and gives it back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Patience {
    /// How much of `give_up_after` is gone. None if only the progress record can tell.
    pub spent: Option<Duration>,
    /// What is left of a `Retry-After`. None if only the progress record can tell.
    pub asked_wait: Option<Duration>,
}

#[derive(Default)]
pub struct Head {
    /// The limit that let it through for this attempt.
    pub passed_limit: Option<Arc<str>>,
    /// The limit that it last waited for.
    pub last_limit: Option<Arc<str>>,
    /// The connection that is down, and that it may call.
    pub probes: Option<Arc<str>>,
    /// Whether a call has failed for it, with none succeeding since.
    pub has_failed: bool,
    /// How often in a row the service has told it "too fast".
    pub refusals: u32,
    /// The number of the last "retry now" that found it waiting.
    pub retry_now: u64,
    spent: Option<Duration>,
    /// While its wait counts towards giving up.
    spending_since: Option<Time>,
    not_before: Option<Time>,
}

impl Head {
    pub fn patience(&self, now: Time) -> Patience {
        let waited = self.spending_since.map_or(Duration::ZERO, |since| now.since(since));
        Patience {
            spent: self.spent.map(|spent| spent.saturating_add(waited)),
            asked_wait: self.not_before.map(|until| until.since(now)),
        }
    }

    /// Takes what an attempt gave back. The wait that follows is spent too, if it `counts`.
    pub fn wait(&mut self, patience: Patience, counts: bool, now: Time) {
        self.spent = patience.spent;
        self.spending_since = counts.then_some(now);
        self.not_before = patience.asked_wait.map(|wait| now + wait);
    }

    /// The rest of its wait does not count.
    pub fn pause(&mut self, now: Time) {
        self.wait(self.patience(now), false, now);
    }

    pub fn retry_now(&mut self, number: u64, now: Time) {
        (self.retry_now, self.not_before, self.refusals) = (number, Some(now), 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::time::second;

    fn patience(spent: u64, asked_wait: u64) -> Patience {
        Patience { spent: Some(Duration::from_secs(spent)), asked_wait: Some(Duration::from_secs(asked_wait)) }
    }

    #[test]
    fn a_backoff_counts_towards_giving_up_and_a_pause_does_not() {
        let mut head = Head::default();
        head.wait(patience(1, 0), true, second(10));
        assert_eq!(head.patience(second(15)), patience(6, 0));
        head.wait(patience(6, 0), false, second(15));
        assert_eq!(head.patience(second(900)), patience(6, 0));
    }

    #[test]
    fn retry_now_ends_the_wait_that_a_service_asked_for() {
        let mut head = Head::default();
        head.wait(patience(0, 100), false, second(0));
        assert_eq!(head.patience(second(40)), patience(0, 60));
        head.retry_now(1, second(40));
        assert_eq!(head.patience(second(40)), patience(0, 0));
    }
}
