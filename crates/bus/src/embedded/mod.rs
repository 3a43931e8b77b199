//! The embedded bus: one log in SQLite, with nothing to start.
//!
//! An event is stored once, however many pipelines read it. Its row names a *route*: the consumers
//! that read its source when it was published. Each consumer keeps a [`cursor`] into the log.
//!
//! One task, the [`pump`], gathers what has come in since the last commit and has the [`file`](mod@file)'s
//! thread write it in one transaction, so concurrent requests share an fsync. A consumer that keeps
//! up is handed its events from memory. One that falls behind reads them back from the disk.

mod cursor;
mod file;
mod log;
mod pump;
mod routes;
mod salvage;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use hookspan_core::bus::{Routed, Screen};
use hookspan_core::{Bus, BusError, ConsumerInfo, ConsumerSpec, Delivery, Event, Published, Subscription};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use self::cursor::Consumer;
use self::pump::Pump;

type Reply<T> = oneshot::Sender<Result<T, BusError>>;

/// Events of one source, of which all or none are stored.
type Publish = (Vec<Arc<Event>>, Reply<Vec<Published>>);

/// What waits for the pump's next turn.
#[derive(Default)]
struct Work {
    publishes: Vec<Publish>,
    flushes: Vec<(Arc<Consumer>, Reply<()>)>,
    reads: Vec<Arc<Consumer>>,
    changes: Vec<(Change, Reply<()>)>,
}

enum Change {
    Declare(ConsumerSpec),
    Remove(String),
    Close,
}

struct Shared {
    /// None once the bus is closed.
    work: Mutex<Option<Work>>,
    has_work: Notify,
    /// Whether any acks or counts are unsaved, so that the pump must not sleep for long.
    is_dirty: AtomicBool,
    is_up: AtomicBool,
    consumers: Mutex<BTreeMap<String, Arc<Consumer>>>,
}

fn closed() -> BusError {
    BusError::Unavailable("the embedded bus is closed".into())
}

impl Shared {
    fn add(&self, add: impl FnOnce(&mut Work)) {
        self.work.lock().as_mut().map(add);
        self.has_work.notify_one();
    }

    /// Answers each publish at once, while the pump is busy for longer than a sender may wait.
    async fn refuse_publishes(&self, refusal: BusError) -> Infallible {
        loop {
            let publishes = self.work.lock().as_mut().map(|work| std::mem::take(&mut work.publishes));
            publishes.into_iter().flatten().for_each(|(_, reply)| drop(reply.send(Err(refusal.clone()))));
            self.has_work.notified().await;
        }
    }

    async fn ask<T>(&self, add: impl FnOnce(&mut Work, Reply<T>)) -> Result<T, BusError> {
        let (reply, answer) = oneshot::channel();
        self.add(|work| add(work, reply));
        answer.await.unwrap_or_else(|_| Err(closed()))
    }
}

struct Embedded(Arc<Shared>);

/// Opens `bus.db` in `data_dir`. Past `max_bytes` of unfinished events, a publish is refused.
pub fn open(data_dir: &Path, max_bytes: u64) -> Result<Arc<dyn Bus>, BusError> {
    let (file, stored, space) = file::LogFile::open(data_dir)?;
    let consumers = stored.consumers.iter().map(|row| (row.name.clone(), Arc::new(Consumer::new(row, stored.head))));
    let shared = Arc::new(Shared {
        work: Mutex::new(Some(Work::default())),
        has_work: Notify::new(),
        is_dirty: AtomicBool::new(true),
        is_up: AtomicBool::new(true),
        consumers: Mutex::new(consumers.collect()),
    });
    tokio::spawn(Pump::new(shared.clone(), file.into_thread()?, stored, space, max_bytes).run());
    Ok(Arc::new(Embedded(shared)))
}

#[async_trait]
impl Bus for Embedded {
    async fn publish(&self, event: Arc<Event>) -> Result<Published, BusError> {
        self.0.ask(|work, reply| work.publishes.push((vec![event], reply))).await?.pop().ok_or_else(closed)
    }

    async fn publish_all(&self, events: Vec<Arc<Event>>) -> Vec<Result<Routed, BusError>> {
        match self.0.ask(|work, reply| work.publishes.push((events, reply))).await {
            Ok(outcomes) => outcomes.into_iter().map(|published| Ok((published, Vec::new()))).collect(),
            Err(error) => vec![Err(error)],
        }
    }

    async fn declare(&self, consumer: &ConsumerSpec) -> Result<(), BusError> {
        self.0.ask(|work, reply| work.changes.push((Change::Declare(consumer.clone()), reply))).await
    }

    fn forget(&self, _consumer: &str) {}

    async fn remove(&self, consumer: &str) -> Result<(), BusError> {
        self.0.ask(|work, reply| work.changes.push((Change::Remove(consumer.to_owned()), reply))).await
    }

    async fn consumers(&self) -> Result<Vec<ConsumerInfo>, BusError> {
        let info = |consumer: &Arc<Consumer>| ConsumerInfo {
            name: consumer.name.clone(),
            backlog: consumer.cursor.lock().backlog(),
        };
        Ok(self.0.consumers.lock().values().map(info).collect())
    }

    /// There is one process, so a new subscription always replaces the last, shared or not.
    async fn subscribe(&self, name: &str, _shared: bool) -> Result<Box<dyn Subscription>, BusError> {
        let consumer = self.0.consumers.lock().get(name).cloned();
        let consumer =
            consumer.ok_or_else(|| BusError::Unavailable(format!("the bus has no consumer named {name}")))?;
        let reading = consumer.cursor.lock().begin_reading();
        consumer.has_news.notify_waiters();
        Ok(Box::new(Reading { shared: self.0.clone(), consumer, id: reading }))
    }

    fn is_up(&self) -> bool {
        self.0.is_up.load(Ordering::Relaxed)
    }

    async fn close(&self) {
        let _ = self.0.ask(|work, reply| work.changes.push((Change::Close, reply))).await;
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        self.0.add(|work| work.changes.push((Change::Close, oneshot::channel().0)));
    }
}

struct Reading {
    shared: Arc<Shared>,
    consumer: Arc<Consumer>,
    id: u64,
}

#[async_trait]
impl Subscription for Reading {
    async fn next(&self, most: usize) -> Result<Vec<Delivery>, BusError> {
        loop {
            let has_news = self.consumer.has_news.notified();
            let (deliveries, must_read) = self.consumer.cursor.lock().take(self.id, most)?;
            if must_read {
                self.shared.add(|work| work.reads.push(self.consumer.clone()));
            }
            if !deliveries.is_empty() {
                return Ok(deliveries);
            }
            has_news.await;
        }
    }

    fn screen(&self, screen: Option<Screen>) {
        self.consumer.cursor.lock().set_screen(self.id, screen);
    }

    fn ack(&self, tags: &[u64]) {
        self.consumer.cursor.lock().ack(tags);
        if !self.shared.is_dirty.swap(true, Ordering::Relaxed) {
            self.shared.has_work.notify_one();
        }
    }

    async fn flush(&self) -> Result<(), BusError> {
        self.shared.ask(|work, reply| work.flushes.push((self.consumer.clone(), reply))).await
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.consumer.cursor.lock().end_reading(self.id);
    }
}
