//! A bus as weak as the weakest real one: it has limited room, loses replies, and delivers again
//! whatever it has no ack for when a link breaks.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_core::{
    Attributes, Bus, BusError, ConsumerInfo, ConsumerSpec, Delivery, Event, Published, Subscription, Uid, pattern,
};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::link::{Link, Server};
use crate::world::millis;

struct Message {
    event: Arc<Event>,
    /// The subscription that has it.
    holder: Option<u64>,
    was_delivered: bool,
}

#[derive(Clone, Default)]
struct Declaration {
    sources: Vec<String>,
    types: Vec<String>,
}

#[derive(Default)]
struct Consumer {
    last: Declaration,
    /// As on a broker, a replica routes by its own declaration too.
    by_replica: BTreeMap<usize, Declaration>,
    messages: BTreeMap<u64, Message>,
    /// The live subscriptions, and whose each is.
    readers: BTreeMap<u64, usize>,
    changed: Arc<Notify>,
}

impl Consumer {
    fn reads(&self, event: &Attributes, replica: usize) -> bool {
        self.by_replica.get(&replica).unwrap_or(&self.last).sources.contains(&event.source)
    }

    fn end_readers(&mut self, is_ended: impl Fn(u64, usize) -> bool) {
        self.readers.retain(|id, replica| !is_ended(*id, *replica));
        for message in self.messages.values_mut() {
            message.holder.take_if(|holder| !self.readers.contains_key(holder));
        }
        self.changed.notify_waiters();
    }
}

/// What the buses of all replicas keep.
#[derive(Default)]
pub struct Broker {
    consumers: BTreeMap<String, Consumer>,
    seen: BTreeSet<Uid>,
    /// Numbers messages and subscriptions.
    last: u64,
    pub max_bytes: Option<u64>,
}

impl Broker {
    /// The consumers that are `left_out` get no copy.
    fn publish(&mut self, event: &Arc<Event>, replica: usize, left_out: &[Arc<str>]) -> Result<Published, BusError> {
        let reads = |consumer: &Consumer| consumer.reads(event.attributes(), replica);
        let messages = self.consumers.values().flat_map(|consumer| consumer.messages.values());
        if event.dedupe_key().is_some_and(|key| self.seen.contains(&key)) {
            return Ok(Published::Duplicate);
        } else if !self.consumers.values().any(reads) {
            return Ok(Published::Unrouted);
        } else if self
            .max_bytes
            .is_some_and(|most| messages.map(|one| one.event.envelope().len() as u64).sum::<u64>() > most)
        {
            return Err(BusError::Unavailable("the bus is full".into()));
        }
        self.seen.extend(event.dedupe_key());
        self.last += 1;
        let gets_it = |name: &str, consumer: &Consumer| reads(consumer) && !left_out.contains(&name.into());
        for (_, consumer) in self.consumers.iter_mut().filter(|(name, consumer)| gets_it(name, consumer)) {
            consumer.messages.insert(self.last, Message { event: event.clone(), holder: None, was_delivered: false });
            consumer.changed.notify_waiters();
        }
        Ok(Published::Stored)
    }

    fn left_out(&self, event: &Attributes, replica: usize) -> Vec<Arc<str>> {
        let has_no_use = |consumer: &Consumer| {
            let mut declarations = consumer.by_replica.get(&replica).into_iter().chain([&consumer.last]);
            consumer.reads(event, replica) && !declarations.any(|one| pattern::takes(&one.types, &event.kind))
        };
        self.consumers
            .iter()
            .filter(|(_, consumer)| has_no_use(consumer))
            .map(|(name, _)| name.as_str().into())
            .collect()
    }

    /// A replica's connection has broken.
    pub fn disconnect(&mut self, replica: usize) {
        self.consumers.values_mut().for_each(|consumer| consumer.end_readers(|_, reader| reader == replica));
    }

    /// A replica's process has ended.
    pub fn bury(&mut self, replica: usize) {
        self.disconnect(replica);
        self.consumers.values_mut().for_each(|consumer| drop(consumer.by_replica.remove(&replica)));
    }

    pub fn events(&self) -> impl Iterator<Item = &Arc<Event>> {
        self.consumers.values().flat_map(|consumer| consumer.messages.values()).map(|message| &message.event)
    }
}

/// The bus as one process sees it.
pub struct SimBus(pub Arc<Link>);

async fn call<T>(link: &Link, effect: impl FnOnce(&mut Broker) -> Result<T, BusError>) -> Result<T, BusError> {
    link.reach(Server::Bus).await.map_err(BusError::Unavailable)?;
    let result = effect(&mut link.world.broker.lock());
    link.reply().await.map_err(BusError::Unavailable)?;
    result
}

#[async_trait]
impl Bus for SimBus {
    async fn publish(&self, event: Arc<Event>) -> Result<Published, BusError> {
        Ok(self.publish_by_type(event).await?.0)
    }

    async fn publish_by_type(&self, event: Arc<Event>) -> Result<(Published, Vec<Arc<str>>), BusError> {
        let world = &self.0.world;
        let publish = |broker: &mut Broker| {
            let left_out = broker.left_out(event.attributes(), self.0.replica);
            let published = broker.publish(&event, self.0.replica, &left_out)?;
            if published == Published::Stored {
                world.note(format_args!("r{} stores {}", self.0.replica, event.attributes().id));
                world.model.lock().stored(&event, world.now());
                self.0.changed();
            }
            Ok((published, left_out))
        };
        call(&self.0, publish).await
    }

    async fn declare(&self, consumer: &ConsumerSpec) -> Result<(), BusError> {
        self.declare_by_type(consumer, &[]).await
    }

    async fn declare_by_type(&self, consumer: &ConsumerSpec, types: &[String]) -> Result<(), BusError> {
        let declare = |broker: &mut Broker| {
            self.0.world.note(format_args!("r{} declares {} on {:?}", self.0.replica, consumer.name, consumer.sources));
            let declared = broker.consumers.entry(consumer.name.clone()).or_default();
            declared.last = Declaration { sources: consumer.sources.clone(), types: types.to_vec() };
            declared.by_replica.insert(self.0.replica, declared.last.clone());
            self.0.changed();
            Ok(())
        };
        call(&self.0, declare).await
    }

    fn forget(&self, consumer: &str) {
        if let Some(consumer) = self.0.world.broker.lock().consumers.get_mut(consumer).filter(|_| !self.0.is_dead()) {
            consumer.by_replica.remove(&self.0.replica);
        }
    }

    async fn remove(&self, consumer: &str) -> Result<(), BusError> {
        let remove = |broker: &mut Broker| {
            self.0.world.note(format_args!("! r{} removes the consumer {consumer}", self.0.replica));
            broker.consumers.remove(consumer).inspect(|removed| removed.changed.notify_waiters());
            self.0.changed();
            Ok(())
        };
        call(&self.0, remove).await
    }

    async fn consumers(&self) -> Result<Vec<ConsumerInfo>, BusError> {
        let info = |(name, consumer): (&String, &Consumer)| ConsumerInfo {
            name: name.clone(),
            backlog: consumer.messages.len() as u64,
        };
        call(&self.0, |broker| Ok(broker.consumers.iter().map(info).collect())).await
    }

    async fn subscribe(&self, name: &str, shared: bool) -> Result<Box<dyn Subscription>, BusError> {
        let subscribe = |broker: &mut Broker| {
            broker.last += 1;
            let consumer = broker.consumers.get_mut(name).ok_or_else(gone)?;
            consumer.end_readers(|_, _| !shared);
            consumer.readers.insert(broker.last, self.0.replica);
            self.0.world.note(format_args!("r{} subscribes to {name}", self.0.replica));
            let (link, changed) = (self.0.clone(), consumer.changed.clone());
            let reader = Reader { link, consumer: name.into(), id: broker.last, changed, acks: Mutex::default() };
            Ok(Box::new(SimSubscription(Arc::new(reader))) as Box<dyn Subscription>)
        };
        call(&self.0, subscribe).await
    }

    fn is_up(&self) -> bool {
        !self.0.is_cut(Server::Bus)
    }

    async fn close(&self) {}
}

fn gone() -> BusError {
    BusError::Unavailable("the subscription is gone".into())
}

struct Reader {
    link: Arc<Link>,
    consumer: String,
    id: u64,
    changed: Arc<Notify>,
    /// Those that have yet to leave the process.
    acks: Mutex<Vec<u64>>,
}

impl Reader {
    fn consumer<'a>(&self, broker: &'a mut Broker) -> Result<&'a mut Consumer, BusError> {
        broker
            .consumers
            .get_mut(&self.consumer)
            .filter(|consumer| consumer.readers.contains_key(&self.id))
            .ok_or_else(gone)
    }

    fn send_acks(&self, broker: &mut Broker) -> Result<(), BusError> {
        let (consumer, acks) = (self.consumer(broker)?, std::mem::take(&mut *self.acks.lock()));
        for message in acks.iter().filter_map(|tag| consumer.messages.remove(tag)) {
            self.link.world.note(format_args!("r{} acks {}", self.link.replica, message.event.attributes().id));
        }
        if !acks.is_empty() {
            self.link.changed();
        }
        Ok(())
    }

    fn take(&self, most: usize) -> Result<Vec<Delivery>, BusError> {
        let mut broker = self.link.world.broker.lock();
        let free = self.consumer(&mut broker)?.messages.iter_mut().filter(|(_, message)| message.holder.is_none());
        let deliver = |(tag, message): (&u64, &mut Message)| {
            message.holder = Some(self.id);
            let redelivered = std::mem::replace(&mut message.was_delivered, true);
            Delivery { event: message.event.clone(), tag: *tag, redelivered }
        };
        Ok(free.take(most).map(deliver).collect())
    }
}

struct SimSubscription(Arc<Reader>);

#[async_trait]
impl Subscription for SimSubscription {
    async fn next(&self, most: usize) -> Result<Vec<Delivery>, BusError> {
        let link = &self.0.link;
        loop {
            link.travel().await;
            if link.is_cut(Server::Bus) && link.faults.lock().is_silent {
                tokio::time::sleep(Duration::from_secs(1)).await;
                continue;
            }
            let changed = self.0.changed.notified();
            let deliveries = self.0.take(most.min(fastrand::usize(1..40)))?;
            if !deliveries.is_empty() {
                return Ok(deliveries);
            }
            changed.await;
        }
    }

    fn ack(&self, tags: &[u64]) {
        let mut acks = self.0.acks.lock();
        if acks.is_empty() && !tags.is_empty() {
            let reader = self.0.clone();
            tokio::spawn(async move {
                tokio::time::sleep(millis(1..100)).await;
                reader.link.travel().await;
                let _ = reader.send_acks(&mut reader.link.world.broker.lock());
            });
        }
        acks.extend(tags);
    }

    async fn flush(&self) -> Result<(), BusError> {
        call(&self.0.link, |broker| self.0.send_acks(broker)).await
    }
}

impl Drop for SimSubscription {
    fn drop(&mut self) {
        let (reader, mut broker) = (&self.0, self.0.link.world.broker.lock());
        if !reader.link.is_dead() && reader.link.pause_left().is_zero() {
            let _ = reader.send_acks(&mut broker);
        }
        if let Ok(consumer) = reader.consumer(&mut broker) {
            consumer.end_readers(|id, _| id == reader.id);
        }
    }
}
