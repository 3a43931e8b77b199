//! One stretch of running a pipeline, for as long as its lease and its subscription last.
//!
//! A session is a single task that owns the lanes, so none of them needs a lock. Attempts run as
//! tasks of their own. Only the session parks, adopts and settles, which keeps the store and the
//! bus in step with the lanes.
//!
//! A session with no lease is a *guest*: a replica that helps with a pipeline that has no order.
//! It makes first attempts, and hands what must wait to the owner.

mod adopt;
mod alarm;
mod gather;
mod park;
mod schedule;
mod settle;

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use hookspan_core::bus::WINDOW;
use hookspan_core::uid::UidSet;
use hookspan_core::{Delivery, Millis, Subscription, Uid};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::Error;
use crate::attempt::Report;
use crate::gates::Gates;
use crate::lanes::{Held, Job, Lanes};
use crate::pipeline::Refusal;
use crate::records::{self, Ticket};
use crate::steps::Setting;
use crate::supervisor::{Directions, Phase};

/// The most memory that a session's events take, give or take one batch.
const WINDOW_BYTES: usize = 8 << 20;

/// Why a session ended in good order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Stopped,
    /// Start another: the role, or the kind of subscription, must change, or a request waits.
    Again,
}

pub struct Session {
    setting: Arc<Setting>,
    directions: Directions,
    subscription: Arc<dyn Subscription>,
    lanes: Lanes,
    gates: Gates,
    attempts: JoinSet<Report>,
    next_seq: u64,
    /// The events that were parked when the session began. The bus may deliver them again.
    inherited: UidSet,
    /// Lanes whose head has ended, and that wait for the next settling.
    finished: Vec<Uid>,
    /// Lanes whose held jobs should be parked now.
    to_park: UidSet,
    /// Lanes whose debounce or digest has fallen due.
    to_gather: Vec<Uid>,
    inbox: VecDeque<String>,
    /// When to look at the bells and the inbox.
    look: Option<Instant>,
    /// After a failure of the store, nothing is parked or adopted before this.
    store_rests: Option<Instant>,
    /// When a pause for credentials last ended. Events that stayed on the bus waited through it too.
    excused: Millis,
    /// For a guest: how many events wait at the owner.
    waiting_elsewhere: usize,
    tick: Option<Instant>,
    reported: Instant,
    last_delivery: Instant,
    end: Option<Result<End, Error>>,
}

impl Session {
    /// Loads the waiting keys. They come before anything on the bus.
    pub async fn open(
        setting: Setting,
        directions: Directions,
        subscription: Arc<dyn Subscription>,
    ) -> Result<Self, Error> {
        let keys = match setting.lease {
            Some(_) => setting.store.keys(&records::prefix("wait", setting.metered.name())).await?,
            None => Vec::new(),
        };
        let now = Instant::now();
        let mut session = Self {
            look: setting.lease.is_some().then_some(now),
            setting: Arc::new(setting),
            directions,
            subscription,
            lanes: Lanes::default(),
            gates: Gates::default(),
            attempts: JoinSet::new(),
            next_seq: 0,
            inherited: UidSet::default(),
            finished: Vec::new(),
            to_park: UidSet::default(),
            to_gather: Vec::new(),
            inbox: VecDeque::new(),
            store_rests: None,
            excused: Millis(0),
            waiting_elsewhere: 0,
            tick: None,
            reported: now,
            last_delivery: now,
            end: None,
        };
        for ticket in keys.iter().filter_map(|key| Ticket::parse(key)) {
            session.next_seq = ticket.seq + 1;
            session.inherited.insert(ticket.uid);
            session.enqueue(Job::parked(ticket), now);
        }
        Ok(session)
    }

    /// Runs until the directions say to stop, `step_down` returns, or the subscription fails. It
    /// then lets the attempts in flight finish. Dropping it stops them at once.
    pub async fn run(
        mut self,
        directions: &mut watch::Receiver<Directions>,
        step_down: impl Future<Output = ()>,
    ) -> Result<End, Error> {
        let subscription = self.subscription.clone();
        // The session may be waiting for the store when a reload comes, so the screen looks for itself.
        let latest = directions.clone();
        subscription.screen(Some(Box::new(move |events| latest.borrow().metered.screen(events))));
        let mut step_down = pin!(step_down);
        let mut alarm = pin!(sleep_until(Instant::now()));
        let mut settling: Option<BoxFuture<'static, settle::Settled>> = None;
        loop {
            if self.has_store_work() {
                Box::pin(self.use_store()).await;
            }
            if settling.is_none() && !self.finished.is_empty() {
                settling = Some(self.settle());
            }
            if self.end.is_none() {
                self.dispatch();
            } else if self.attempts.is_empty() && settling.is_none() {
                return self.close().await;
            }
            let wake = self.next_wake();
            if let Some(wake) = wake.filter(|wake| *wake != alarm.deadline()) {
                alarm.as_mut().reset(wake);
            }
            let (room, is_running) = (self.room(), self.end.is_none());
            tokio::select! {
                biased;
                () = &mut alarm, if wake.is_some() => self.on_alarm(settling.is_none()),
                changed = directions.changed(), if is_running => match changed {
                    Ok(()) => self.follow(directions.borrow_and_update().clone()),
                    Err(_) => self.finish(Ok(End::Stopped)),
                },
                () = &mut step_down, if is_running => self.finish(Ok(End::Again)),
                Some(settled) = OptionFuture::from(settling.as_mut()) => {
                    settling = None;
                    self.on_settled(settled);
                }
                Some(first) = self.attempts.join_next() => {
                    let (mut next, now) = (Some(first), Instant::now());
                    while let Some(report) = next {
                        self.on_report(report.map_err(|error| Error::Refused(error.to_string()))?, now);
                        next = self.attempts.try_join_next();
                    }
                }
                deliveries = async { subscription.next(room).await }, if room > 0 => match deliveries {
                    Ok(deliveries) => self.take(deliveries),
                    Err(error) => self.finish(Err(error.into())),
                },
            }
        }
    }

    fn name(&self) -> &str {
        self.setting.metered.name()
    }

    fn is_guest(&self) -> bool {
        self.setting.lease.is_none()
    }

    fn finish(&mut self, end: Result<End, Error>) {
        if self.end.as_ref().is_none_or(|first| first.is_ok() && end.is_err()) {
            self.end = Some(end);
        }
        self.subscription.screen(None);
        self.setting.stopping.cancel();
    }

    /// Leaves nothing half-way on the bus, so that the next owner repeats nothing.
    async fn close(mut self) -> Result<End, Error> {
        let end = self.end.take().unwrap_or(Ok(End::Stopped))?;
        if !self.is_guest() {
            self.to_park.extend(self.lanes.holding().map(|(key, _)| key));
            self.park().await?;
        }
        self.subscription.flush().await?;
        Ok(end)
    }

    fn follow(&mut self, directions: Directions) {
        let before = std::mem::replace(&mut self.directions, directions.clone());
        if directions.phase == Phase::Stop {
            self.finish(Ok(End::Stopped));
        } else if directions.metered.pipeline.is_shared() != before.metered.pipeline.is_shared() {
            self.finish(Ok(End::Again));
        } else if !Arc::ptr_eq(&directions.metered, &before.metered) {
            self.setting = Arc::new(Setting { metered: directions.metered, ..Setting::clone(&self.setting) });
            self.wake_all();
        } else if directions.wakes != before.wakes {
            self.wake_all();
        }
        if directions.rings != before.rings && !self.is_guest() {
            self.look = Some(Instant::now());
        }
        if directions.phase != before.phase {
            self.last_delivery = Instant::now();
        }
    }

    fn is_full(&self) -> bool {
        self.lanes.held >= WINDOW || self.lanes.held_bytes >= WINDOW_BYTES
    }

    /// How many deliveries to ask the bus for.
    fn room(&self) -> usize {
        let waiting = self.lanes.parked + self.waiting_elsewhere;
        // What is in the inbox may be older than what is on the bus, so the first look comes first.
        let is_adopting = !self.inbox.is_empty() || self.look.is_some_and(|at| at <= self.last_delivery);
        if self.end.is_some() || self.is_full() || is_adopting || self.gates.holds_back(waiting) {
            return 0;
        }
        (WINDOW - self.lanes.held).min(self.setting.metered.pipeline.max_waiting.saturating_sub(waiting))
    }

    fn ticket(&mut self, lane: Uid, event: &hookspan_core::Event, sealed: bool) -> Ticket {
        self.next_seq += 1;
        Ticket { seq: self.next_seq - 1, lane, uid: event.uid(), accepted: event.accepted(), sealed }
    }

    /// Filters deliveries, and puts the rest in their lanes.
    fn take(&mut self, deliveries: Vec<Delivery>) {
        let (metered, now) = (self.setting.metered.clone(), Instant::now());
        let (mut ended, mut by_type, mut by_when) = (Vec::new(), Vec::new(), Vec::new());
        self.last_delivery = now;
        for Delivery { event, tag, redelivered } in deliveries {
            // The last owner parked it, and died before the bus had the ack.
            if self.inherited.contains(&event.uid()) || self.lanes.has_event(event.uid()) {
                ended.push(tag);
                continue;
            }
            let lane = match metered.pipeline.admit(&event) {
                Ok(lane) => Some(lane),
                // The attempt makes the dead letter, and looks for steps that have run already.
                Err(Refusal::Broken { .. }) => None,
                Err(refusal) => {
                    ended.push(tag);
                    if matches!(refusal, Refusal::Type) { &mut by_type } else { &mut by_when }.push(event);
                    continue;
                }
            };
            let ticket = self.ticket(lane.unwrap_or(event.uid()), &event, lane.is_none());
            let held = Some(Held { event, tag, since: now, admitted: lane.is_some() });
            self.enqueue(Job { ticket, held, stored: false, noted: redelivered }, now);
        }
        metered.skipped(&by_type, &Refusal::Type);
        metered.skipped(&by_when, &Refusal::When);
        if !ended.is_empty() {
            self.subscription.ack(&ended);
        }
    }

    fn has_store_work(&self) -> bool {
        let has_work = !self.to_park.is_empty()
            || !self.to_gather.is_empty()
            || self.can_adopt()
            || self.look.is_some_and(|at| at <= Instant::now());
        has_work && self.store_rests.is_none() && self.end.is_none()
    }

    /// Does the writes that change the lanes. If the store fails, events stay as they are, held or
    /// parked, and the others go on.
    async fn use_store(&mut self) {
        let work = async {
            self.park().await?;
            self.gather().await?;
            self.answer_bells().await?;
            self.adopt().await
        };
        if let Err(error) = work.await {
            tracing::warn!(pipeline = self.name(), %error, "cannot set events aside; trying again");
            self.store_rests = Some(Instant::now() + Duration::from_secs(1));
        }
    }
}
