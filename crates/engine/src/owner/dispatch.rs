//! Starting attempts, and telling the schedule how they ended.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hookspan_core::aside::movable;
use tokio::task::JoinError;

use super::session::Session;
use crate::Error;
use crate::run::{Attempt, Report};
use crate::schedule::{Ending, Next, Time, Trouble};

impl Session<'_> {
    pub(super) fn dispatch(&mut self, now: Time) {
        if !self.inbox.has_looked() {
            // A signal may say to try them now, whatever their records say.
            return;
        }
        while self.carried.attempts.len() < self.context.setup.pipeline.concurrency
            && let Some(turn) = self.schedule.start(now)
        {
            let (key, uid) = (turn.key, turn.ticket.uid);
            if self.carried.blocks(key, uid) {
                self.behind_carried.push(key);
            } else if self.carried.take_ended(&turn.ticket) {
                let ending = Ending { next: Next::Discarded, past: turn.past, patience: turn.patience, got_on: false };
                self.schedule.ended(key, ending, now);
                self.finished.push(key);
            } else {
                let unsaved = self.carried.unsaved.remove(&uid);
                self.carried.attempts.spawn(movable(Attempt { context: self.context.clone(), turn, unsaved }.run()));
            }
        }
    }

    /// Takes this report, and any others that are there.
    pub(super) fn on_reports(&mut self, first: Result<Report, JoinError>) {
        let (mut next, now) = (Some(first), self.clock.now());
        while let Some(report) = next {
            match report {
                Ok(report) if self.carried.running.contains_key(&report.ticket.uid) => {
                    if report.ending.next.is_end() && self.carried.found_parked.contains(&report.ticket.uid) {
                        self.writes.ended.push(report.ticket);
                    }
                    self.carried.absorb(report);
                    self.behind_carried.drain(..).for_each(|key| self.schedule.restart(key));
                }
                Ok(report) => self.on_report(report, now),
                // Nothing says whose attempt it was, so all start afresh once the others have ended.
                Err(error) => {
                    self.context.stopping.cancel();
                    self.finish(Err(Error::Refused(error.to_string())));
                }
            }
            next = self.carried.attempts.try_join_next();
        }
    }

    fn on_report(&mut self, report: Report, now: Time) {
        let Report { context, key, ticket, mut ending, worked, unsaved, trouble } = report;
        let pipeline = context.name();
        self.carried.unsaved.extend(unsaved.map(|notes| (ticket.uid, notes)));
        if let Some(trouble) = trouble {
            self.writes.trouble = Some(trouble);
        }
        if !self.schedule.is_calm() {
            let steps = context.setup.pipeline.steps.iter().take(64).enumerate();
            let steps = steps.filter(|(index, _)| worked >> index & 1 == 1);
            for connection in steps.filter_map(|(_, step)| step.step.connection()) {
                if self.schedule.connection_works(connection, now) {
                    tracing::info!(pipeline, connection, "the connection answers again");
                }
            }
        }
        // A call made under the old settings says nothing about the new ones.
        if !Arc::ptr_eq(&context, &self.context) {
            match &mut ending.next {
                Next::Connection { called, .. } => *called = false,
                Next::Backoff { wait, failed } => (*wait, *failed) = Default::default(),
                _ => {}
            }
        }
        if ending.next.is_end() {
            context.setup.pulse.attempted();
            self.finished.push(key);
        }
        if let Some(outage) = self.schedule.ended(key, ending, now) {
            let what = match outage.trouble {
                Trouble::Failing => "the connection fails for many keys; its events wait while it is probed",
                Trouble::Unreachable => "the connection is down; its events wait while it is probed",
                Trouble::Credentials => "the connection is paused for its credentials; its events are kept",
            };
            tracing::warn!(pipeline, connection = &*outage.connection, error = %outage.cause, "{what}");
        }
    }

    /// Ends every wait, and gives the number of this "retry now". Pipelines share connections, so
    /// the numbers rise across all of them.
    pub(super) fn retry_now(&mut self, now: Time) -> u64 {
        static LAST: AtomicU64 = AtomicU64::new(0);
        let number = LAST.fetch_add(1, Ordering::Relaxed) + 1;
        self.schedule.retry_now(number, now);
        number
    }
}
