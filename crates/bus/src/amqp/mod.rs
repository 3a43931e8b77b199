//! The bus on RabbitMQ.
//!
//! Each consumer has a quorum queue, bound to the exchange `NAMESPACE.pipelines` by its own name. An
//! event is published once for each consumer that reads it: `mandatory` only tells whether a message
//! reached any queue, so one message for all could not show that one binding of several is gone.
//! Other programs get each event once, from the exchange `NAMESPACE.events`.

mod canary;
mod claim;
mod dropped;
mod holdings;
mod layout;
mod link;
mod overflow;
mod presence;
mod publisher;
mod reader;
mod seen;
mod stamp;
mod takeover;
mod uplink;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_connect::Proof;
use hookspan_connect::amqp::nodes;
use hookspan_core::bus::Rescuer;
use hookspan_core::bus::Routed;
use hookspan_core::{Bus, BusError, ConsumerInfo, ConsumerSpec, Event, Published, Store, Subscription};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::holdings::Holdings;
use self::layout::Layout;
use self::link::Link;
use self::overflow::Overflow;
use self::presence::Presences;
use self::publisher::{BATCH, Job, Publisher};
use self::reader::QueueReader;
use self::stamp::Stamp;
use self::uplink::{Uplink, not_connected};
use crate::Options;
use crate::broker::{PUBLISH_PATIENCE, by_type, from_store, note_redeclared, within};
use crate::feed::Feeds;
use crate::interest::Interest;
use crate::routes::{Route, Routes};
use crate::tenures::Mark;

struct AmqpBus {
    broker: Arc<Broker>,
    jobs: mpsc::Sender<Job>,
    background: DropGuard,
}

struct Broker {
    uplink: Uplink,
    layout: Layout,
    store: Arc<dyn Store>,
    routes: Arc<Routes>,
    feeds: Feeds<()>,
    holdings: Holdings,
    presences: Presences,
    overflow: Overflow,
}

pub(crate) async fn open(options: &Options, store: Arc<dyn Store>) -> Result<Arc<dyn Bus>, BusError> {
    if options.access.credentials.is_some() {
        return Err(BusError::Refused("--bus-credentials is for NATS; put RabbitMQ's login in the URL".into()));
    }
    let (nodes, layout) = (nodes(&options.url, &Proof::read(&options.access)?)?, Layout::new(options));
    let sole = if store.is_shared() { None } else { Some(claim::lasting_id(&*store).await.map_err(from_store)?) };
    let broker = Arc::new(Broker {
        uplink: Uplink::open(nodes, &layout, sole).await?,
        routes: Arc::new(Routes::load(store.clone()).await?),
        feeds: Feeds::new(),
        holdings: Holdings::new(store.clone()),
        presences: Presences::default(),
        overflow: Overflow::default(),
        layout,
        store,
    });
    if let Err(refusal) = broker.overflow.check_at_start(&broker.uplink).await {
        broker.uplink.close().await;
        return Err(refusal);
    }
    let (jobs, queue) = mpsc::channel(1024);
    let stop = CancellationToken::new();
    let bus = AmqpBus { broker: broker.clone(), jobs, background: stop.clone().drop_guard() };
    tokio::spawn(stop.clone().run_until_cancelled_owned(Publisher::run(broker.clone(), queue)));
    tokio::spawn(stop.run_until_cancelled_owned(async move {
        tokio::join!(
            broker.uplink.stay_connected(),
            broker.routes.follow(),
            broker.holdings.report(&broker.feeds),
            broker.overflow.watch(&broker.uplink),
            broker.check_canary()
        )
    }));
    Ok(Arc::new(bus))
}

impl Broker {
    fn require_open(&self) -> Result<(), BusError> {
        self.uplink.publishing_link()?;
        self.overflow.require_safe()
    }

    async fn check_canary(&self) {
        while let Err(error) = async { canary::check(&*self.uplink.link()?, &*self.store).await }.await {
            tracing::debug!(%error, "cannot tell whether a policy makes messages expire");
            tokio::time::sleep(Duration::from_secs(10)).await;
        }
    }

    /// A consumer's queue as it is now. One that has vanished is made again.
    async fn require_queue(&self, link: &Link, consumer: &str) -> Result<lapin::Queue, BusError> {
        let mut queue = link.inspect(consumer).await?;
        if queue.is_none() && self.restore(link, consumer).await? {
            queue = link.inspect(consumer).await?;
        }
        queue.ok_or_else(|| BusError::Unavailable(format!("RabbitMQ has no queue for {consumer}")))
    }

    async fn note_tenure(&self, consumer: &str, interest: &Interest) -> Result<(), BusError> {
        // With no id seen there is no repeat to tell, and the pipelines of a new bridge are no newcomers.
        if self.routes.would_change(consumer, interest) && self.store.count(seen::PREFIX).await.map_err(from_store)? > 0
        {
            self.routes.refresh().await?;
            self.routes.note_tenure(consumer, interest, Mark::Counted).await?;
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

impl AmqpBus {
    /// Queues an event for the publisher, and gives the wait for its confirm.
    async fn hand_in(&self, event: Arc<Event>) -> Result<impl Future<Output = Result<Routed, BusError>>, BusError> {
        self.broker.require_open()?;
        let Route { readers, left_out, tenures } = self.broker.routes.route(&event);
        self.broker.feeds.echoes.expect(&event, readers.len());
        let stamp = event.dedupe_key().map(|_| Stamp::now(tenures.position()));
        let (outcome, published) = oneshot::channel();
        self.jobs.send(Job { event, readers, stamp, outcome }).await.map_err(|_| not_connected())?;
        Ok(async { Ok(by_type(published.await.map_err(|_| not_connected())??, left_out)) })
    }
}

#[async_trait]
impl Bus for AmqpBus {
    async fn publish(&self, event: Arc<Event>) -> Result<Published, BusError> {
        Ok(self.publish_by_type(event).await?.0)
    }

    async fn publish_by_type(&self, event: Arc<Event>) -> Result<(Published, Vec<Arc<str>>), BusError> {
        within(PUBLISH_PATIENCE, "RabbitMQ", async { self.hand_in(event).await?.await }).await
    }

    /// Each confirm takes a sync on most of the nodes, so a whole batch is handed in before any is waited for.
    async fn publish_all(&self, events: Vec<Arc<Event>>) -> Vec<Result<Routed, BusError>> {
        let mut outcomes = Vec::with_capacity(events.len());
        for batch in events.chunks(BATCH) {
            let published = async {
                let mut pending = Vec::new();
                for event in batch {
                    pending.push(within(PUBLISH_PATIENCE, "RabbitMQ", self.hand_in(event.clone())).await?);
                }
                for outcome in pending {
                    outcomes.push(Ok(within(PUBLISH_PATIENCE, "RabbitMQ", outcome).await?));
                }
                Ok(())
            };
            if let Err(error) = published.await {
                outcomes.push(Err(error));
                break;
            }
        }
        outcomes
    }

    async fn prepare(&self, consumer: &str) -> Result<(), BusError> {
        // A name is listed only once it has its queue.
        let (link, is_listed) = (self.broker.uplink.link()?, self.broker.routes.exists(consumer));
        if link.inspect(consumer).await?.is_none() {
            link.create_queue(consumer).await?;
            if is_listed {
                note_redeclared("queue", link.layout.queue(consumer)?.as_str());
            }
            // If 3.10 is killed within moments of making a queue, the queue never has a leader again,
            // and what it confirmed is lost.
            tokio::time::sleep(Duration::from_millis(1100)).await;
        }
        Ok(())
    }

    async fn declare(&self, consumer: &ConsumerSpec) -> Result<(), BusError> {
        self.declare_by_type(consumer, &[]).await
    }

    async fn declare_by_type(&self, consumer: &ConsumerSpec, types: &[String]) -> Result<(), BusError> {
        self.prepare(&consumer.name).await?;
        self.broker.uplink.link()?.bind(&consumer.name).await?;
        let interest = Interest::of(consumer, types);
        self.broker.note_tenure(&consumer.name, &interest).await?;
        self.broker.routes.declare(&consumer.name, interest, ()).await
    }

    fn forget(&self, consumer: &str) {
        self.broker.routes.forget(consumer);
    }

    async fn remove(&self, consumer: &str) -> Result<(), BusError> {
        let link = self.broker.uplink.link()?;
        self.broker.note_tenure(consumer, &Interest::default()).await?;
        self.broker.routes.remove(consumer, ()).await?;
        self.broker.feeds.remove(consumer).await;
        link.delete_queue(consumer).await?;
        takeover::forget(&*self.broker.store, consumer).await
    }

    async fn consumers(&self) -> Result<Vec<ConsumerInfo>, BusError> {
        let link = self.broker.uplink.link()?;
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

    async fn rescue(&self, rescuer: &dyn Rescuer) {
        dropped::rescue(&self.broker, rescuer).await;
    }

    fn is_up(&self) -> bool {
        self.broker.require_open().is_ok()
    }

    async fn close(&self) {
        self.background.token().cancel();
        self.broker.feeds.close().await;
        tokio::join!(self.broker.uplink.close(), self.broker.holdings.withdraw());
    }
}
