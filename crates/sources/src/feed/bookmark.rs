//! A feed's saved position, which its record calls a cursor.

use std::time::Duration;

use hookspan_core::{Backoff, Cause, Expect, Lease, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::health::{Health, Reason};

const RETRY: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));

/// In a burst, saving every cursor would double the writes to disk.
const BETWEEN_SAVES: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
struct Record {
    cursor: Option<Value>,
}

/// Where an owner begins.
pub struct Start {
    pub cursor: Option<Value>,
    /// Whether this source had an owner before, so that without a cursor there is a gap.
    pub has_run: bool,
}

/// One owner's hold on the record.
pub struct Bookmark<'a> {
    store: &'a dyn Store,
    lease: &'a dyn Lease,
    health: &'a Health,
    key: String,
    expect: Expect,
    saved: Option<Value>,
}

impl<'a> Bookmark<'a> {
    pub fn new(store: &'a dyn Store, lease: &'a dyn Lease, health: &'a Health, stream: Uid) -> Self {
        let key = format!("cursor/{}/{stream}", health.name());
        Self { store, lease, health, key, expect: Expect::Absent, saved: None }
    }

    /// Waits for the cursor, since starting without it would leave a gap.
    pub async fn open(&mut self) -> Start {
        let mut failures = 0;
        loop {
            let error = match self.take_over().await {
                Ok(start) => return start,
                Err(error) => error,
            };
            failures += 1;
            let problem = Cause::new(format_args!("cannot read the cursor: {error}"));
            self.health.went_down(Reason::State, problem);
            sleep(RETRY.after(failures)).await;
        }
    }

    async fn take_over(&mut self) -> Result<Start, StoreError> {
        // A damaged record has no cursor to give, but it still shows that there is a gap.
        let has_record = self.store.get(&self.key).await?.is_some();
        self.read().await?;
        let start = Start { cursor: self.saved.clone(), has_run: has_record };
        // Writing it back makes any late write of the last owner fail.
        self.write(start.cursor.clone()).await?;
        Ok(start)
    }

    /// Saves the newest cursor whenever there is one.
    pub async fn follow(&mut self, durable: &mut watch::Receiver<Option<Value>>) {
        while durable.changed().await.is_ok() {
            let cursor = durable.borrow_and_update().clone();
            self.save(cursor).await;
            sleep(BETWEEN_SAVES).await;
        }
    }

    pub async fn save(&mut self, cursor: Option<Value>) {
        let mut failures = 0;
        while self.saved != cursor && self.lease.is_held() {
            let written = match self.write(cursor.clone()).await {
                // The lease is still ours, so this was a write of ours whose answer we did not get.
                Err(StoreError::Conflict) => self.read().await,
                written => written,
            };
            if let Err(error) = written {
                failures += 1;
                self.health.fault(Reason::State, format_args!("cannot save the cursor: {error}"));
                sleep(RETRY.after(failures)).await;
            }
        }
    }

    async fn read(&mut self) -> Result<(), StoreError> {
        (self.saved, self.expect) = match load_or_set_aside(self.store, &self.key).await? {
            Some((Record { cursor }, revision)) => (cursor, Expect::Revision(revision)),
            None => (None, Expect::Absent),
        };
        Ok(())
    }

    async fn write(&mut self, cursor: Option<Value>) -> Result<(), StoreError> {
        let record = Record { cursor };
        self.expect = Expect::Revision(self.store.save(&self.key, &record, self.expect, None).await?);
        self.saved = record.cursor;
        Ok(())
    }
}
