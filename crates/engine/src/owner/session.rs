//! One stretch of running a pipeline, for as long as its role, its subscription and its keys last.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{BoxFuture, OptionFuture};
use hookspan_core::uid::UidSet;
use hookspan_core::{Delivery, StoreError, Subscription};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::adopt::Inbox;
use super::carried::Carried;
use super::clock::Clock;
use super::settle::Settled;
use super::upkeep::Upkeep;
use super::writes::Writes;
use super::{Directions, Phase};
use crate::Error;
use crate::run::Context;
use crate::schedule::{Key, Role, Rules, Schedule, State};

/// Why a session ended in good order. The later ones outrank the earlier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum End {
    /// Another should start at once, and take over the attempts in flight.
    Reopen,
    /// Its attempts have ended, so the events are free to go elsewhere.
    Drained,
    /// The same, and the pipeline is to stop.
    Stopped,
}

pub struct Session<'a> {
    pub(super) context: Arc<Context>,
    pub(super) directions: Directions,
    pub(super) subscription: Arc<dyn Subscription>,
    pub(super) carried: &'a mut Carried,
    pub(super) clock: Clock,
    pub(super) schedule: Schedule,
    pub(super) next_seq: u64,
    /// Deliveries that were read as the session opened, and have yet to be taken.
    pub(super) read_ahead: Vec<Delivery>,
    /// Events that had a progress record when the session began, and were not parked.
    pub(super) noted_on_bus: UidSet,
    /// Keys whose turn has come while an earlier session's attempt still runs for them.
    pub(super) behind_carried: Vec<Key>,
    /// Keys whose head has ended, and that wait for the next settling.
    pub(super) finished: Vec<Key>,
    pub(super) inbox: Inbox,
    pub(super) writes: Writes,
    pub(super) upkeep: Upkeep,
    pub(super) end: Option<Result<End, Error>>,
}

pub fn rules(context: &Context) -> Rules {
    let (pipeline, role) = (&context.setup.pipeline, if context.lease.is_some() { Role::Owner } else { Role::Helper });
    Rules { role, retry: pipeline.retry, gather: pipeline.gather.clone(), cron: context.setup.cron.clone() }
}

impl Session<'_> {
    /// Runs until the directions say to stop, `role_ends` returns, or the subscription fails.
    pub async fn run(
        mut self,
        directions: &mut watch::Receiver<Directions>,
        role_ends: impl Future<Output = ()>,
    ) -> Result<End, Error> {
        let subscription = self.subscription.clone();
        // The session may be waiting for the store when a reload comes, so the screen looks for itself.
        let latest = directions.clone();
        subscription.screen(Some(Box::new(move |events| latest.borrow().setup.screen(events))));
        self.carried.has_unsent_acks = true;
        let mut role_ends = pin!(role_ends);
        let mut has_role = true;
        let mut alarm = pin!(sleep_until(Instant::now()));
        let mut settling: Option<BoxFuture<'static, Settled>> = None;
        loop {
            self.follow_news(directions);
            let mut now = self.clock.now();
            if self.has_writes(now) {
                Box::pin(self.make_writes()).await;
                self.follow_news(directions);
                now = self.clock.now();
            }
            if self.end.is_none() {
                self.dispatch(now);
            }
            if settling.is_none() && !self.finished.is_empty() {
                settling = Some(self.settle());
            }
            if settling.is_none() && self.can_close() {
                return self.close().await;
            }
            let wake = self.next_wake(now).map(|wake| self.clock.instant(wake, now));
            if let Some(wake) = wake.filter(|wake| *wake != alarm.deadline()) {
                alarm.as_mut().reset(wake);
            }
            let wanted = self.wanted().unwrap_or(0);
            if wanted > 0 && !self.read_ahead.is_empty() {
                let deliveries = self.read_ahead.drain(..wanted.min(self.read_ahead.len())).collect();
                self.take(deliveries).await;
                continue;
            }
            tokio::select! {
                biased;
                changed = directions.changed(), if self.end.is_none() => match changed {
                    Ok(()) => self.follow(directions.borrow_and_update().clone()),
                    Err(_) => self.finish(Ok(End::Stopped)),
                },
                () = &mut role_ends, if has_role => {
                    has_role = false;
                    self.finish(Ok(if self.is_owner() { End::Drained } else { End::Reopen }));
                }
                Some(settled) = OptionFuture::from(settling.as_mut()) => {
                    settling = None;
                    self.on_settled(settled);
                }
                () = &mut alarm, if wake.is_some() => self.on_alarm(settling.is_none()),
                Some(first) = self.carried.attempts.join_next() => self.on_reports(first),
                deliveries = async { subscription.next(wanted).await }, if wanted > 0 => match deliveries {
                    Ok(deliveries) => self.take(deliveries).await,
                    Err(error) => self.finish(Err(error.into())),
                },
            }
        }
    }

    pub(super) fn is_owner(&self) -> bool {
        self.context.lease.is_some()
    }

    /// Takes and starts nothing more.
    pub(super) fn finish(&mut self, end: Result<End, Error>) {
        self.subscription.screen(None);
        if matches!(end, Ok(End::Drained | End::Stopped)) {
            self.context.stopping.cancel();
        }
        self.end = Some(match (self.end.take(), end) {
            (Some(Ok(first)), Ok(second)) => Ok(first.max(second)),
            (Some(Err(error)), _) | (_, Err(error)) => Err(error),
            (None, end) => end,
        });
    }

    fn can_close(&self) -> bool {
        self.end.is_some() && (self.carried.attempts.is_empty() || !self.context.stopping.is_cancelled())
    }

    /// Leaves nothing half-way on the bus, so that the next session repeats nothing.
    async fn close(mut self) -> Result<End, Error> {
        for (key, state, head) in self.schedule.heads() {
            match state {
                State::Settling => drop(self.carried.ended.insert(head.ticket.uid, head.ticket)),
                State::Running if !self.behind_carried.contains(&key) => {
                    self.carried.running.insert(head.ticket.uid, key);
                }
                _ => {}
            }
        }
        let end = self.end.take().unwrap_or(Ok(End::Stopped))?;
        let parked = async {
            self.complete_commit().await?;
            // A helper that is to be the owner leaves its events for itself, or another replica would get them.
            if self.is_owner() || end == End::Reopen {
                self.schedule.park_all_soon();
            }
            self.park().await?;
            if self.context.setup.pipeline.is_shared() {
                // Room or none: another replica would get these at once, and run them again.
                let running: Vec<_> = self.carried.running.values().copied().collect();
                let running = running.into_iter().flat_map(|key| self.schedule.begin_parking_front(key, 1)).collect();
                self.park_these(running).await?;
            }
            Ok::<_, StoreError>(())
        };
        let parked = parked.await;
        self.subscription.flush().await?;
        self.carried.has_unsent_acks = parked.is_err();
        parked?;
        Ok(end)
    }

    /// Catches up with directions that changed while the session was waiting for something else.
    fn follow_news(&mut self, directions: &mut watch::Receiver<Directions>) {
        // The engine lets go of a removed pipeline's directions right after the last of them.
        if self.end.is_none() && directions.has_changed().unwrap_or(true) {
            self.follow(directions.borrow_and_update().clone());
        }
    }

    fn follow(&mut self, directions: Directions) {
        let before = std::mem::replace(&mut self.directions, directions.clone());
        let (old, new, now) = (&before.setup, &directions.setup, self.clock.now());
        if directions.phase == Phase::Stop {
            self.finish(Ok(End::Stopped));
        } else if !self.is_owner() && !new.pipeline.is_shared() {
            self.finish(Ok(End::Drained));
        } else if (old.pipeline.is_shared(), old.key_rule) != (new.pipeline.is_shared(), new.key_rule) {
            self.finish(Ok(End::Reopen));
        } else if !Arc::ptr_eq(old, new) {
            self.context = Arc::new(self.context.with_setup(new.clone()));
            self.schedule.edit(rules(&self.context), now);
        }
        if directions.retries != before.retries {
            self.retry_now(now);
        }
        if directions.signals != before.signals && self.is_owner() {
            self.inbox.look_at = Some(now);
        }
        if directions.phase != before.phase {
            self.upkeep.last_taken = now;
        }
    }
}
