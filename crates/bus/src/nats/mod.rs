//! The bus on NATS JetStream.
//!
//! One work-queue stream holds a copy of each event for each consumer that reads it, on the subject
//! `NAMESPACE.pipelines.CONSUMER`. An ack deletes the copy and nothing else does. So a backlog is the
//! count of a subject, a deleted JetStream consumer loses nothing, and one filter is enough, which is
//! all that 2.9 has. Other programs get each event once, on `NAMESPACE.events.SOURCE`.

mod preflight;
mod publish;
mod reader;
mod room;
mod stream;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_nats::{Client, Subject};
use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::future::join_all;
use hookspan_connect::nats::JetStream;
pub use hookspan_connect::nats::connect;
use hookspan_core::bus::Routed;
use hookspan_core::{Bus, BusError, ConsumerInfo, ConsumerSpec, Event, Published, Store, Subscription};
use tokio::sync::{RwLock, RwLockWriteGuard};
use tokio_util::sync::{CancellationToken, DropGuard};

use self::preflight::Seats;
use self::reader::Puller;
use self::room::SharedRoom;
use self::stream::Stream;
use crate::Options;
use crate::broker::{PUBLISH_PATIENCE, by_type, second_replica, within};
use crate::feed::Feeds;
use crate::interest::Interest;
use crate::routes::{Route, Routes};

/// How many of one request's events are under way at once.
const TOGETHER: usize = 256;

struct NatsBus {
    stream: Arc<Stream>,
    routes: Arc<Routes>,
    /// Each publish holds it shared.
    publishing: RwLock<()>,
    feeds: Feeds<Subject>,
    seats: Seats,
    /// If the state is kept on the same servers.
    room: Option<SharedRoom>,
    /// Whether the stream answered when it was last asked.
    has_stream: Arc<AtomicBool>,
    background: DropGuard,
}

pub(crate) async fn open(
    options: &Options,
    domain: Option<&str>,
    store: Arc<dyn Store>,
) -> Result<Arc<dyn Bus>, BusError> {
    let jetstream = JetStream::connect(&options.url, &options.access, domain, "bus").await?;
    open_on(jetstream.clone(), options, store).await.map_err(|error| jetstream.take_denial().unwrap_or(error))
}

async fn open_on(jetstream: JetStream, options: &Options, store: Arc<dyn Store>) -> Result<Arc<dyn Bus>, BusError> {
    let stop = CancellationToken::new();
    let background = stop.clone().drop_guard();
    if !store.is_shared() {
        let answering = claim_namespace(jetstream.client.clone(), &options.namespace).await?;
        tokio::spawn(stop.clone().run_until_cancelled_owned(answering));
    }
    let stream = Arc::new(Stream::open(jetstream, options).await?);
    let bus = NatsBus {
        seats: Seats::count(&stream).await?,
        room: (store.is_shared() && stream.has_state_beside().await).then(|| SharedRoom::new(store.clone())),
        stream,
        routes: Arc::new(Routes::load(store).await?),
        publishing: RwLock::default(),
        feeds: Feeds::new(),
        has_stream: Arc::new(AtomicBool::new(true)),
        background,
    };
    preflight::try_permissions(&bus.stream).await?;
    let (stream, routes, has_stream) = (bus.stream.clone(), bus.routes.clone(), bus.has_stream.clone());
    let upkeep = async move { tokio::join!(routes.follow(), watch(&stream, &has_stream)) };
    tokio::spawn(stop.run_until_cancelled_owned(upkeep));
    Ok(Arc::new(bus))
}

/// Fails if another process answers for the namespace. What it returns answers for this one.
async fn claim_namespace(client: Client, namespace: &str) -> Result<impl Future<Output = ()> + use<>, BusError> {
    let subject = format!("{namespace}.lock");
    if client.request(subject.clone(), "".into()).await.is_ok() {
        return Err(second_replica(namespace, "Leave --state out, so that the replicas share their state in NATS"));
    }
    let mut questions = client.subscribe(subject).await.map_err(|error| BusError::Unavailable(error.to_string()))?;
    Ok(async move {
        while let Some(question) = questions.next().await {
            if let Some(reply) = question.reply {
                let _ = client.publish(reply, "".into()).await;
            }
        }
    })
}

async fn watch(stream: &Stream, has_stream: &AtomicBool) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let found = stream.ensure().await;
        match (has_stream.swap(found.is_ok(), Ordering::Relaxed), found) {
            (true, Err(error)) => tracing::warn!(%error, "the bus is down"),
            (false, Ok(_)) => tracing::info!("the bus is up again"),
            _ => {}
        }
    }
}

impl NatsBus {
    async fn store(&self, event: &Arc<Event>) -> Result<Routed, BusError> {
        let _publishing = self.publishing.read().await;
        self.send(event, self.admit(event).await?).await
    }

    /// Sends the events in their order, and only then waits for the receipts.
    async fn store_together(&self, events: &[Arc<Event>]) -> Result<Vec<Result<Routed, BusError>>, BusError> {
        let _publishing = self.publishing.read().await;
        let mut routes = Vec::new();
        for event in events {
            routes.push(within(PUBLISH_PATIENCE, "NATS", self.admit(event)).await?);
        }
        // While a reader is new, an event takes several exchanges, and a later one could finish first.
        let has_newcomer = events.iter().zip(&routes).any(|(event, route)| {
            event.dedupe_key().is_some() && route.tenures.lineup(event, &route.readers).is_some()
        });
        let sends =
            events.iter().zip(routes).map(|(event, route)| within(PUBLISH_PATIENCE, "NATS", self.send(event, route)));
        if !has_newcomer {
            // A task that runs out of its budget goes on in another order.
            return Ok(tokio::task::unconstrained(join_all(sends)).await);
        }
        let mut outcomes = Vec::new();
        for send in sends.collect::<Vec<_>>() {
            outcomes.push(Ok(send.await?));
        }
        Ok(outcomes)
    }

    /// Routes an event, and sets its room aside.
    async fn admit(&self, event: &Arc<Event>) -> Result<Route, BusError> {
        let mut route = self.routes.route(event);
        // The server remembers only the ids of what it has stored.
        if route.readers.is_empty() && !route.left_out.is_empty() && event.dedupe_key().is_some() {
            route.readers.push(route.left_out.remove(0));
        }
        if let Some(room) = self.room.as_ref().filter(|_| !route.readers.is_empty()) {
            room.take((event.envelope().len() * route.readers.len()) as u64).await?;
        }
        Ok(route)
    }

    async fn send(&self, event: &Arc<Event>, Route { readers, left_out, tenures }: Route) -> Result<Routed, BusError> {
        self.feeds.echoes.expect(event, readers.len());
        let published = publish::publish(&self.stream, event, &readers, &tenures).await;
        let published = published.inspect_err(|error| self.room.iter().for_each(|room| room.note(error)))?;
        Ok(by_type(published, left_out))
    }

    /// Publishes wait while the result is held, so that each falls on the side of the change that it was routed by.
    async fn note_tenure(
        &self,
        consumer: &str,
        interest: &Interest,
    ) -> Result<Option<RwLockWriteGuard<'_, ()>>, BusError> {
        if !self.routes.would_change(consumer, interest) {
            return Ok(None);
        }
        // A store that is down fails here, and holds no publish up.
        self.routes.refresh().await?;
        let pause = self.publishing.write().await;
        self.routes.note_tenure(consumer, interest, self.stream.mark().await?).await?;
        Ok(Some(pause))
    }
}

#[async_trait]
impl Bus for NatsBus {
    async fn publish(&self, event: Arc<Event>) -> Result<Published, BusError> {
        Ok(self.publish_by_type(event).await?.0)
    }

    async fn publish_by_type(&self, event: Arc<Event>) -> Result<(Published, Vec<Arc<str>>), BusError> {
        within(PUBLISH_PATIENCE, "NATS", self.store(&event)).await
    }

    async fn publish_all(&self, events: Vec<Arc<Event>>) -> Vec<Result<Routed, BusError>> {
        let sizes = events.iter().try_for_each(|event| publish::check_size(&self.stream, event));
        if let Err(error) = self.stream.jetstream.require_connection().and(sizes) {
            return vec![Err(error)];
        }
        let mut outcomes = Vec::with_capacity(events.len());
        // The first goes alone, since it may find the stream gone and have to make it again.
        let (first, rest) = events.split_at(events.len().min(1));
        for together in std::iter::once(first).chain(rest.chunks(TOGETHER)) {
            outcomes.extend(self.store_together(together).await.unwrap_or_else(|error| vec![Err(error)]));
            if let Some(failed) = outcomes.iter().position(Result::is_err) {
                outcomes.truncate(failed + 1);
                break;
            }
        }
        outcomes
    }

    async fn declare(&self, consumer: &ConsumerSpec) -> Result<(), BusError> {
        self.declare_by_type(consumer, &[]).await
    }

    async fn declare_by_type(&self, consumer: &ConsumerSpec, types: &[String]) -> Result<(), BusError> {
        self.seats.take(consumer, &self.routes)?;
        let interest = Interest::of(consumer, types);
        let pause = self.note_tenure(&consumer.name, &interest).await?;
        self.routes.declare(&consumer.name, interest, pause).await
    }

    fn forget(&self, consumer: &str) {
        self.seats.free(consumer);
        self.routes.forget(consumer);
    }

    async fn remove(&self, consumer: &str) -> Result<(), BusError> {
        let pause = self.note_tenure(consumer, &Interest::default()).await?;
        self.seats.free(consumer);
        self.routes.remove(consumer, pause).await?;
        self.feeds.remove(consumer).await;
        for durable in self.stream.durables(consumer).await? {
            self.stream.delete_durable(&durable).await?;
        }
        self.stream.purge(consumer).await
    }

    async fn consumers(&self) -> Result<Vec<ConsumerInfo>, BusError> {
        // A consumer that has events is listed even if the state store has lost its name.
        let mut backlogs = self.stream.backlogs().await?;
        for name in self.routes.names() {
            backlogs.entry(name).or_default();
        }
        Ok(backlogs.into_iter().map(|(name, backlog)| ConsumerInfo { name, backlog }).collect())
    }

    async fn subscribe(&self, consumer: &str, shared: bool) -> Result<Box<dyn Subscription>, BusError> {
        self.feeds.make_way(consumer, shared).await;
        let puller = Puller::attach(self.stream.clone(), consumer, shared, self.feeds.was_read(consumer)).await?;
        Ok(self.feeds.start(consumer, puller, 0))
    }

    fn is_up(&self) -> bool {
        self.has_stream.load(Ordering::Relaxed) && self.stream.jetstream.require_connection().is_ok()
    }

    async fn close(&self) {
        self.background.token().cancel();
        self.has_stream.store(false, Ordering::Relaxed);
        self.feeds.close().await;
        if self.stream.jetstream.require_connection().is_ok() {
            let client = &self.stream.jetstream.client;
            let _ =
                tokio::time::timeout(PUBLISH_PATIENCE, async { (client.flush().await, client.drain().await) }).await;
        }
    }
}
