//! The bus on RabbitMQ.
//!
//! Each consumer has a quorum queue, bound to the exchange `NAMESPACE.pipelines` by its own name. An
//! event is published once for each consumer that reads it: `mandatory` only tells whether a message
//! reached any queue, so one message for all could not show that one binding of several is gone.
//! Other programs get each event once, from the exchange `NAMESPACE.events`.

mod connect;
mod holdings;
mod link;
mod publisher;
mod reader;
mod seen;
mod stamp;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_core::{
    Backoff, Bus, BusError, ConsumerInfo, ConsumerSpec, Event, Expect, Published, Store, StoreError, Subscription, Uid,
};
use hookspan_recovery::damage::load_or_set_aside;
use parking_lot::RwLock;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::connect::Node;
use self::holdings::Holdings;
use self::link::{Layout, Link};
use self::publisher::{Job, Publisher};
use self::reader::QueueReader;
use self::stamp::Stamp;
use crate::Options;
use crate::broker::{PUBLISH_PATIENCE, from_store, note_redeclared, within};
use crate::feed::Feeds;
use crate::routes::Routes;
use crate::tenures::Mark;

const RECONNECT: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));

struct AmqpBus {
    broker: Arc<Broker>,
    jobs: mpsc::Sender<Job>,
    background: DropGuard,
}

struct Broker {
    nodes: Vec<Node>,
    layout: Layout,
    /// This replica's lasting id, when its store allows no other replica.
    sole: Option<Uid>,
    link: RwLock<Arc<Link>>,
    store: Arc<dyn Store>,
    routes: Arc<Routes>,
    feeds: Feeds<()>,
    holdings: Holdings,
}

pub(crate) async fn open(options: &Options, store: Arc<dyn Store>) -> Result<Arc<dyn Bus>, BusError> {
    let (nodes, layout) = (connect::nodes(options)?, Layout::new(options));
    let sole = if store.is_shared() { None } else { Some(lasting_id(&*store).await.map_err(from_store)?) };
    let broker = Arc::new(Broker {
        link: RwLock::new(Arc::new(connect_to_any(&nodes, &layout, sole).await?)),
        routes: Arc::new(Routes::load(store.clone()).await?),
        feeds: Feeds::new(),
        holdings: Holdings::new(store.clone()),
        nodes,
        layout,
        sole,
        store,
    });
    let (jobs, queue) = mpsc::channel(1024);
    let stop = CancellationToken::new();
    let bus = AmqpBus { broker: broker.clone(), jobs, background: stop.clone().drop_guard() };
    tokio::spawn(stop.clone().run_until_cancelled_owned(Publisher::run(broker.clone(), queue)));
    tokio::spawn(stop.run_until_cancelled_owned(async move {
        tokio::join!(broker.stay_connected(), broker.routes.follow(), broker.holdings.report(&broker.feeds))
    }));
    Ok(Arc::new(bus))
}

async fn lasting_id(store: &dyn Store) -> Result<Uid, StoreError> {
    const KEY: &str = "bus/replica";
    if let Some((id, _)) = load_or_set_aside(store, KEY).await? {
        return Ok(id);
    }
    let id = Uid::random();
    store.save(KEY, &id, Expect::Absent, None).await.map(|_| id)
}

async fn connect_to_any(nodes: &[Node], layout: &Layout, sole: Option<Uid>) -> Result<Link, BusError> {
    let mut failure = not_connected();
    for node in nodes {
        match Link::open(node, layout, sole).await {
            Ok(link) => return Ok(link),
            // A refusal says more than a node that is down.
            Err(_) if matches!(failure, BusError::Refused(_)) => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

fn not_connected() -> BusError {
    BusError::Unavailable("RabbitMQ is not connected".into())
}

impl Broker {
    fn link(&self) -> Result<Arc<Link>, BusError> {
        Some(self.link.read().clone()).filter(|link| link.is_connected()).ok_or_else(not_connected)
    }

    fn publishing_link(&self) -> Result<Arc<Link>, BusError> {
        let blocked = || BusError::Unavailable("the bus is full: RabbitMQ has a memory or disk alarm".into());
        Some(self.link()?).filter(|link| !link.publishing.status().blocked()).ok_or_else(blocked)
    }

    async fn stay_connected(&self) {
        loop {
            while self.link().is_ok() {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            tracing::warn!("the connection to RabbitMQ is lost; reconnecting");
            let broken = self.link.read().clone();
            broken.close().await;
            for failures in 1u32.. {
                match connect_to_any(&self.nodes, &self.layout, self.sole).await {
                    Ok(link) => {
                        *self.link.write() = Arc::new(link);
                        break;
                    }
                    Err(error) if failures.is_power_of_two() => tracing::warn!(%error, "the bus is down"),
                    Err(_) => {}
                }
                tokio::time::sleep(RECONNECT.after(failures)).await;
            }
            tracing::info!("the bus is up again");
        }
    }

    async fn note_tenure(&self, consumer: &str, sources: &[String]) -> Result<(), BusError> {
        // With no id seen there is no repeat to tell, and the pipelines of a new bridge are no newcomers.
        if self.routes.would_change(consumer, sources) && self.store.count(seen::PREFIX).await.map_err(from_store)? > 0
        {
            self.routes.refresh().await?;
            self.routes.note_tenure(consumer, sources, Mark::Counted).await?;
        }
        Ok(())
    }

    /// Mends a consumer that a message did not reach. It is false if the consumer is meant to be gone.
    async fn restore(&self, link: &Link, consumer: &str) -> Result<bool, BusError> {
        // Another replica may have just removed it. With the store down, it is taken to exist.
        let _ = tokio::time::timeout(Duration::from_secs(1), self.routes.refresh()).await;
        let has_queue = link.inspect(consumer).await?.is_some();
        if !(self.routes.is_wanted(consumer) || (has_queue && self.routes.exists(consumer))) {
            return Ok(false);
        }
        if !has_queue {
            // If the queue is back too soon, RabbitMQ 3 does not cancel its readers. It moves them to
            // the new queue, where they take messages and deliver none.
            tokio::join!(self.feeds.make_way(consumer, false), tokio::time::sleep(Duration::from_millis(300)));
            link.create_queue(consumer).await?;
        }
        link.bind(consumer).await?;
        note_redeclared(if has_queue { "binding of" } else { "queue" }, self.layout.queue(consumer)?.as_str());
        Ok(true)
    }
}

#[async_trait]
impl Bus for AmqpBus {
    async fn publish(&self, event: Arc<Event>) -> Result<Published, BusError> {
        self.broker.publishing_link()?;
        let (readers, tenures) = self.broker.routes.readers(&event.attributes().source);
        self.broker.feeds.echoes.expect(&event, readers.len());
        let stamp = event.dedupe_key().map(|_| Stamp::now(tenures.position()));
        let (outcome, published) = oneshot::channel();
        within(PUBLISH_PATIENCE, "RabbitMQ", async {
            self.jobs.send(Job { event, readers, stamp, outcome }).await.map_err(|_| not_connected())?;
            published.await.map_err(|_| not_connected())?
        })
        .await
    }

    async fn declare(&self, consumer: &ConsumerSpec) -> Result<(), BusError> {
        let link = self.broker.link()?;
        if link.inspect(&consumer.name).await?.is_none() {
            link.create_queue(&consumer.name).await?;
            // If 3.10 is killed within moments of making a queue, the queue never has a leader again,
            // and what it confirmed is lost.
            tokio::time::sleep(Duration::from_millis(1100)).await;
        }
        link.bind(&consumer.name).await?;
        self.broker.note_tenure(&consumer.name, &consumer.sources).await?;
        self.broker.routes.declare(consumer, ()).await
    }

    fn forget(&self, consumer: &str) {
        self.broker.routes.forget(consumer);
    }

    async fn remove(&self, consumer: &str) -> Result<(), BusError> {
        let link = self.broker.link()?;
        self.broker.note_tenure(consumer, &[]).await?;
        self.broker.routes.remove(consumer, ()).await?;
        self.broker.feeds.remove(consumer).await;
        link.delete_queue(consumer).await
    }

    async fn consumers(&self) -> Result<Vec<ConsumerInfo>, BusError> {
        let link = self.broker.link()?;
        let elsewhere = self.broker.holdings.of_others().await.map_err(from_store)?;
        let mut queues = Vec::new();
        for name in self.broker.routes.names() {
            queues.push((link.inspect(&name).await?, name));
        }
        let here = self.broker.feeds.holdings();
        let info = |(queue, name): (Option<lapin::Queue>, String)| {
            let (ready, readers) = queue.map_or((0, 0), |queue| (queue.message_count(), queue.consumer_count()));
            // A dead replica's record outlives its reader, whose messages count as ready again.
            let held = here.iter().chain(&elsewhere).filter(|(other, _)| *other == name).take(readers as usize);
            ConsumerInfo { backlog: u64::from(ready) + held.map(|(_, count)| count).sum::<u64>(), name }
        };
        Ok(queues.into_iter().map(info).collect())
    }

    async fn subscribe(&self, consumer: &str, shared: bool) -> Result<Box<dyn Subscription>, BusError> {
        self.broker.feeds.make_way(consumer, shared).await;
        let (reader, expected) = QueueReader::attach(&self.broker, consumer, shared).await?;
        Ok(self.broker.feeds.start(consumer, reader, expected))
    }

    fn is_up(&self) -> bool {
        self.broker.publishing_link().is_ok()
    }

    async fn close(&self) {
        self.background.token().cancel();
        self.broker.feeds.close().await;
        let link = self.broker.link.read().clone();
        tokio::join!(link.close(), self.broker.holdings.withdraw());
    }
}
