//! `thread_key`: which message began a thread.
//!
//! A key belongs to a connection, so that one pipeline can continue or update what another posted.
//! Its record in the state store lists one thread for each channel that the key was used in. Starting
//! a thread takes a lock on the key, which makes one of two first posts the reply to the other.

use std::sync::Arc;
use std::time::Duration;

use hookspan_connections::Connection;
use hookspan_core::{Cause, Expect, Failure, Lease, Millis, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use serde::{Deserialize, Serialize};

use super::api::Posted;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// How long a key is remembered after its last use.
const KEPT_FOR: Duration = Duration::from_secs(90 * DAY.as_secs());

/// How long an attempt waits for another's first post, before it hands the waiting to the engine.
const PATIENCE: Duration = Duration::from_secs(2);

/// How often the saving of a new thread is tried.
const SAVES: usize = 3;

#[derive(Clone, Serialize, Deserialize)]
pub struct Thread {
    /// The channel as the step named it, in the form of [`channel_key`].
    pub named: String,
    pub parent: Posted,
    /// The idempotency key of the post that began it.
    pub begun_by: Uid,
}

impl Thread {
    pub fn is_in(&self, channel: &str) -> bool {
        self.named == channel_key(channel) || self.parent.channel == channel
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Record {
    threads: Vec<Thread>,
    saved: Millis,
}

/// The same for `#Design` and `design`.
pub fn channel_key(channel: &str) -> String {
    channel.trim_start_matches('#').to_lowercase()
}

/// The threads of one key.
pub struct Threads<'a> {
    connection: &'a Connection,
    store: &'a dyn Store,
    key: String,
}

impl<'a> Threads<'a> {
    pub fn of(thread_key: &str, connection: &'a Connection, store: &'a dyn Store) -> Self {
        Self { connection, store, key: format!("thread/{}", Uid::of(&[connection.name(), thread_key])) }
    }

    pub async fn all(&self) -> Result<Vec<Thread>, Failure> {
        let Some((record, revision)) = load_or_set_aside::<Record>(self.store, &self.key).await? else {
            return Ok(Vec::new());
        };
        if Millis::now().since(record.saved).max(record.saved.since(Millis::now())) > DAY {
            let renewed = Record { threads: record.threads.clone(), saved: Millis::now() };
            // If this fails, the next use renews it.
            let _ = self.store.save(&self.key, &renewed, Expect::Revision(revision), Some(KEPT_FOR)).await;
        }
        Ok(record.threads)
    }

    pub async fn find(&self, channel: &str) -> Result<Option<Thread>, Failure> {
        Ok(self.all().await?.into_iter().find(|thread| thread.is_in(channel)))
    }

    /// Waits for the right to begin a thread.
    pub async fn lock(&self) -> Result<Arc<dyn Lease>, Failure> {
        let turn = tokio::time::timeout(PATIENCE, self.connection.leases().lock(&self.key)).await;
        Ok(turn.map_err(|_| Failure::Throttled {
            cause: Cause::new("another event is posting the first message of this thread"),
            gate: self.key.clone(),
            after: PATIENCE / 4,
        })??)
    }

    /// Remembers a thread whose first message was just posted, in place of one whose first message is `gone`.
    /// Of two posts that both find it gone, the first to get here begins the thread.
    ///
    /// It cannot fail, since the engine would answer a failure by posting that message again.
    pub async fn begin(&self, thread: &Thread, gone: Option<&Thread>) {
        let add = |all: &mut Vec<Thread>| {
            all.retain(|other| gone.is_none_or(|gone| other.begun_by != gone.begun_by));
            if !all.iter().any(|other| other.named == thread.named) {
                all.push(thread.clone());
            }
        };
        for tries_left in (0..SAVES).rev() {
            match self.change(add).await {
                Ok(()) => return,
                Err(_) if tries_left > 0 => tokio::time::sleep(PATIENCE / 2).await,
                Err(error) => tracing::warn!(%error, "a Slack thread was not saved, so the next post begins another"),
            }
        }
    }

    pub async fn forget(&self, gone: &Thread) -> Result<(), Failure> {
        self.change(|all| all.retain(|other| other.begun_by != gone.begun_by)).await
    }

    async fn change(&self, change: impl Fn(&mut Vec<Thread>)) -> Result<(), Failure> {
        loop {
            let (mut record, expect) = match load_or_set_aside::<Record>(self.store, &self.key).await? {
                Some((record, revision)) => (record, Expect::Revision(revision)),
                None => (Record::default(), Expect::Absent),
            };
            change(&mut record.threads);
            record.saved = Millis::now();
            match self.store.save(&self.key, &record, expect, Some(KEPT_FOR)).await {
                Err(StoreError::Conflict) => {}
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }
}
