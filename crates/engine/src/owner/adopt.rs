//! Taking in what others left for this pipeline: signals, replays, moved events and a helper's retries.

use std::collections::VecDeque;
use std::time::Duration;

use hookspan_core::StoreError;
use hookspan_core::uid::UidSet;

use super::session::{End, Session};
use super::writes::{Change, REST};
use crate::records::{self, Kind, Signal, Ticket, Waiting};
use crate::schedule::{Entry, Form, Past, Place, Time};
use crate::storage::{self, BATCH, Found};

/// A writer can die before it signals, and an owner that has lost its lease can still finish a write.
const LOOK_ANYWAY: Duration = Duration::from_secs(120);

/// How long it takes to settle a key, about.
const A_MOMENT: Duration = Duration::from_millis(5);

pub struct Inbox {
    /// When to look at the signals and the inbox.
    pub look_at: Option<Time>,
    /// For a helper: how many events wait at the owner.
    pub at_owner: usize,
    /// The records still to adopt. None before the owner's first look.
    keys: Option<VecDeque<String>>,
    /// The "retry now" that they were listed with.
    retry_now: Option<u64>,
    /// When to compare the schedule with the store.
    audit_at: Time,
}

impl Inbox {
    pub fn new(is_owner: bool, now: Time) -> Self {
        let (look_at, keys) = if is_owner { (Some(now), None) } else { (None, Some(VecDeque::new())) };
        Self { look_at, at_owner: 0, keys, retry_now: None, audit_at: now + LOOK_ANYWAY }
    }

    pub fn has_looked(&self) -> bool {
        self.keys.is_some()
    }

    /// Whether it may hold events, which may be older than those on the bus.
    pub fn comes_first(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| !keys.is_empty())
    }
}

/// What one batch of the inbox adds to the schedule.
pub struct Adoption {
    read: usize,
    arrivals: Vec<(Ticket, Form)>,
}

impl Session<'_> {
    pub(super) async fn look_for_signals(&mut self) -> Result<(), StoreError> {
        let (context, now) = (self.context.clone(), self.clock.now());
        let (name, store) = (context.name(), &context.store);
        if self.inbox.look_at.is_none_or(|at| at > now) {
            return Ok(());
        }
        if !self.is_owner() {
            let waiting = store.count(&Kind::Wait.prefix(name)).await? + store.count(&Kind::Inbox.prefix(name)).await?;
            (self.inbox.at_owner, self.inbox.look_at) = (waiting as usize, None);
            return Ok(());
        }
        let mut signals = store.keys(&Kind::Signal.prefix(name)).await?;
        let has = |signals: &[String], signal: Signal| signals.contains(&signal.key(name));
        if has(&signals, Signal::Request) || has(&signals, Signal::Dropped) {
            self.finish(Ok(if has(&signals, Signal::Request) { End::Drained } else { End::Reopen }));
            // That one is for the next session.
            signals.retain(|signal| *signal != Signal::RetryNow.key(name));
        } else if has(&signals, Signal::RetryNow) {
            self.inbox.retry_now = Some(self.retry_now(now));
        }
        // They are deleted before the inbox is read, so that one sent from here on is heard again.
        if !signals.is_empty() {
            self.write(signals.iter().map(records::delete).collect()).await?;
        }
        if self.writes.is_committing() {
            // The store is between two states, so the look is not over.
            return Ok(());
        }
        let keys = store.keys(&Kind::Inbox.prefix(name)).await?;
        if now >= self.inbox.audit_at {
            let parked = store.keys(&Kind::Wait.prefix(name)).await?;
            if parked.iter().filter_map(|key| Ticket::parse(key)).any(|ticket| !self.schedule.has_event(ticket.uid)) {
                self.finish(Ok(End::Reopen));
            }
            self.inbox.audit_at = now + LOOK_ANYWAY;
        }
        self.inbox.retry_now.take_if(|_| keys.is_empty());
        (self.inbox.keys, self.inbox.look_at) = (Some(keys.into()), Some(self.inbox.audit_at));
        Ok(())
    }

    pub(super) fn can_adopt(&self) -> bool {
        let has_keys = self.inbox.keys.as_ref().is_some_and(|keys| !keys.is_empty());
        has_keys && self.places().is_ok() && self.writes.adopt_after.is_none() && self.end.is_none()
    }

    /// Moves one batch from the inbox to the queues.
    pub(super) async fn adopt(&mut self) -> Result<(), StoreError> {
        if !self.can_adopt() {
            return Ok(());
        }
        let context = self.context.clone();
        let (name, store) = (context.name(), &*context.store);
        let keys: Vec<_> = self.inbox.keys.iter().flatten().take(BATCH).cloned().collect();
        let found = storage::read_some::<Waiting>(store, &keys).await?;
        let mut adoption = Adoption { read: found.len(), arrivals: Vec::new() };
        let (mut writes, mut adopted, mut admitted) = (Vec::new(), UidSet::default(), Vec::new());
        for (key, found) in keys.into_iter().zip(found) {
            match found {
                Found::Record(waiting) => admitted.push((key, context.setup.key_of(&waiting.event).await, waiting)),
                Found::Nothing => {}
                Found::Refused(error) => {
                    tracing::error!(pipeline = name, %error, "an event cannot be read, and stays in the inbox");
                }
                Found::Damaged(error) => {
                    let dead = context.dead_key(records::uid_of(&key).unwrap_or(hookspan_core::Uid(0))).await?;
                    self.write(storage::move_unread(store, &key, dead).await?).await?;
                    storage::report_damage(&error, "it is kept among the dead letters");
                }
            }
        }

        // These events go behind the held ones of their keys, which must then be parked too.
        let queues: Vec<_> = admitted.iter().filter_map(|(_, queue, _)| *queue).collect();
        queues.iter().for_each(|queue| self.schedule.park_soon(*queue));
        self.park().await?;
        if queues.iter().any(|queue| self.schedule.is_holding(*queue)) {
            let wait = if self.writes.no_room_until.is_some() { REST } else { A_MOMENT };
            self.writes.adopt_after = Some(self.clock.now() + wait);
            return Ok(());
        }

        for (key, queue, mut waiting) in admitted {
            let uid = waiting.event.uid();
            let is_here = self.schedule.has_event(uid) || !adopted.insert(uid);
            if waiting.sealed && (is_here || self.carried.running.contains_key(&uid)) {
                // A dead letter can be replayed before its first run has been settled.
                self.inbox.look_at = Some(self.clock.now() + REST);
                continue;
            }
            writes.extend(waiting.from.replace(key.clone()).map(records::delete));
            if !is_here {
                if let Some(progress) = waiting.progress.take() {
                    writes.push(records::put(Kind::Progress.key(name, uid), &progress)?);
                }
                let ticket =
                    self.ticket(queue.unwrap_or(uid), &waiting.event, waiting.bytes()).sealed_if(waiting.sealed);
                writes.push(records::put(ticket.record(name), &waiting)?);
                adoption
                    .arrivals
                    .push((ticket, if ticket.sealed || queue.is_none() { Form::Final } else { Form::Mergeable }));
            }
            writes.push(records::delete(key));
        }
        self.commit(writes, Change::Adoption(adoption)).await
    }

    pub(super) fn adopted(&mut self, Adoption { read, arrivals }: Adoption) {
        let time = self.clock.read();
        for (ticket, form) in arrivals {
            if ticket.sealed {
                self.carried.ended.remove(&ticket.uid);
                self.carried.unsaved.remove(&ticket.uid);
            }
            let entry =
                Entry { ticket, accepted: time.when(ticket.accepted), place: Place::Parked, form, past: Past::Noted };
            self.schedule.push(ticket.key, entry, time.now);
            if let Some(number) = self.inbox.retry_now {
                self.schedule.retry_key_now(ticket.key, number, time.now);
            }
        }
        self.inbox.keys.iter_mut().for_each(|keys| drop(keys.drain(..read)));
        if !self.inbox.comes_first() {
            self.inbox.retry_now = None;
        }
    }
}
