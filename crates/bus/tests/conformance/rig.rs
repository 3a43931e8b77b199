//! A fresh namespace on one kind of bus, and the words that the rules are written in.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_bus::Options;
use hookspan_core::bus::WINDOW;
use hookspan_core::{
    Attributes, Bus, BusError, ConsumerSpec, Delivery, Entry, Event, Expect, Published, Revision, Store, StoreError,
    Subscription, Uid, Write,
};
use serde_json::json;

use crate::servers;

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Embedded,
    NatsOld,
    NatsCurrent,
    RabbitMq,
}

pub struct Rig {
    pub kind: Kind,
    pub port: u16,
    pub options: Options,
    pub store: Arc<dyn Store>,
    _dir: tempfile::TempDir,
}

impl Rig {
    pub fn new(kind: Kind) -> Self {
        let port = match kind {
            Kind::Embedded => 0,
            Kind::NatsOld => *servers::NATS_OLD,
            Kind::NatsCurrent => *servers::NATS_CURRENT,
            Kind::RabbitMq => *servers::RABBITMQ,
        };
        let dir = tempfile::tempdir().unwrap();
        let options = Options {
            url: url(kind, port),
            namespace: format!("test{}", Uid::random()),
            data_dir: dir.path().into(),
            max_bytes: 64 << 20,
            replicas: 1,
            access: Default::default(),
        };
        Self { kind, port, options, store: Arc::new(Shared(hookspan_state::memory().store)), _dir: dir }
    }

    /// Each bus that this opens is another replica.
    pub async fn open(&self) -> Arc<dyn Bus> {
        self.open_at(self.port).await
    }

    pub async fn open_at(&self, port: u16) -> Arc<dyn Bus> {
        let options = Options { url: url(self.kind, port), ..self.options.clone() };
        patiently(async || hookspan_bus::open(&options, self.store.clone()).await).await
    }

    /// A bus on which the consumer `p` reads the source `a`.
    pub async fn open_with_p(&self) -> Arc<dyn Bus> {
        let bus = self.open().await;
        declare(&*bus, "p", &["a"]).await;
        bus
    }
}

fn url(kind: Kind, port: u16) -> String {
    match kind {
        Kind::Embedded => "embedded".into(),
        Kind::NatsOld | Kind::NatsCurrent => format!("nats://127.0.0.1:{port}"),
        Kind::RabbitMq => format!("amqp://127.0.0.1:{port}"),
    }
}

/// Tries again while the bus is unavailable, as the engine does.
pub async fn patiently<T>(attempt: impl AsyncFn() -> Result<T, BusError>) -> T {
    let began = tokio::time::Instant::now();
    loop {
        match attempt().await {
            Err(BusError::Unavailable(_)) if began.elapsed() < PATIENCE => {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            result => return result.unwrap(),
        }
    }
}

pub async fn declare(bus: &dyn Bus, name: &str, sources: &[&str]) {
    let sources = sources.iter().map(ToString::to_string).collect();
    bus.declare(&ConsumerSpec { name: name.into(), sources, shared: false }).await.unwrap();
}

pub async fn subscribe(bus: &dyn Bus, consumer: &str, shared: bool) -> Box<dyn Subscription> {
    patiently(async || bus.subscribe(consumer, shared).await).await
}

/// The event numbered `n`. With an empty `id` it is never a repeat.
pub fn event(source: &str, id: &str, n: u64, padding: usize) -> Arc<Event> {
    let attributes = Attributes { id: id.into(), source: source.into(), kind: "test".into(), ..Attributes::default() };
    Arc::new(Event::from_value(attributes, json!({"n": n, "padding": "x".repeat(padding)})))
}

/// Publishes one after the other, so that their order is known.
pub async fn publish(bus: &dyn Bus, source: &str, numbers: Range<u64>) {
    for n in numbers {
        assert_eq!(bus.publish(event(source, "", n, 0)).await.unwrap(), Published::Stored, "event {n}");
    }
}

pub async fn take(subscription: &dyn Subscription, count: usize) -> Vec<Delivery> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let most = (count - taken.len()).min(WINDOW);
        let next = tokio::time::timeout(PATIENCE, subscription.next(most)).await;
        let next = next.unwrap_or_else(|_| panic!("only {} of {count} came", taken.len())).unwrap();
        assert!((1..=most).contains(&next.len()));
        taken.extend(next);
    }
    taken
}

/// Takes and acks `count` deliveries, and gives their numbers.
pub async fn consume(subscription: &dyn Subscription, count: usize) -> Vec<u64> {
    let mut found = Vec::new();
    while found.len() < count {
        let taken = take(subscription, (count - found.len()).min(100)).await;
        ack(subscription, &taken);
        found.extend(numbers(&taken));
    }
    subscription.flush().await.unwrap();
    found
}

pub fn ack<'a>(subscription: &dyn Subscription, deliveries: impl IntoIterator<Item = &'a Delivery>) {
    subscription.ack(&deliveries.into_iter().map(|delivery| delivery.tag).collect::<Vec<_>>());
}

pub fn numbers<'a>(deliveries: impl IntoIterator<Item = &'a Delivery>) -> Vec<u64> {
    deliveries.into_iter().map(|delivery| delivery.event.data().to_value()["n"].as_u64().unwrap()).collect()
}

/// Waits until the consumers and their backlogs are exactly these.
pub async fn backlogs_become(bus: &dyn Bus, expected: &[(&str, u64)]) {
    patiently(async || {
        let consumers = bus.consumers().await?;
        let mut found: Vec<_> = consumers.iter().map(|consumer| (consumer.name.as_str(), consumer.backlog)).collect();
        found.sort();
        if found == expected { Ok(()) } else { Err(BusError::Unavailable(format!("{found:?} is not {expected:?}"))) }
    })
    .await;
}

/// Waits until a subscription fails, and says how.
pub async fn failure_of(subscription: &dyn Subscription) -> BusError {
    tokio::time::timeout(PATIENCE, subscription.next(1)).await.expect("the subscription goes on").unwrap_err()
}

/// A store in memory that the replicas of one test share.
struct Shared(Arc<dyn Store>);

#[async_trait]
impl Store for Shared {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        self.0.get(key).await
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.0.put(key, value, expect, ttl).await
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        self.0.delete(key, expect).await
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        self.0.write(writes).await
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.0.keys(prefix).await
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        self.0.count(prefix).await
    }

    fn is_shared(&self) -> bool {
        true
    }
}
