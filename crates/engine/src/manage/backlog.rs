//! Counting, listing, moving and dropping unfinished events. Any replica can do it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use hookspan_core::{Event, Expect, Millis, StoreError, Uid};
use metrics::gauge;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::transfer::REQUEST_LIFETIME;
use super::{drain, dropped};
use crate::records::{self, Kind, Progress, Registration, Request, Signal, Waiting};
use crate::storage::{self, BATCH, Found};
use crate::{Engine, Error, Moved, Selection};

/// A scrape waits this long for a broker or a store, and then reports the last figures.
const GAUGE_PATIENCE: Duration = Duration::from_secs(2);

/// What one pipeline has not finished.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backlog {
    pub pipeline: String,
    /// No replica has it in its files any more.
    pub removed: bool,
    /// `on_bus` and `waiting` together.
    pub backlog: u64,
    pub on_bus: u64,
    /// Events in the state store: for a retry, a rate limit, their turn, a debounce or a digest.
    pub waiting: u64,
    pub dead_letters: u64,
}

#[derive(Serialize)]
pub struct WaitingEvent {
    pub id: String,
    pub pipeline: String,
    /// The step that last failed and why. Both are empty for an event that has not had its turn.
    pub step: String,
    pub error: String,
    /// Failed attempts since anything last succeeded.
    pub attempts: u32,
    pub event: Arc<Event>,
}

impl Engine {
    /// Every pipeline, and those that were removed and left something.
    pub async fn backlog(&self) -> Result<Vec<Backlog>, Error> {
        let consumers = self.parts.bus.consumers().await?;
        let mut names: Vec<_> = self.pipelines().iter().map(|pipeline| pipeline.name.clone()).collect();
        names.extend(self.strangers(&consumers).await?);
        let rows = names.into_iter().map(|pipeline| async {
            let count = async |kind: Kind| self.parts.store.count(&kind.prefix(&pipeline)).await;
            let on_bus = consumers.iter().find(|consumer| consumer.name == pipeline).map_or(0, |found| found.backlog);
            let (waiting, dead_letters) =
                (count(Kind::Wait).await? + count(Kind::Inbox).await?, count(Kind::Dead).await?);
            let removed = self.pipeline(&pipeline).is_none() && !self.is_run_elsewhere(&pipeline).await?;
            Ok::<_, StoreError>(Backlog { pipeline, removed, backlog: on_bus + waiting, on_bus, waiting, dead_letters })
        });
        Ok(try_join_all(rows).await?)
    }

    /// Brings the gauges up to date. They are read from the bus and the store, so they are right on
    /// every replica, and cost nothing between scrapes.
    pub async fn refresh_gauges(&self) {
        let (backlog, is_state_up) =
            tokio::join!(tokio::time::timeout(GAUGE_PATIENCE, self.backlog()), self.is_state_up());
        gauge!("hookspan_bus_up").set(u8::from(self.is_bus_up()));
        gauge!("hookspan_state_up").set(u8::from(is_state_up));
        let Ok(Ok(rows)) = backlog else { return };
        let orphaned: u64 = rows.iter().filter(|row| row.removed).map(|row| row.backlog + row.dead_letters).sum();
        gauge!("hookspan_orphaned_events").set(orphaned as f64);
        for row in rows.into_iter().filter(|row| self.pipeline(&row.pipeline).is_some()) {
            gauge!("hookspan_backlog", "pipeline" => row.pipeline.clone()).set(row.backlog as f64);
            gauge!("hookspan_dead_letters", "pipeline" => row.pipeline).set(row.dead_letters as f64);
        }
    }

    pub fn is_bus_up(&self) -> bool {
        self.parts.bus.is_up()
    }

    pub async fn is_state_up(&self) -> bool {
        matches!(tokio::time::timeout(GAUGE_PATIENCE, self.parts.store.get("pipeline/-")).await, Ok(Ok(_)))
    }

    pub(crate) async fn check_known(&self, name: &str) -> Result<(), Error> {
        if self.pipeline(name).is_some() {
            return Ok(());
        }
        let mut known = self.strangers(&self.parts.bus.consumers().await?).await?;
        if known.iter().any(|stranger| stranger == name) {
            return Ok(());
        }
        known.extend(self.pipelines().iter().map(|pipeline| pipeline.name.clone()));
        Err(Error::NotFound(format!("no pipeline is named {name:?}; there are: {}", known.join(", "))))
    }

    async fn is_forgotten(&self, name: &str) -> Result<bool, Error> {
        Ok(self.pipeline(name).is_none()
            && self.parts.store.get(&Registration::key(name)).await?.is_none()
            && drain::backlog(&*self.parts.bus, name).await?.is_none())
    }

    async fn waiting_keys(&self, selection: &Selection) -> Result<Vec<String>, Error> {
        if let Some(name) = &selection.pipeline {
            self.check_known(name).await?;
        }
        selection.keys(&*self.parts.store, &[Kind::Wait, Kind::Inbox], "waiting event").await
    }

    /// One page of the events that wait in the state store, and how many there are in all.
    pub async fn waiting(
        &self,
        selection: &Selection,
        offset: usize,
        limit: usize,
    ) -> Result<(Vec<WaitingEvent>, usize), Error> {
        let (store, keys) = (&*self.parts.store, self.waiting_keys(selection).await?);
        let page: Vec<_> = keys.iter().skip(offset).take(limit).cloned().collect();
        let found = storage::read_all::<Waiting>(store, &page).await?;
        let events = page.iter().zip(found).map(|(key, found)| async move {
            let pipeline = records::pipeline_of(key).to_owned();
            let (event, Progress { step, error, failures, .. }) = match found {
                Found::Nothing => return Ok(None),
                Found::Damaged(error) | Found::Refused(error) => (storage::stand_in(key), Progress::unreadable(&error)),
                Found::Record(Waiting { event, progress, .. }) => {
                    let noted = storage::read(store, &Kind::Progress.key(&pipeline, event.uid())).await?;
                    (event, progress.or(noted.record()).unwrap_or_default())
                }
            };
            let id = records::public_id(key);
            Ok::<_, StoreError>(Some(WaitingEvent { id, pipeline, step, error, attempts: failures, event }))
        });
        Ok((try_join_all(events).await?.into_iter().flatten().collect(), keys.len()))
    }

    /// Ends every wait in the pipelines of these events, and gives the number of events.
    pub async fn retry_waiting(&self, selection: &Selection) -> Result<usize, Error> {
        let keys = self.waiting_keys(selection).await?;
        let mut names: BTreeSet<_> = records::pipelines_of(&keys).into_iter().map(str::to_owned).collect();
        // Events for which the store has no room wait in memory, and are in no list.
        let is_meant =
            |name: &String| selection.ids.is_empty() && selection.pipeline.as_ref().is_none_or(|one| one == name);
        names.extend(self.pipelines().iter().map(|pipeline| pipeline.name.clone()).filter(is_meant));
        self.signal(Signal::RetryNow, names.iter().map(String::as_str).collect()).await?;
        Ok(keys.len())
    }

    /// Deletes waiting events for good, which frees their keys, and gives their number.
    pub async fn drop_waiting(&self, selection: &Selection) -> Result<usize, Error> {
        let keys = self.waiting_keys(selection).await?;
        let deleted = async {
            for batch in keys.chunks(BATCH) {
                dropped::note(&*self.parts.store, batch).await?;
                self.parts
                    .store
                    .write(batch.iter().flat_map(|key| records::delete_with_progress(key)).collect())
                    .await?;
            }
            Ok(keys.len())
        };
        let deleted = deleted.await;
        self.signal(Signal::Dropped, records::pipelines_of(&keys)).await?;
        deleted
    }

    async fn signal(&self, signal: Signal, pipelines: BTreeSet<&str>) -> Result<(), StoreError> {
        for name in pipelines {
            self.parts.store.write(vec![signal.send(name)?]).await?;
            self.nudge(name);
        }
        Ok(())
    }

    /// Moves all that a pipeline has not finished to another, or drops it if `to` is None. A removed
    /// pipeline stops collecting at once, and a move takes its dead letters along.
    pub async fn move_backlog(&self, from: &str, to: Option<&str>) -> Result<Moved, Error> {
        self.check_known(from).await?;
        if let Some(to) = to {
            self.check_known(to).await?;
            if to == from || (self.pipeline(to).is_none() && !self.is_run_elsewhere(to).await?) {
                return Err(Error::Refused(format!(
                    "events can only move to another, running pipeline, and {to:?} is not one"
                )));
            }
        }
        let store = &*self.parts.store;
        let (key, began) = (Kind::Request.key(from, Uid::random()), Instant::now());
        let request = Request { to: to.map(str::to_owned), until: Millis::now(), begun: None, result: None };
        store.save(&key, &request, Expect::Any, Some(REQUEST_LIFETIME)).await?;
        store.write(vec![Signal::Request.send(from)?]).await?;
        self.nudge(from);
        self.tidy.notify_one();
        while began.elapsed() < REQUEST_LIFETIME {
            // A removed pipeline that has nothing left may be forgotten before anyone sees the request.
            let is_forgotten = self.is_forgotten(from).await?;
            let Some((Request { result, .. }, _)) = store.load(&key).await? else { break };
            if let Some(moved) = result.or(is_forgotten.then(Moved::default)) {
                store.delete(&key, Expect::Any).await?;
                to.into_iter().for_each(|to| self.nudge(to));
                return Ok(moved);
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Err(Error::Refused(format!(
            "the owner of {from:?} has not finished after {REQUEST_LIFETIME:?}; `hookspan backlog list` shows how far it is"
        )))
    }
}
