//! Taking in what others left for this pipeline: replays, moved events and a guest's retries.

use std::time::Duration;

use hookspan_core::StoreError;
use tokio::time::Instant;

use super::{End, Session};
use crate::lanes::Job;
use crate::records::{self, BATCH, Bell};

/// A writer can die between filling the inbox and ringing the bell.
const LOOK_ANYWAY: Duration = Duration::from_secs(120);

impl Session {
    pub(super) async fn answer_bells(&mut self) -> Result<(), StoreError> {
        let (setting, now) = (self.setting.clone(), Instant::now());
        let (name, store) = (setting.metered.name(), &setting.store);
        if self.look.is_none_or(|at| at > now) {
            return Ok(());
        }
        if self.is_guest() {
            let waiting = store.count(&records::prefix("wait", name)).await?;
            self.waiting_elsewhere = (waiting + store.count(&records::prefix("inbox", name)).await?) as usize;
            self.look = None;
            return Ok(());
        }
        // The bells are silenced first, so that one rung from here on is heard again.
        let bells = store.keys(&records::prefix("bell", name)).await?;
        if !bells.is_empty() {
            self.write(bells.iter().map(records::delete).collect()).await?;
        }
        if bells.contains(&Bell::Wake.key(name)) {
            self.wake_all();
        }
        if bells.contains(&Bell::Request.key(name)) {
            self.finish(Ok(End::Again));
        }
        self.inbox = store.keys(&records::prefix("inbox", name)).await?.into();
        self.look = store.is_shared().then(|| now + LOOK_ANYWAY);
        Ok(())
    }

    pub(super) fn can_adopt(&self) -> bool {
        !self.inbox.is_empty() && self.lanes.parked < self.setting.metered.pipeline.max_waiting
    }

    /// Moves one batch from the inbox to the lanes.
    pub(super) async fn adopt(&mut self) -> Result<(), StoreError> {
        if !self.can_adopt() {
            return Ok(());
        }
        let setting = self.setting.clone();
        let name = setting.metered.name();
        let keys: Vec<_> = self.inbox.iter().take(BATCH).cloned().collect();
        let mut arrivals = Vec::new();
        let mut uids = std::collections::HashSet::new();
        let records = records::load_some(&*setting.store, &keys).await?;
        let read = records.len();
        for (key, record) in keys.into_iter().zip(records) {
            let log =
                |error: &_| tracing::error!(pipeline = name, %error, "an event cannot be read, and stays in the inbox");
            let Some(waiting) = record.and_then(|record| record.inspect_err(log).ok()) else { continue };
            if self.lanes.has_event(waiting.event.uid()) || !uids.insert(waiting.event.uid()) {
                // A dead letter can be replayed before its first run has been settled.
                self.look = Some(Instant::now() + Duration::from_secs(1));
                continue;
            }
            let lane = setting.metered.pipeline.admit(&waiting.event).ok();
            let ticket =
                self.ticket(lane.unwrap_or(waiting.event.uid()), &waiting.event, waiting.sealed || lane.is_none());
            arrivals.push((key, ticket, waiting));
        }

        let mut writes = Vec::new();
        for (key, ticket, waiting) in &mut arrivals {
            // These events go behind the held ones of their lanes, which must then be parked too.
            self.to_park.insert(ticket.lane);
            if let Some(progress) = waiting.progress.take() {
                writes.push(records::put(records::progress_key(name, ticket.uid), &progress)?);
            }
            writes.push(records::put(ticket.key(name), waiting)?);
            writes.push(records::delete(&*key));
        }
        self.park().await?;
        if arrivals.iter().any(|(_, ticket, _)| self.lanes.get(ticket.lane).is_some_and(|lane| lane.held().count() > 0))
        {
            // A lane that is settling cannot be parked. That takes a moment.
            self.store_rests = Some(Instant::now() + Duration::from_millis(5));
            return Ok(());
        }
        if let Err(error) = self.write(writes).await {
            // Some of them may have moved. A new session reads where each one is.
            self.finish(Err(error.into()));
            return Ok(());
        }
        self.inbox.drain(..read);
        let now = Instant::now();
        arrivals.into_iter().for_each(|(_, ticket, _)| self.enqueue(Job::parked(ticket), now));
        Ok(())
    }
}
