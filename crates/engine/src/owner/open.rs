//! Starting a session from what is parked. That comes before anything on the bus.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::bus::WINDOW;
use hookspan_core::uid::UidSet;
use hookspan_core::{BusError, Delivery, StoreError, Subscription};

use super::Directions;
use super::adopt::Inbox;
use super::carried::Carried;
use super::clock::Clock;
use super::session::{Session, rules};
use super::take::WINDOW_BYTES;
use super::upkeep::Upkeep;
use super::writes::Writes;
use crate::Error;
use crate::manage::dropped;
use crate::records::{Kind, Ticket, Waiting};
use crate::run::Context;
use crate::schedule::{Entry, Form, Key, Past, Place, Schedule};
use crate::storage::{self, BATCH};

/// How long a bus is given to deliver again what was left unacked.
const REDELIVERY: Duration = Duration::from_millis(200);

/// How many parked events are read to tell the size of all.
const SAMPLE: usize = 256;

impl<'a> Session<'a> {
    pub async fn open(
        context: Context,
        directions: Directions,
        subscription: Arc<dyn Subscription>,
        carried: &'a mut Carried,
    ) -> Result<Self, Error> {
        while let Some(report) = carried.attempts.try_join_next() {
            report.into_iter().for_each(|report| carried.absorb(report));
        }
        let (store, name) = (&*context.store, context.name());
        let (mut tickets, mut noted) = (Vec::new(), UidSet::default());
        if context.lease.is_some() {
            tickets = storage::take_stock(store, name).await?.tickets;
            carried.found_parked.extend(dropped::recall(store, name).await?);
            noted = storage::uids_of(&store.keys(&Kind::Progress.prefix(name)).await?);
        }
        let keys = survey(&context, &mut tickets).await?;

        carried.found_parked.extend(tickets.iter().map(|ticket| ticket.uid));
        let read_ahead = match tickets.is_empty() {
            true => Vec::new(),
            false => ack_those_parked(&*subscription, &carried.found_parked).await?,
        };

        let clock = Clock::start();
        let time = clock.read();
        let mut schedule = Schedule::new(rules(&context), time.now);
        for (ticket, key) in tickets.iter().copied().zip(keys) {
            // A second record of an event has its turn after the next look at the store.
            if !schedule.has_event(ticket.uid) {
                let has_run = carried.has_run(ticket.uid) || carried.unsaved.contains_key(&ticket.uid);
                let entry = Entry {
                    ticket,
                    accepted: time.when(ticket.accepted),
                    place: Place::Parked,
                    form: if ticket.sealed || has_run { Form::Final } else { Form::Mergeable },
                    past: if noted.remove(&ticket.uid) || has_run { Past::Noted } else { Past::Blank },
                };
                schedule.push(key, entry, time.now);
            }
        }
        let mut writes = Writes::default();
        writes.ended.extend(tickets.iter().filter(|ticket| carried.ended.get(&ticket.uid) == Some(ticket)));
        let session = Self {
            inbox: Inbox::new(context.lease.is_some(), time.now),
            context: Arc::new(context),
            directions,
            subscription,
            carried,
            clock,
            schedule,
            next_seq: tickets.last().map_or(0, |last| last.seq + 1),
            read_ahead,
            noted_on_bus: noted,
            behind_carried: Vec::new(),
            finished: Vec::new(),
            writes,
            upkeep: Upkeep::new(time.now),
            end: None,
        };
        session.report_standing();
        Ok(session)
    }
}

/// The last owner may have died before the bus had the acks of what it parked. Once such an event
/// has run, nothing would tell its second delivery from a first. So before anything runs, this reads
/// all that the bus delivers again, acks those, and gives the rest.
async fn ack_those_parked(subscription: &dyn Subscription, parked: &UidSet) -> Result<Vec<Delivery>, BusError> {
    let (mut rest, mut read, mut bytes) = (Vec::new(), 0, 0);
    while read < WINDOW
        && bytes < WINDOW_BYTES
        && let Ok(deliveries) = tokio::time::timeout(REDELIVERY, subscription.next(WINDOW - read)).await
    {
        let deliveries = deliveries?;
        read = if deliveries.iter().all(|delivery| delivery.redelivered) { read + deliveries.len() } else { WINDOW };
        for delivery in deliveries {
            if parked.contains(&delivery.event.uid()) {
                subscription.ack(&[delivery.tag]);
            } else {
                bytes += delivery.event.envelope().len() as u64;
                rest.push(delivery);
            }
        }
    }
    subscription.flush().await?;
    Ok(rest)
}

/// Gives the parked events their sizes, and says which key each has by the pipeline as it is now.
///
/// Where events are merged, both must be exact, so all are read. Elsewhere they keep their keys, and those
/// outside a sample are taken to be of its mean size.
async fn survey(context: &Context, tickets: &mut [Ticket]) -> Result<Vec<Key>, StoreError> {
    let (pipeline, mut keys) = (&context.setup.pipeline, Vec::from_iter(tickets.iter().map(|ticket| ticket.key)));
    let stride = if pipeline.merges() { 1 } else { tickets.len().div_ceil(SAMPLE).max(1) };
    let sample: Vec<_> = (0..tickets.len()).step_by(stride).collect();
    let (mut unread, mut bytes) = (&sample[..], 0);
    while !unread.is_empty() {
        let records: Vec<_> = unread.iter().take(BATCH).map(|index| tickets[*index].record(context.name())).collect();
        let found = storage::read_some::<Waiting>(&*context.store, &records).await?;
        let (read, rest) = unread.split_at(found.len());
        for (&index, found) in read.iter().zip(found) {
            let Some(waiting) = found.record() else { continue };
            tickets[index] = tickets[index].of_size(waiting.bytes());
            bytes += waiting.bytes();
            let key = if pipeline.merges() { context.setup.key_of(&waiting.event).await } else { None };
            // Events that were in order, and now have no key, may as well stay in order.
            keys[index] = key.filter(|key| *key != tickets[index].uid).unwrap_or(keys[index]);
        }
        unread = rest;
    }
    for ticket in tickets.iter_mut().filter(|ticket| ticket.bytes() == 0) {
        *ticket = ticket.of_size(bytes / sample.len());
    }
    Ok(keys)
}
