//! The one task that talks to the log. Whatever arrives during a commit goes into the next.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hookspan_core::{BusError, ConsumerSpec, Published};
use hookspan_recovery::damage::Place;
use metrics::{describe_gauge, gauge};
use tokio::time::Instant;

use super::cursor::Consumer;
use super::file::{Fault, LogFile, LogThread, Space, damaged, disk_is_full};
use super::log::{Commit, ConsumerRow, Log, Stored, Tidying};
use super::routes::Routes;
use super::{Change, Publish, Reply, Shared, Work, closed};

/// How often acks that nobody waits for are saved, and delivered events pruned.
const TIDY_BUSY: Duration = Duration::from_millis(250);
const TIDY_IDLE: Duration = Duration::from_secs(15);

/// Under load, delivered events are pruned after this many more, and some more for each consumer, whose
/// row is written then too. The same few pages are used again, and a checkpoint copies only those.
const PRUNE_EVERY: u64 = 256;
const PRUNE_EVERY_CONSUMER: u64 = 8;

/// A salvage reads the whole file, so one that failed or did not help is not tried again at once.
const BETWEEN_SALVAGES: Duration = Duration::from_secs(5);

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
    /// Whether a write has failed since the space was measured, which may be all that tells of a full disk.
    has_failed: bool,
    /// What SQLite said of damage that is not salvaged yet.
    damage: Option<String>,
    salvaged: Option<Instant>,
}

impl Pump {
    pub fn new(shared: Arc<Shared>, log: LogThread, stored: Stored, space: Space, max_bytes: u64) -> Self {
        describe_gauge!("hookspan_bus_bytes", "The size of the events on the embedded bus.");
        describe_gauge!("hookspan_bus_limit_bytes", "The size at which the embedded bus refuses events.");
        describe_gauge!("hookspan_disk_free_bytes", "Free space on the disk of the data folder.");
        describe_gauge!("hookspan_disk_total_bytes", "The size of the disk of the data folder.");
        gauge!("hookspan_bus_limit_bytes").set(max_bytes as f64);
        let routes = Routes::new(stored.routes, stored.head, &shared.consumers.lock());
        let (head, tidied) = (stored.head, Instant::now());
        let mut pump = Self {
            shared,
            log,
            routes,
            head,
            max_bytes,
            space,
            added: 0,
            pruned_at: head,
            tidied,
            is_untidy: true,
            has_failed: false,
            damage: None,
            salvaged: None,
        };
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

    /// Why no event of this size can be stored, if none can. The commit that it would join has `batch` bytes.
    fn check_room(&self, size: u64, batch: u64) -> Result<(), BusError> {
        if let Some(cause) = &self.damage {
            return Err(damaged(cause));
        }
        let Space { used, spare, disk, has_reserve } = self.space;
        if used + self.added + size > self.max_bytes {
            let limit = self.max_bytes;
            return Err(BusError::Unavailable(format!(
                "the embedded bus is full: its limit is {limit} bytes (--bus-max-size)"
            )));
        }
        // A commit is in SQLite's log as well as in the file.
        let needed = (self.added + size).saturating_sub(spare) + batch + size;
        if !has_reserve || disk.is_some_and(|disk| disk.free < disk.margin() + needed) {
            return Err(disk_is_full());
        }
        Ok(())
    }

    fn is_short_of_room(&self) -> bool {
        let Space { disk, has_reserve, .. } = self.space;
        self.has_failed || !has_reserve || disk.is_some_and(|disk| disk.free < 2 * disk.margin() + self.added)
    }

    /// Runs a job on the file's thread. If it meets damage, the file is salvaged and it runs again.
    async fn on_file<T: Send + 'static>(
        &mut self,
        job: impl Fn(&mut LogFile) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, BusError> {
        let (result, job) = self.log.run(|file| (job(file), job)).await?;
        let Some(cause) = result.as_ref().err().and_then(Fault::damage) else { return Ok(result?) };
        self.damage = Some(cause);
        if self.salvage().await { Ok(self.log.run(job).await??) } else { Ok(result?) }
    }

    /// Says whether the file is sound again. Until it is, what can be read is still delivered.
    async fn salvage(&mut self) -> bool {
        let Some(cause) = self.damage.clone() else { return true };
        let refusal = damaged(&cause);
        self.set_health(Err(&refusal));
        self.is_untidy = true;
        if self.salvaged.is_some_and(|at| at.elapsed() < BETWEEN_SALVAGES) {
            return false;
        }
        let salvaged = tokio::select! {
            biased;
            salvaged = self.log.run(move |file| file.salvage(&cause)) => salvaged,
            never = self.shared.refuse_publishes(refusal) => match never {},
        };
        self.salvaged = Some(Instant::now());
        // What came meanwhile has had its wake-up taken.
        self.shared.has_work.notify_one();
        if let Ok(Err(error)) = salvaged {
            tracing::error!(%error, "the file of the embedded bus is damaged, and cannot be salvaged yet");
            return false;
        }
        // Memory has every route and cursor, where the new file may have guesses.
        self.routes.all.iter_mut().for_each(|route| route.is_saved = false);
        self.shared.consumers.lock().values().for_each(|consumer| consumer.cursor.lock().is_dirty = true);
        self.damage = None;
        if self.check_room(0, 0).is_ok() {
            self.set_health(Ok(()));
        }
        true
    }

    fn set_health(&self, health: Result<(), &BusError>) {
        match (self.shared.is_up.swap(health.is_ok(), Ordering::Relaxed), health) {
            (true, Err(error)) => tracing::error!(%error, "refusing events"),
            (false, Ok(())) => tracing::info!("the embedded bus takes events again"),
            _ => {}
        }
    }

    async fn write(&mut self, mut commit: Commit) -> Result<(Arc<Commit>, Vec<Option<u64>>), BusError> {
        if commit.is_empty() {
            return Ok((Arc::new(commit), Vec::new()));
        }
        commit.head = self.head;
        commit.routes.extend(self.routes.all.iter().filter(|route| !route.is_saved).map(|route| route.row.clone()));
        let (commit, salvaged) = (Arc::new(commit), self.salvaged);
        let writing = commit.clone();
        let result = self
            .on_file(move |file| match writing.events.is_empty() {
                true => file.finish(|log| log.commit(&writing)),
                false => Ok(file.log()?.commit(&writing)?),
            })
            .await;
        if result.is_ok() {
            self.routes.all.iter_mut().for_each(|route| route.is_saved = self.salvaged == salvaged);
            commit.prunes.iter().for_each(|prune| self.routes.all[prune.route].row.pruned_to = prune.to);
        } else {
            self.has_failed = true;
            self.shared.consumers.lock().values().for_each(|consumer| consumer.cursor.lock().is_dirty = true);
        }
        Ok((commit, result?))
    }

    async fn commit(&mut self, publishes: Vec<Publish>, flushes: Vec<(Arc<Consumer>, Reply<()>)>) {
        let (mut events, mut replies) = (Vec::with_capacity(publishes.len()), Vec::with_capacity(publishes.len()));
        let added_before = self.added;
        for (together, reply) in publishes {
            let size = together.iter().map(|event| event.envelope().len() as u64).sum();
            match (
                together.first().and_then(|event| self.routes.of(&event.attributes().source, &self.shared.consumers)),
                self.check_room(size, self.added - added_before),
            ) {
                (None, _) => drop(reply.send(Ok(vec![Published::Unrouted; together.len()]))),
                (Some(_), Err(error)) => {
                    self.set_health(Err(&error));
                    self.is_untidy = true;
                    drop(reply.send(Err(error)));
                }
                (Some(route), Ok(())) => {
                    self.added += size;
                    replies.push((reply, together.len()));
                    events.extend(together.into_iter().map(|event| (route, event)));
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
                self.hand_out(&commit, &positions);
                let mut outcomes =
                    positions.iter().map(|position| position.map_or(Published::Duplicate, |_| Published::Stored));
                for (reply, count) in replies {
                    let _ = reply.send(Ok(outcomes.by_ref().take(count).collect()));
                }
            }
            Err(error) => {
                replies.into_iter().for_each(|(reply, _)| drop(reply.send(Err(error.clone()))));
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
        let prunes = self.routes.prunable(self.is_short_of_room());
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

    fn hand_out(&mut self, commit: &Commit, positions: &[Option<u64>]) {
        let stored = commit.events.iter().cloned().zip(positions).filter(|(_, position)| position.is_some());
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
        match self.on_file(move |file| file.log()?.read(&routes, from, head)).await {
            Ok((range, events)) => {
                let (pipeline, lost) = (&consumer.name, consumer.cursor.lock().fill(id, range, events, head));
                if lost > 0 {
                    Place::Bus.report(format_args!("{lost} events of {pipeline} were on a damaged page, and are lost"));
                    self.is_untidy = true;
                }
            }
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
        self.salvage().await;
        let was_active = self.shared.is_dirty.swap(false, Ordering::Relaxed) || self.added > 0;
        let commit = self.pruning();
        let result = self.write(commit).await;
        let mut has_more = result.as_ref().is_ok_and(|(commit, _)| commit.prunes.iter().any(|prune| prune.is_partial));
        // Events may be waiting for the room that was just freed, so only a quiet bus is shrunk whole.
        let tidying = match () {
            () if self.is_short_of_room() => Tidying::ShortOfRoom,
            () if was_active || has_more => Tidying::Busy,
            () => Tidying::Idle,
        };
        let tidied = self.on_file(move |file| file.finish(|log: &mut Log| log.tidy(tidying))).await;
        has_more |= *tidied.as_ref().unwrap_or(&false);
        self.has_failed = result.is_err() || tidied.is_err();
        if let Ok(space) = self.on_file(LogFile::space).await {
            self.measured(space);
        }
        if !self.shared.is_up.load(Ordering::Relaxed) && result.is_ok() && self.check_room(64 << 10, 0).is_ok() {
            self.set_health(Ok(()));
        }
        self.is_untidy = was_active || has_more || self.has_failed || !self.shared.is_up.load(Ordering::Relaxed);
        self.tidied = Instant::now() - if has_more { TIDY_BUSY.mul_f32(0.9) } else { Duration::ZERO };
    }

    fn measured(&mut self, space: Space) {
        (self.space, self.added) = (space, 0);
        gauge!("hookspan_bus_bytes").set(space.used as f64);
        gauge!("hookspan_disk_free_bytes").set(space.disk.map_or(0, |disk| disk.free) as f64);
        gauge!("hookspan_disk_total_bytes").set(space.disk.map_or(0, |disk| disk.total) as f64);
    }
}

fn end(consumer: &Consumer, error: BusError) {
    consumer.cursor.lock().fail(error);
    consumer.has_news.notify_waiters();
}
