//! Taking events off the bus: how many, and into which queues.

use hookspan_core::bus::WINDOW;
use hookspan_core::{Delivery, Event};

use super::session::Session;
use crate::pipeline::Refusal;
use crate::records::Ticket;
use crate::schedule::{Entry, Form, Held, Key, Outage, Past, Place};

/// The most memory that a session's events take, give or take one batch.
pub const WINDOW_BYTES: u64 = 8 << 20;

/// Why further events stay on the bus.
pub enum Backed<'a> {
    Closing,
    /// What is in the inbox may be older than what is on the bus.
    Inbox,
    Memory,
    MaxWaiting,
    MaxWaitingBytes,
    Outage(&'a Outage),
}

impl Session<'_> {
    pub(super) fn is_memory_full(&self) -> bool {
        let held = self.schedule.held();
        held.events >= WINDOW || held.bytes >= WINDOW_BYTES
    }

    /// How many more events may wait in the store.
    pub(super) fn places(&self) -> Result<usize, Backed<'_>> {
        let (parked, most) = (self.schedule.parked(), self.context.setup.pipeline.max_waiting);
        if parked.bytes >= self.directions.max_waiting_bytes {
            return Err(Backed::MaxWaitingBytes);
        }
        Some(most.saturating_sub(parked.events + self.inbox.at_owner))
            .filter(|left| *left > 0)
            .ok_or(Backed::MaxWaiting)
    }

    /// How many deliveries to ask the bus for.
    pub(super) fn wanted(&self) -> Result<usize, Backed<'_>> {
        if self.end.is_some() {
            return Err(Backed::Closing);
        }
        let places = self.places()?;
        if let Some(outage) = self.schedule.holding_back(self.schedule.parked().events + self.inbox.at_owner) {
            Err(Backed::Outage(outage))
        } else if self.inbox.comes_first() {
            Err(Backed::Inbox)
        } else if self.is_memory_full() {
            Err(Backed::Memory)
        } else {
            Ok(places.min(WINDOW - self.schedule.held().events))
        }
    }

    pub(super) fn ticket(&mut self, key: Key, event: &Event, bytes: usize) -> Ticket {
        self.next_seq += 1;
        Ticket::new(self.next_seq - 1, key, event.uid(), event.accepted(), bytes)
    }

    /// Filters deliveries, and puts the rest in their queues.
    pub(super) async fn take(&mut self, deliveries: Vec<Delivery>) {
        let bytes = deliveries.iter().map(|delivery| delivery.event.envelope().len()).sum();
        self.context.setup.clone().admitting(bytes, || self.sort(deliveries)).await;
    }

    fn sort(&mut self, deliveries: Vec<Delivery>) {
        let (setup, time) = (self.context.setup.clone(), self.clock.read());
        let (mut done, mut by_type, mut by_when) = (Vec::new(), Vec::new(), Vec::new());
        self.upkeep.last_taken = time.now;
        setup.pulse.took(deliveries.len());
        for Delivery { event, tag, redelivered } in deliveries {
            let uid = event.uid();
            // It was parked, and the bus did not get the ack.
            if self.carried.found_parked.contains(&uid) || self.schedule.has_event(uid) {
                done.push(tag);
                continue;
            }
            let has_run = self.carried.has_run(uid);
            let has_progress = has_run || self.noted_on_bus.remove(&uid) || self.carried.unsaved.contains_key(&uid);
            let past = if redelivered || has_progress { Past::Noted } else { Past::Admitted };
            let (key, form, past) = match setup.pipeline.admit(&event) {
                Ok(key) => (key, if has_run { Form::Final } else { Form::Mergeable }, past),
                // Its attempt makes the dead letter.
                Err(Refusal::Broken { .. }) => (uid, Form::Final, Past::Noted),
                // An edit does not stop an event half-way, and only its attempt can tell if it has begun.
                // Where replicas share the pipeline, another may have begun it.
                Err(_) if has_progress || (redelivered && setup.pipeline.is_shared()) => {
                    (setup.pipeline.key_of(&event).unwrap_or(uid), Form::Mergeable, past)
                }
                Err(refusal) => {
                    done.push(tag);
                    if matches!(refusal, Refusal::Type) { &mut by_type } else { &mut by_when }.push(event);
                    continue;
                }
            };
            let (ticket, accepted) = (self.ticket(key, &event, event.envelope().len()), time.when(event.accepted()));
            let place = Place::Held(Held { event, tag, since: time.now });
            self.schedule.push(key, Entry { ticket, accepted, place, form, past }, time.now);
        }
        setup.skipped(&by_type, &Refusal::Type);
        setup.skipped(&by_when, &Refusal::When);
        if !done.is_empty() {
            self.subscription.ack(&done);
        }
    }
}
