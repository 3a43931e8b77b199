//! Where a key goes when an attempt ends.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, Cause};

use super::limits::Joining;
use super::{Key, Outage, Past, Patience, Role, Schedule, State, Time, Trouble, Wait};

/// Each "too fast" rests the whole connection. So a key that gets more than this many in a row also
/// stays away for a while by itself, and the connection has time for the others.
const REFUSALS_FORGIVEN: u32 = 2;
const STAY_AWAY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(10));

/// How an attempt ended.
#[derive(Debug)]
pub struct Ending {
    pub next: Next,
    pub past: Past,
    pub patience: Patience,
    /// Whether a call succeeded.
    pub got_on: bool,
}

/// What the event needs next.
#[derive(Debug)]
pub enum Next {
    /// Nothing: it is delivered.
    Delivered,
    /// Nothing: it is dead, filtered or gone.
    Discarded,
    /// Another attempt after `wait`. If a call has just failed, its connection may be down.
    Backoff { wait: Duration, failed: Option<(Arc<str>, Cause)> },
    /// Another attempt after `wait`, since the state store failed it.
    Store { wait: Duration },
    /// Its turn at a rate limit. It was `refused` if it made a call.
    Limit { name: String, wait: Duration, refused: bool },
    /// A connection, but no longer than `patience`. It was `called` if this attempt found it down.
    Connection { outage: Outage, called: bool, patience: Option<Duration> },
}

impl Next {
    pub fn is_end(&self) -> bool {
        matches!(self, Self::Delivered | Self::Discarded)
    }
}

impl Schedule {
    /// Whether no connection is down or has lately failed.
    pub fn is_calm(&self) -> bool {
        self.outages.is_calm()
    }

    /// A call on this connection succeeded. True if it was down until now.
    pub fn connection_works(&mut self, connection: &str, now: Time) -> bool {
        let keys = self.outages.end(connection);
        keys.iter().flatten().for_each(|key| self.try_again(*key, now));
        keys.is_some()
    }

    /// Moves a key on after an attempt, and gives the outage that this has newly shown, if any.
    pub fn ended(&mut self, key: Key, ending: Ending, now: Time) -> Option<Outage> {
        let Ending { next, past, patience, got_on } = ending;
        let had_failed = self.has_failed(key);
        let queue = self.queues.get_mut(key)?;
        queue.entries.front_mut()?.past = past;
        let passed_limit = queue.head.as_mut().and_then(|head| head.passed_limit.take());
        // A probe that a rate limit stopped short of its call is still a probe.
        let is_yet_to_call = matches!(next, Next::Limit { refused: false, .. });
        let probed = queue.head.as_mut().and_then(|head| head.probes.take_if(|_| !is_yet_to_call));

        let is_pause = match &next {
            Next::Connection { outage, .. } => outage.trouble == Trouble::Credentials,
            next => matches!(next, Next::Limit { .. } | Next::Store { .. }),
        };
        if is_pause || matches!(next, Next::Delivered) {
            queue.failing_since = None;
        } else if !next.is_end() {
            queue.failing_since.get_or_insert(now - patience.spent.unwrap_or_default());
        }
        if !next.is_end() {
            let head = queue.head_mut();
            head.wait(patience, !is_pause, now);
            head.has_failed &= !got_on;
            head.has_failed |= matches!(next, Next::Backoff { .. } | Next::Connection { called: true, .. });
            if got_on || !matches!(next, Next::Limit { .. }) {
                head.refusals = 0;
            }
        }

        let is_turned_back =
            matches!((&next, &passed_limit), (Next::Limit { name, .. }, Some(from)) if *name == **from);
        if let Some(limit) = passed_limit.filter(|_| !is_turned_back || got_on) {
            self.limits.passed(&limit, had_failed, now);
        }
        if let Some(connection) = probed.filter(|_| next.is_end()) {
            self.outages.probe_was_void(&connection, now);
        }

        match next {
            Next::Delivered | Next::Discarded => self.queues.set(key, State::Settling, None),
            Next::Store { wait } => self.wait(key, Wait::Store, Some(now + wait)),
            Next::Backoff { wait, failed } => {
                self.wait(key, Wait::Backoff, Some(now + wait));
                return failed.and_then(|(connection, cause)| self.count_failure(key, connection, cause, now));
            }
            // One that got some work done goes to the back, so that it cannot keep the limit to itself.
            Next::Limit { name, wait, refused: false } if is_turned_back && !got_on => {
                self.wait_for_limit(key, &name, Joining::TooEarly { has_failed: self.has_failed(key) }, wait, now);
            }
            Next::Limit { name, wait, refused } => {
                let joining =
                    if refused { Joining::Refused } else { Joining::Anew { has_failed: self.has_failed(key) } };
                self.wait_for_limit(key, &name, joining, wait, now);
            }
            Next::Connection { outage, called, patience } => {
                let is_news = called && self.outages.begin(outage.clone(), &self.rules.retry, now);
                self.wait_for_connection(key, &outage.connection, patience.map(|patience| now + patience));
                return is_news.then_some(outage);
            }
        }
        None
    }

    /// Ends a key's wait. One that has failed does not get round the line at its rate limit, where
    /// it would take the slot of a healthy key.
    pub(super) fn try_again(&mut self, key: Key, now: Time) {
        let head = self.queues.get_mut(key).and_then(|queue| queue.head.as_mut()).filter(|head| head.has_failed);
        match head.filter(|head| head.last_limit.as_ref().is_some_and(|limit| self.limits.join_if_busy(key, limit))) {
            Some(head) => {
                head.pause(now);
                self.queues.set(key, State::Waiting(Wait::Limit), None);
            }
            None => self.queues.set(key, State::Ready, None),
        }
    }

    fn has_failed(&self, key: Key) -> bool {
        self.queues.get(key).and_then(|queue| queue.head.as_ref()).is_some_and(|head| head.has_failed)
    }

    fn wait(&mut self, key: Key, wait: Wait, timer: Option<Time>) {
        self.queues.set(key, State::Waiting(wait), timer);
        self.park_soon(key);
    }

    fn wait_for_limit(&mut self, key: Key, name: &str, joining: Joining, wait: Duration, now: Time) {
        let Some(head) = self.queues.get_mut(key).map(|queue| queue.head_mut()) else { return };
        head.last_limit = Some(name.into());
        head.refusals += u32::from(joining == Joining::Refused);
        if joining == Joining::Refused && head.refusals > REFUSALS_FORGIVEN {
            let away = STAY_AWAY.after(head.refusals - REFUSALS_FORGIVEN);
            self.wait(key, Wait::Backoff, Some(now + wait + away));
        } else if self.rules.role == Role::Helper {
            // The owner gets it, and queues it.
            self.wait(key, Wait::Backoff, Some(now + wait));
        } else {
            self.limits.join(key, name, joining, wait, now);
            self.wait(key, Wait::Limit, None);
        }
    }

    fn wait_for_connection(&mut self, key: Key, connection: &str, timer: Option<Time>) {
        if !self.outages.is_down(connection) {
            return self.queues.set(key, State::Ready, None);
        }
        self.outages.join(key, connection, self.has_failed(key));
        self.wait(key, Wait::Outage, timer);
    }

    /// A connection answered with a failure that may be this key's alone.
    fn count_failure(&mut self, key: Key, connection: Arc<str>, cause: Cause, now: Time) -> Option<Outage> {
        if self.outages.failed(key, &connection) {
            let outage = Outage { connection, trouble: Trouble::Failing, cause };
            return self.outages.begin(outage.clone(), &self.rules.retry, now).then_some(outage);
        }
        if self.outages.is_down(&connection) {
            // It was down for another reason, which has passed.
            self.connection_works(&connection, now);
        }
        None
    }
}
