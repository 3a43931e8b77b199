//! The thread that owns the database. The calls that arrive during one commit share the next.

use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use hookspan_core::{Millis, StoreError};
use rusqlite::ErrorCode;
use tokio::sync::oneshot;

use super::folder::Folder;
use super::table::Table;

/// Bounds the wait of the first call in a commit.
const MOST_CALLS: usize = 512;

/// How long after a change the log is checkpointed and expired records are swept.
const TIDY_AFTER: Duration = Duration::from_secs(1);

/// Calls wait while a sweep runs, so a long one is done in parts.
const MOST_SWEPT: u32 = 2000;

pub enum Message {
    Call(Box<dyn Call>),
    Close(oneshot::Sender<()>),
}

/// One call to the store. It runs again if the commit that it shared fails.
pub trait Call: Send {
    /// Whether it may need more disk space.
    fn grows(&self) -> bool;
    fn run(&mut self, table: &mut Table) -> rusqlite::Result<()>;
    /// Gives the caller the result of the last run, unless that was not committed.
    fn answer(self: Box<Self>, committed: Result<(), StoreError>);
}

pub struct Worker {
    // Fields drop in this order: the database closes before the folder is unlocked.
    table: Table,
    folder: Folder,
    tidy_at: Option<Instant>,
}

impl Worker {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let mut folder = Folder::claim(path)?;
        let database = folder.database();
        let (table, format) = Table::open(&database)
            .or_else(|_| {
                folder.spend_reserve();
                Table::open(&database)
            })
            .map_err(|error| failure(&database, &error))?;
        crate::check_format(&database.display().to_string(), format)?;
        Ok(Self { table, folder, tidy_at: Some(Instant::now()) })
    }

    pub fn serve(mut self, messages: &Receiver<Message>) {
        let closer = loop {
            if self.tidy_at.is_some_and(|at| at <= Instant::now()) {
                self.tidy();
            }
            let wait = self.tidy_at.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            let first = match messages.recv_timeout(wait) {
                Ok(message) => message,
                Err(RecvTimeoutError::Timeout) => continue,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let (mut calls, mut closer) = (Vec::new(), None);
            for message in [first].into_iter().chain(messages.try_iter().take(MOST_CALLS)) {
                match message {
                    Message::Call(call) => calls.push(call),
                    Message::Close(done) => closer = Some(done),
                }
            }
            self.answer(calls);
            if let Some(closer) = closer {
                break closer;
            }
        };
        drop(self);
        let _ = closer.send(());
    }

    fn answer(&mut self, mut calls: Vec<Box<dyn Call>>) {
        let changes = self.table.connection.total_changes();
        if self.commit_calls(&mut calls).is_ok() {
            calls.into_iter().for_each(|call| call.answer(Ok(())));
        } else {
            // Each runs alone, so that a write which does not fit fails no read and no delete.
            for mut call in calls {
                let committed = self.commit_calls(std::slice::from_mut(&mut call));
                call.answer(committed);
            }
        }
        if self.table.connection.total_changes() != changes {
            let soon = Instant::now() + TIDY_AFTER;
            self.tidy_at = Some(self.tidy_at.map_or(soon, |at| at.min(soon)));
        }
    }

    fn commit_calls(&mut self, calls: &mut [Box<dyn Call>]) -> Result<(), StoreError> {
        if calls.iter().any(|call| call.grows()) {
            self.folder.keep_reserve().map_err(|error| {
                StoreError::Unavailable(format!("{} cannot grow: {error}", self.folder.database().display()))
            })?;
        }
        self.commit(|table| calls.iter_mut().try_for_each(|call| call.run(table)))
    }

    fn commit(&mut self, work: impl FnOnce(&mut Table) -> rusqlite::Result<()>) -> Result<(), StoreError> {
        let table = &mut self.table;
        let result = table.run("BEGIN").and_then(|()| work(table)).and_then(|()| table.run("COMMIT"));
        result.map_err(|error| {
            self.table.roll_back();
            if matches!(error.sqlite_error_code(), Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure)) {
                self.folder.spend_reserve();
                // After a checkpoint the log starts again in the space that it already has.
                let _ = self.table.checkpoint();
            }
            failure(&self.folder.database(), &error)
        })
    }

    /// Sweeps and checkpoints. With nothing left to expire, the thread then sleeps until the next call.
    fn tidy(&mut self) {
        let swept = self.commit(|table| table.sweep(MOST_SWEPT));
        let next = self.table.checkpoint().and_then(|()| self.table.next_expiry());
        let wait = match (swept, next) {
            (Ok(()), Ok(None)) => None,
            (Ok(()), Ok(Some(at))) if at + TIDY_AFTER < Millis::now() => Some(Duration::from_millis(10)),
            (Ok(()), Ok(Some(at))) => Some(at.since(Millis::now()) + TIDY_AFTER),
            _ => Some(TIDY_AFTER),
        };
        self.tidy_at = wait.and_then(|wait| Instant::now().checked_add(wait));
    }
}

fn failure(database: &Path, error: &rusqlite::Error) -> StoreError {
    let database = database.display();
    match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
            StoreError::Refused(format!("{database} is damaged ({error}): restore it from a backup"))
        }
        Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
            StoreError::Refused(format!("{database} cannot be written: {error}"))
        }
        _ => StoreError::Unavailable(format!("{database}: {error}")),
    }
}
