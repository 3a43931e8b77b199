//! What runs next, and where a lane goes when its attempt ends.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Millis, Uid};
use tokio::time::Instant;

use super::Session;
use crate::attempt::{Attempt, Next, Report};
use crate::gates::{Closed, Outage, Pass};
use crate::lanes::{Job, State};

/// A gate asks again after this long at most, since a reload may have raised the limit.
const LONGEST_THROTTLE: Duration = Duration::from_secs(5);

impl Session {
    pub(super) fn enqueue(&mut self, job: Job, now: Instant) {
        let (key, is_held) = (job.ticket.lane, job.held.is_some());
        match self.lanes.push(job) {
            State::Gathering => self.advance(key, now),
            state if state.is_waiting() && is_held => drop(self.to_park.insert(key)),
            _ => {}
        }
    }

    /// Moves a lane on to its head job.
    pub(super) fn advance(&mut self, key: Uid, now: Instant) {
        match self.gathers_until(key, now) {
            Some(due) => self.wait(key, State::Gathering, Some(due)),
            None => self.lanes.set(key, State::Ready, None),
        }
    }

    fn wait(&mut self, key: Uid, state: State, timer: Option<Instant>) {
        self.lanes.set(key, state, timer);
        if self.lanes.get(key).is_some_and(|lane| lane.held().next().is_some()) {
            self.to_park.insert(key);
        }
    }

    pub(super) fn dispatch(&mut self) {
        while self.attempts.len() < self.setting.metered.pipeline.concurrency
            && let Some(lane) = self.lanes.start()
            && let Some(job) = lane.jobs.front()
        {
            let attempt = Attempt {
                setting: self.setting.clone(),
                ticket: job.ticket,
                event: job.held.as_ref().map(|held| held.event.clone()),
                admitted: job.held.as_ref().is_some_and(|held| held.admitted),
                noted: job.noted,
                since: (job.ticket.accepted + lane.paused_for + self.setting.metered.pipeline.gather.delay())
                    .max(self.excused),
                closed: self.gates.closed(lane.pass.as_ref()),
            };
            self.attempts.spawn(attempt.run());
        }
    }

    pub(super) fn on_report(&mut self, report: Report, now: Instant) {
        let key = report.ticket.lane;
        let Some(lane) = self.lanes.get_mut(key) else { return };
        if let Some(job) = lane.jobs.front_mut() {
            job.noted = report.noted;
        }
        if report.lacked_credentials {
            self.excused = Millis::now();
        }
        lane.paused_for += lane.paused_at.take().map_or(Duration::ZERO, |since| now - since);
        lane.paused_at =
            matches!(report.next, Next::Throttle { .. } | Next::Block { patience: None, .. }).then_some(now);
        lane.tried |= matches!(report.next, Next::Sleep { failed: Some(_), .. } | Next::Block { called: true, .. });
        let (pass, tried) = (lane.pass.take(), lane.tried);

        if !self.gates.is_calm() {
            let steps = report.setting.metered.pipeline.steps.iter().take(64).enumerate();
            let worked = steps.filter(|(index, _)| report.worked >> index & 1 == 1);
            worked.filter_map(|(_, step)| step.step.connection()).for_each(|connection| self.reopen(connection));
        }
        let was_stopped_again = match (&pass, &report.next) {
            (Some(Pass::Limit(from)), Next::Throttle { gate, .. }) => **from == **gate,
            (Some(Pass::Probe(_)), next) => !matches!(next, Next::Finish),
            _ => false,
        };
        if let Some(pass) = pass.as_ref().filter(|_| !was_stopped_again) {
            self.gates.got_by(pass, now);
        }

        match report.next {
            Next::Finish => {
                self.lanes.set(key, State::Settling, None);
                self.finished.push(key);
            }
            Next::Sleep { wait, failed } => {
                if let Some((connection, cause)) = failed {
                    self.on_failure(key, Closed { connection, outage: Outage::Failing, cause }, now);
                }
                self.wait(key, State::Sleeping, now.checked_add(wait));
            }
            // A guest hands it to the owner, who queues it.
            Next::Throttle { wait, .. } if self.is_guest() => self.wait(key, State::Sleeping, now.checked_add(wait)),
            Next::Throttle { gate, wait } => {
                // A lane that got some work done goes to the back, so that it cannot keep the gate to itself.
                let pass = pass.filter(|_| report.worked == 0);
                self.gates.throttle(key, &gate, now + wait.min(LONGEST_THROTTLE), pass.as_ref());
                self.wait(key, State::Throttled, None);
            }
            Next::Block { closed, called, patience } => {
                let connection = closed.connection.clone();
                // A call made under the old settings says nothing about the new ones.
                if called && Arc::ptr_eq(&report.setting, &self.setting) {
                    self.close_gate(closed, now);
                }
                if self.gates.is_down(&connection) {
                    self.gates.queue(key, &connection, tried);
                    self.wait(key, State::Blocked, patience.and_then(|patience| now.checked_add(patience)));
                } else {
                    self.lanes.set(key, State::Ready, None);
                }
            }
        }
    }

    /// A connection answered with a failure that may be this key's alone.
    fn on_failure(&mut self, key: Uid, closed: Closed, now: Instant) {
        if self.gates.failed(key, &closed.connection) {
            self.close_gate(closed, now);
        } else if self.gates.is_down(&closed.connection) {
            // It was down for another reason, which has passed.
            self.reopen(&closed.connection);
        }
    }

    fn close_gate(&mut self, closed: Closed, now: Instant) {
        let (pipeline, connection, error) = (self.setting.metered.name(), &*closed.connection, &closed.cause);
        if self.gates.close(closed.clone(), &self.setting.metered.pipeline.retry, now) {
            let what = match closed.outage {
                Outage::Failing => "the connection fails for many keys; its events wait while it is probed",
                Outage::Unreachable => "the connection is down; its events wait while it is probed",
                Outage::Credentials => "the connection is paused for its credentials; its events are kept",
            };
            tracing::warn!(pipeline, connection, %error, "{what}");
        }
    }

    fn reopen(&mut self, connection: &str) {
        if let Some(lanes) = self.gates.worked(connection) {
            tracing::info!(pipeline = self.name(), connection, "the connection answers again");
            lanes.into_iter().for_each(|key| self.lanes.set(key, State::Ready, None));
        }
    }

    /// Ends every wait but a rate limit's, since what caused it may have been mended.
    pub(super) fn wake_all(&mut self) {
        self.gates.reset().into_iter().for_each(|key| self.lanes.set(key, State::Ready, None));
        let now = Instant::now();
        let lanes: Vec<_> = self.lanes.iter().map(|(key, lane)| (key, lane.state)).collect();
        for (key, state) in lanes {
            match state {
                State::Sleeping => self.lanes.set(key, State::Ready, None),
                State::Gathering => self.advance(key, now),
                _ => {}
            }
        }
    }

    pub(super) fn release_due(&mut self, now: Instant) {
        let mut out_of_patience = HashSet::new();
        for (key, state) in self.lanes.due(now) {
            if state == State::Gathering {
                self.lanes.set(key, state, None);
                self.to_gather.push(key);
            } else {
                out_of_patience.extend((state == State::Blocked).then_some(key));
                self.lanes.set(key, State::Ready, None);
            }
        }
        if !out_of_patience.is_empty() {
            self.gates.forget(&out_of_patience);
        }
        for (key, pass) in self.gates.release(&self.setting.metered.pipeline.retry, now) {
            self.lanes.set(key, State::Ready, None);
            if let Some(lane) = self.lanes.get_mut(key) {
                lane.pass = Some(pass);
            }
        }
    }
}
