//! The one task that talks to the log. Whatever arrives during a commit goes into the next.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hookspan_core::{BusError, ConsumerSpec, Event, Published};
use metrics::{describe_gauge, gauge};
use tokio::time::Instant;

use super::cursor::Consumer;
use super::log::{Commit, ConsumerRow, LogThread, Space, Stored, failed};
use super::routes::Routes;
use super::{Change, Reply, Shared, Work, closed};

/// How often acks that nobody waits for are saved, and delivered events pruned.
const TIDY_BUSY: Duration = Duration::from_millis(250);
const TIDY_IDLE: Duration = Duration::from_secs(15);

/// Under load, delivered events are pruned after this many more, and some more for each consumer, whose
/// row is written then too. The same few pages are used again, and a checkpoint copies only those.
const PRUNE_EVERY: u64 = 256;
const PRUNE_EVERY_CONSUMER: u64 = 8;

/// The disk space that new events leave alone. Without room for acks and for the state store, a full
/// disk could never drain.
const RESERVE: u64 = 32 << 20;

pub struct Pump {
    shared: Arc<Shared>,
    log: LogThread,
    routes: Routes,
    head: u64,
    max_bytes: u64,
    /// As last measured, and what has been added since.
    space: Space,
    added: u64,
    /// The head when the log was last pruned.
    pruned_at: u64,
    tidied: Instant,
    /// Whether the last tidying saw activity or left work.
    is_untidy: bool,
}

impl Pump {
    pub fn new(shared: Arc<Shared>, log: LogThread, stored: Stored, max_bytes: u64) -> Self {
        describe_gauge!("hookspan_bus_bytes", "The size of the events on the embedded bus.");
        describe_gauge!("hookspan_bus_limit_bytes", "The size at which the embedded bus refuses events.");
        describe_gauge!("hookspan_disk_free_bytes", "Free space on the disk of the data folder.");
        describe_gauge!("hookspan_disk_total_bytes", "The size of the disk of the data folder.");
        gauge!("hookspan_bus_limit_bytes").set(max_bytes as f64);
        let routes = Routes::new(stored.routes, stored.head, &shared.consumers.lock());
        let (head, space, tidied) = (stored.head, stored.space, Instant::now());
        let mut pump =
            Self { shared, log, routes, head, max_bytes, space, added: 0, pruned_at: head, tidied, is_untidy: true };
        pump.measured(space);
        pump
    }

    pub async fn run(mut self) {
        let mut alarm = std::pin::pin!(tokio::time::sleep(TIDY_BUSY));
        let mut closers = Vec::new();
        while closers.is_empty() {
            let is_busy = self.is_untidy || self.added > 0 || self.shared.is_dirty.load(Ordering::Relaxed);
            let due = self.tidied + if is_busy { TIDY_BUSY } else { TIDY_IDLE };
            if alarm.deadline() != due {
                alarm.as_mut().reset(due);
            }
            tokio::select! {
                biased;
                () = &mut alarm => self.tidy().await,
                () = self.shared.has_work.notified() => {}
            }
            // Requests that are already in the sockets join this commit.
            tokio::task::yield_now().await;
            let work = self.shared.work.lock().as_mut().map(std::mem::take).unwrap_or_default();
            let Work { publishes, flushes, reads, changes } = work;
            self.commit(publishes, flushes).await;
            for consumer in reads {
                self.read(&consumer).await;
            }
            for (change, reply) in changes {
                match change {
                    Change::Declare(spec) => drop(reply.send(self.declare(spec).await)),
                    Change::Remove(name) => drop(reply.send(self.remove(name).await)),
                    Change::Close => closers.push(reply),
                }
            }
        }
        self.shared.work.lock().take();
        self.tidy().await;
        self.shared.is_up.store(false, Ordering::Relaxed);
        self.shared.consumers.lock().values().for_each(|consumer| end(consumer, closed()));
        self.log.close().await;
        closers.into_iter().for_each(|reply| drop(reply.send(Ok(()))));
    }

    /// Why no event of this size can be stored, if none can.
    fn check_room(&self, size: u64) -> Result<(), BusError> {
        let Space { used, spare, disk_free, disk_total } = self.space;
        if used + self.added + size > self.max_bytes {
            let limit = self.max_bytes;
            return Err(BusError::Unavailable(format!(
                "the embedded bus is full: its limit is {limit} bytes (--bus-max-size)"
            )));
        }
        if disk_total > 0 && disk_free + spare < RESERVE.min(disk_total / 4) + self.added + size {
            return Err(BusError::Unavailable("the disk of the embedded bus is full".into()));
        }
        Ok(())
    }

    fn set_health(&self, health: Result<(), &BusError>) {
        match (self.shared.is_up.swap(health.is_ok(), Ordering::Relaxed), health) {
            (true, Err(error)) => tracing::error!(%error, "refusing events"),
            (false, Ok(())) => tracing::info!("the embedded bus takes events again"),
            _ => {}
        }
    }

    async fn write(&mut self, mut commit: Commit) -> Result<(Commit, Vec<Option<u64>>), BusError> {
        if commit.is_empty() {
            return Ok((commit, Vec::new()));
        }
        commit.head = self.head;
        commit.routes.extend(self.routes.all.iter().filter(|route| !route.is_saved).map(|route| route.row.clone()));
        let (commit, result) =
            self.log.run(|log| (log.commit(&commit), commit)).await.map(|(result, commit)| (commit, result))?;
        if result.is_ok() {
            self.routes.all.iter_mut().for_each(|route| route.is_saved = true);
            commit.prunes.iter().for_each(|prune| self.routes.all[prune.route].row.pruned_to = prune.to);
        } else {
            self.shared.consumers.lock().values().for_each(|consumer| consumer.cursor.lock().is_dirty = true);
        }
        Ok((commit, result.map_err(failed)?))
    }

    async fn commit(
        &mut self,
        publishes: Vec<(Arc<Event>, Reply<Published>)>,
        flushes: Vec<(Arc<Consumer>, Reply<()>)>,
    ) {
        let (mut events, mut replies) = (Vec::with_capacity(publishes.len()), Vec::with_capacity(publishes.len()));
        for (event, reply) in publishes {
            let size = event.envelope().len() as u64;
            match (self.routes.of(&event.attributes().source, &self.shared.consumers), self.check_room(size)) {
                (None, _) => drop(reply.send(Ok(Published::Unrouted))),
                (Some(_), Err(error)) => {
                    self.set_health(Err(&error));
                    self.is_untidy = true;
                    drop(reply.send(Err(error)));
                }
                (Some(route), Ok(())) => {
                    self.added += size;
                    events.push((route, event));
                    replies.push(reply);
                }
            }
        }
        let is_due = self.head - self.pruned_at
            >= PRUNE_EVERY + PRUNE_EVERY_CONSUMER * self.shared.consumers.lock().len() as u64;
        let commit = match is_due {
            true => self.pruning(),
            false => {
                Commit { consumers: self.snapshots(flushes.iter().map(|(consumer, _)| consumer)), ..Commit::default() }
            }
        };
        let result = self.write(Commit { is_synced: !events.is_empty(), events, ..commit }).await;
        if !replies.is_empty() {
            self.set_health(result.as_ref().map(drop));
        }
        match result {
            Ok((commit, positions)) => {
                flushes.into_iter().for_each(|(_, reply)| drop(reply.send(Ok(()))));
                self.hand_out(commit, &positions);
                for (reply, position) in replies.into_iter().zip(positions) {
                    let _ = reply.send(Ok(position.map_or(Published::Duplicate, |_| Published::Stored)));
                }
            }
            Err(error) => {
                replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone()))));
                // The acks are tried again with the next commit, or after the next tidying.
                self.is_untidy = true;
                if let Some(work) = &mut *self.shared.work.lock() {
                    work.flushes.extend(flushes);
                }
            }
        }
    }

    /// A commit that saves every cursor, and prunes what they are all past.
    fn pruning(&mut self) -> Commit {
        self.pruned_at = self.head;
        // The floors are read first, so the cursors that are saved with them are at least as far on.
        let prunes = self.routes.prunable();
        let all: Vec<_> = self.shared.consumers.lock().values().cloned().collect();
        Commit { consumers: self.snapshots(all.iter()), prunes, ..Commit::default() }
    }

    /// The rows of those consumers that have changed and still exist.
    fn snapshots<'a>(&self, consumers: impl Iterator<Item = &'a Arc<Consumer>>) -> Vec<ConsumerRow> {
        let existing = self.shared.consumers.lock();
        let exists =
            |consumer: &Arc<Consumer>| existing.get(&consumer.name).is_some_and(|found| Arc::ptr_eq(found, consumer));
        let changed = consumers.filter(|consumer| exists(consumer) && consumer.cursor.lock().is_dirty);
        changed.map(|consumer| consumer.snapshot(self.head)).collect()
    }

    fn hand_out(&mut self, commit: Commit, positions: &[Option<u64>]) {
        let stored = commit.events.into_iter().zip(positions).filter(|(_, position)| position.is_some());
        let (routes, events): (Vec<_>, Vec<_>) = stored.map(|(stored, _)| stored).unzip();
        let mut rest = &events[..];
        for run in routes.chunk_by(usize::eq) {
            let (first, events) = (self.head + 1, rest.split_off(..run.len()).unwrap_or_default());
            self.head += run.len() as u64;
            self.routes.published(run[0], first, self.head);
            self.routes.all[run[0]].consumers.iter().for_each(|consumer| consumer.offer(first, events));
        }
    }

    async fn read(&mut self, consumer: &Consumer) {
        let Some((id, from)) = consumer.cursor.lock().wanted() else { return };
        let (routes, head) = (self.routes.to(&consumer.name), self.head);
        match self.log.run(move |log| log.read(&routes, from, head)).await.flatten() {
            Ok((range, events)) => consumer.cursor.lock().fill(id, range, events, head),
            Err(error) => consumer.cursor.lock().fail(error),
        }
        consumer.has_news.notify_waiters();
    }

    async fn declare(&mut self, ConsumerSpec { name, sources, .. }: ConsumerSpec) -> Result<(), BusError> {
        let head = self.head;
        let new = ConsumerRow { name, sources, next: head + 1, unacked: Vec::new(), backlog: 0, counted_to: head };
        let existing = self.shared.consumers.lock().get(&new.name).cloned();
        let consumer = match existing {
            Some(consumer) if consumer.cursor.lock().sources == new.sources => return Ok(()),
            Some(consumer) => consumer,
            None => Arc::new(Consumer::new(&new, head)),
        };
        let row = ConsumerRow { sources: new.sources.clone(), ..consumer.snapshot(head) };
        self.write(Commit { consumers: vec![row], is_synced: true, ..Commit::default() }).await?;
        consumer.cursor.lock().sources = new.sources;
        let mut consumers = self.shared.consumers.lock();
        consumers.insert(new.name, consumer);
        self.routes.relink(&consumers);
        Ok(())
    }

    async fn remove(&mut self, name: String) -> Result<(), BusError> {
        self.write(Commit { removed: Some(name.clone()), is_synced: true, ..Commit::default() }).await?;
        let mut consumers = self.shared.consumers.lock();
        if let Some(consumer) = consumers.remove(&name) {
            end(&consumer, BusError::Unavailable(format!("the consumer {name} was removed")));
        }
        self.routes.relink(&consumers);
        self.is_untidy = true;
        Ok(())
    }

    /// Prunes, and measures the space.
    async fn tidy(&mut self) {
        let was_active = self.shared.is_dirty.swap(false, Ordering::Relaxed) || self.added > 0;
        let commit = self.pruning();
        let result = self.write(commit).await;
        let mut has_more = result.as_ref().is_ok_and(|(commit, _)| commit.prunes.iter().any(|prune| prune.is_partial));
        // Events may be waiting for the room that was just freed, so only a quiet bus is shrunk whole.
        let is_idle = !was_active && !has_more;
        if let Ok((tidied, space)) = self.log.run(move |log| (log.tidy(is_idle), log.space())).await {
            has_more |= tidied.unwrap_or(false);
            space.into_iter().for_each(|space| self.measured(space));
        }
        if !self.shared.is_up.load(Ordering::Relaxed) && result.is_ok() && self.check_room(64 << 10).is_ok() {
            self.set_health(Ok(()));
        }
        self.is_untidy = was_active || has_more || result.is_err() || !self.shared.is_up.load(Ordering::Relaxed);
        self.tidied = Instant::now() - if has_more { TIDY_BUSY.mul_f32(0.9) } else { Duration::ZERO };
    }

    fn measured(&mut self, space: Space) {
        (self.space, self.added) = (space, 0);
        gauge!("hookspan_bus_bytes").set(space.used as f64);
        gauge!("hookspan_disk_free_bytes").set(space.disk_free as f64);
        gauge!("hookspan_disk_total_bytes").set(space.disk_total as f64);
    }
}

fn end(consumer: &Consumer, error: BusError) {
    consumer.cursor.lock().fail(error);
    consumer.has_news.notify_waiters();
}
