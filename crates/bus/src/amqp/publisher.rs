//! Publishing in batches, each confirmed whole before the next begins.
//!
//! The broker confirms a message that reached no queue too, having returned it first. lapin pins a
//! return on whichever confirm comes next, so only the confirms of a whole batch tell which of its
//! messages were stored.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use hookspan_connect::amqp::{NOT_FOUND, failed, has_code, refusal};
use hookspan_core::event::CONTENT_TYPE;
use hookspan_core::{BusError, Event, Published};
use lapin::options::BasicPublishOptions;
use lapin::{BasicProperties, Channel};
use tokio::sync::{mpsc, oneshot};

use super::Broker;
use super::link::Link;
use super::stamp::Stamp;
use crate::broker::{PUBLISH_PATIENCE, within};

pub(super) const BATCH: usize = 256;
pub(super) const PERSISTENT: u8 = 2;

pub(super) struct Job {
    pub event: Arc<Event>,
    pub readers: Vec<Arc<str>>,
    /// For an event that has an id.
    pub stamp: Option<Stamp>,
    pub outcome: oneshot::Sender<Result<Published, BusError>>,
}

/// A job's place in its batch, and one of its readers.
type Copy = (usize, Arc<str>);

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Stored,
    Rejected,
    Unrouted,
}

pub(super) struct Publisher {
    broker: Arc<Broker>,
    link: Weak<Link>,
    confirmed: Option<Channel>,
    announcing: Option<Channel>,
    /// The largest message that the broker has taken on this link.
    largest: usize,
}

impl Publisher {
    pub async fn run(broker: Arc<Broker>, mut queue: mpsc::Receiver<Job>) {
        let mut publisher = Self { broker, link: Weak::new(), confirmed: None, announcing: None, largest: 0 };
        let mut jobs = Vec::new();
        while queue.recv_many(&mut jobs, BATCH).await > 0 {
            while !jobs.is_empty() {
                // The broker does not tell its size limit, and closes the channel on a message over
                // it. So one that may be too large goes alone.
                let fitting = jobs.iter().take_while(|job| job.event.envelope().len() <= publisher.largest).count();
                let mut batch: Vec<_> = jobs.drain(..fitting.max(1)).collect();
                batch.retain(|job| !job.outcome.is_closed());
                publisher.publish(batch).await;
            }
        }
    }

    async fn publish(&mut self, jobs: Vec<Job>) {
        let stored = within(PUBLISH_PATIENCE, "RabbitMQ", self.store(&jobs)).await;
        let outcomes = stored.unwrap_or_else(|error| vec![Err(error); jobs.len()]);
        let mut accepted = Vec::new();
        for (job, outcome) in jobs.into_iter().zip(outcomes) {
            if matches!(outcome, Ok(Published::Stored)) {
                self.largest = self.largest.max(job.event.envelope().len());
            }
            accepted.extend(outcome.is_ok().then_some(job.event));
            let _ = job.outcome.send(outcome);
        }
        if !accepted.is_empty()
            && let Err(error) = within(PUBLISH_PATIENCE, "RabbitMQ", self.announce(&accepted)).await
        {
            tracing::debug!(%error, "cannot announce events");
        }
    }

    async fn store(&mut self, jobs: &[Job]) -> Result<Vec<Result<Published, BusError>>, BusError> {
        let link = self.broker.uplink.publishing_link()?;
        if !self.link.ptr_eq(&Arc::downgrade(&link)) {
            (self.link, self.confirmed, self.announcing, self.largest) = (Arc::downgrade(&link), None, None, 0);
        }
        let mut outcomes = vec![Ok(Published::Unrouted); jobs.len()];
        let mut copies: Vec<Copy> = Vec::new();
        for (place, job) in jobs.iter().enumerate() {
            copies.extend(job.readers.iter().map(|reader| (place, reader.clone())));
        }
        for is_retry in [false, true] {
            if copies.is_empty() {
                break;
            }
            let fates = self.send(&link, jobs, &copies).await?;
            for ((place, reader), fate) in std::mem::take(&mut copies).into_iter().zip(fates) {
                let refuse = |why: String| Err(BusError::Unavailable(why));
                match fate {
                    Fate::Stored if outcomes[place].is_ok() => outcomes[place] = Ok(Published::Stored),
                    Fate::Stored => {}
                    Fate::Rejected => {
                        outcomes[place] = refuse(format!("the bus is full: the queue of {reader} takes no more"))
                    }
                    Fate::Unrouted if is_retry => {
                        outcomes[place] = refuse(format!("RabbitMQ has no queue for {reader}"))
                    }
                    Fate::Unrouted => copies.push((place, reader)),
                }
            }
            for reader in copies.iter().map(|(_, reader)| reader.clone()).collect::<BTreeSet<_>>() {
                if !self.broker.restore(&link, &reader).await? {
                    copies.retain(|(_, other)| *other != reader);
                }
            }
        }
        Ok(outcomes)
    }

    async fn send(&mut self, link: &Link, jobs: &[Job], copies: &[Copy]) -> Result<Vec<Fate>, BusError> {
        // A channel is kept only when all its confirms have come.
        let channel = match self.confirmed.take().filter(|channel| channel.status().connected()) {
            Some(channel) => channel,
            None => {
                let channel = link.publishing.create_channel().await.map_err(failed)?;
                channel.confirm_select(Default::default()).await.map_err(failed)?;
                channel
            }
        };
        let (exchange, sending) = (&self.broker.layout.pipelines, &channel);
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let confirms = join_all(copies.iter().map(|(place, reader)| async move {
            let Job { event, stamp, .. } = &jobs[*place];
            let properties = stamp.iter().fold(properties(event), |properties, stamp| stamp.put_in(properties));
            let key = (**reader).into();
            sending.basic_publish(exchange.clone(), key, mandatory, event.envelope(), properties).await?.await
        }))
        .await;

        let errors = || confirms.iter().filter_map(|confirm| confirm.as_ref().err());
        if let Some(error) = errors().find(|error| refusal(error).is_some()).or_else(|| errors().next()) {
            if has_code(error, NOT_FOUND) {
                return Ok(vec![Fate::Unrouted; copies.len()]);
            }
            let limit = refusal(error).and_then(|refusal| size_limit(refusal.get_message().as_str()));
            return Err(match (jobs, limit) {
                ([job], Some(limit)) => BusError::TooLarge {
                    size: job.event.envelope().len(),
                    limit,
                    setting: "RabbitMQ's max_message_size",
                },
                _ => failed(error.clone()),
            });
        }
        self.confirmed = Some(channel);

        let (mut fates, mut returned) = (Vec::new(), HashSet::new());
        for confirm in confirms.into_iter().flatten() {
            fates.push(if confirm.is_ack() { Fate::Stored } else { Fate::Rejected });
            if let Some(message) = confirm.take_message() {
                let id = message.properties.message_id().as_ref().map(ToString::to_string);
                returned.insert((id.unwrap_or_default(), message.routing_key.to_string()));
            }
        }
        for (fate, (place, reader)) in fates.iter_mut().zip(copies).filter(|_| !returned.is_empty()) {
            if returned.contains(&(jobs[*place].event.uid().to_string(), reader.to_string())) {
                *fate = Fate::Unrouted;
            }
        }
        Ok(fates)
    }

    /// Unconfirmed and on a channel of its own, so that another program's queue cannot fail a publish.
    async fn announce(&mut self, events: &[Arc<Event>]) -> Result<(), BusError> {
        let channel = match self.announcing.take().filter(|channel| channel.status().connected()) {
            Some(channel) => channel,
            None => {
                let link = self.broker.uplink.publishing_link()?;
                link.declare_exchanges().await?;
                link.publishing.create_channel().await.map_err(failed)?
            }
        };
        let exchange = &self.broker.layout.events;
        let sent = join_all(events.iter().map(|event| {
            let key = event.attributes().source.as_str().into();
            channel.basic_publish(exchange.clone(), key, Default::default(), event.envelope(), properties(event))
        }));
        sent.await.into_iter().try_for_each(|sent| sent.map(drop)).map_err(failed)?;
        self.announcing = Some(channel);
        Ok(())
    }
}

fn properties(event: &Event) -> BasicProperties {
    BasicProperties::default()
        .with_content_type(CONTENT_TYPE.into())
        .with_delivery_mode(PERSISTENT)
        .with_message_id(event.uid().to_string().into())
}

/// The limit in "message size 9 is larger than configured max size 8".
fn size_limit(refusal: &str) -> Option<usize> {
    refusal.split_once("max size ")?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}
