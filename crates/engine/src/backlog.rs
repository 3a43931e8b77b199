//! Counting, listing, moving and dropping unfinished events. Any replica can do it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use hookspan_core::{Event, Expect, Millis, StoreError, Uid};
use metrics::gauge;
use serde::{Deserialize, Serialize};

use crate::evacuate::{REQUEST_LIFETIME, Request};
use crate::progress::Progress;
use crate::records::{self, Bell, Waiting};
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
            let count = async |kind: &str| self.parts.store.count(&records::prefix(kind, &pipeline)).await;
            let on_bus = consumers.iter().find(|consumer| consumer.name == pipeline).map_or(0, |found| found.backlog);
            let (waiting, dead_letters) = (count("wait").await? + count("inbox").await?, count("dead").await?);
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

    async fn waiting_keys(&self, selection: &Selection) -> Result<Vec<String>, Error> {
        if let Some(name) = &selection.pipeline {
            self.check_known(name).await?;
        }
        selection.keys(&*self.parts.store, &["wait", "inbox"], "waiting event").await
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
        let events = records::load_all::<Waiting>(store, &page).await?.into_iter().map(|(key, waiting)| async move {
            let pipeline = records::pipeline_of(&key).to_owned();
            let noted = store.load::<Progress>(&records::progress_key(&pipeline, waiting.event.uid())).await?;
            let Progress { step, error, failures, .. } = noted.map(|(progress, _)| progress).unwrap_or_default();
            let id = records::public_id(&key);
            Ok::<_, StoreError>(WaitingEvent { id, pipeline, step, error, attempts: failures, event: waiting.event })
        });
        Ok((try_join_all(events).await?, keys.len()))
    }

    /// Ends the backoff in the pipelines of these events, and gives the number of events.
    pub async fn retry_waiting(&self, selection: &Selection) -> Result<usize, Error> {
        let keys = self.waiting_keys(selection).await?;
        self.wake_pipelines_of(&keys).await?;
        Ok(keys.len())
    }

    /// Deletes waiting events for good, which frees their keys, and gives their number.
    pub async fn drop_waiting(&self, selection: &Selection) -> Result<usize, Error> {
        let keys = self.waiting_keys(selection).await?;
        for batch in keys.chunks(records::BATCH) {
            let progress = |key: &String| Some(records::progress_key(records::pipeline_of(key), records::uid_of(key)?));
            let doomed = batch.iter().cloned().chain(batch.iter().filter_map(progress));
            self.parts.store.write(doomed.map(records::delete).collect()).await?;
        }
        self.wake_pipelines_of(&keys).await?;
        Ok(keys.len())
    }

    async fn wake_pipelines_of(&self, keys: &[String]) -> Result<(), StoreError> {
        for name in records::pipelines_of(keys) {
            self.parts.store.write(vec![Bell::Wake.ring(name)?]).await?;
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
        let key = format!("{}{}", records::prefix("request", from), Uid::random());
        let request = Request { to: to.map(str::to_owned), until: Millis::now(), result: None };
        store.save(&key, &request, Expect::Any, Some(REQUEST_LIFETIME)).await?;
        store.write(vec![Bell::Request.ring(from)?]).await?;
        self.nudge(from);
        self.tidy.notify_one();
        while let Some((Request { result, .. }, _)) = store.load(&key).await? {
            if let Some(moved) = result {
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
