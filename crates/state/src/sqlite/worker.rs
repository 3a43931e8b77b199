//! The thread that owns the database. The calls that arrive during one commit share the next.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use hookspan_core::StoreError;
use tokio::sync::oneshot;

use super::database::{Database, Need};
use super::table::Table;

/// Bounds the wait of the first call in a commit.
const MOST_CALLS: usize = 512;

/// How long after a change the log is checkpointed and expired records are swept.
const TIDY_AFTER: Duration = Duration::from_secs(1);

/// Tidying is done in parts, since calls wait meanwhile. On a full disk each part must fit in the reserve.
const MOST_SWEPT: u32 = 2000;
const MOST_SWEPT_WHEN_SHORT: u32 = 200;
const MOST_PAGES_CUT: u32 = 256;
const BETWEEN_PARTS: Duration = Duration::from_millis(2);

pub enum Message {
    Call(Box<dyn Call>),
    Close(oneshot::Sender<()>),
}

/// One call to the store. It runs again if the commit that it shared fails.
pub trait Call: Send {
    fn need(&self) -> Need;
    fn run(&mut self, table: &mut Table) -> rusqlite::Result<()>;
    /// Gives the caller the result of the last run, unless that was not committed.
    fn answer(self: Box<Self>, committed: Result<(), StoreError>);
}

pub struct Worker {
    database: Database,
    tidy_at: Option<Instant>,
}

impl Worker {
    pub fn new(database: Database) -> Self {
        Self { database, tidy_at: Some(Instant::now()) }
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
        // A replaced token must not stay behind in a free page.
        self.tidy();
        drop(self);
        let _ = closer.send(());
    }

    fn answer(&mut self, mut calls: Vec<Box<dyn Call>>) {
        let changes = self.database.changes();
        if calls.len() > 1 && self.commit_calls(&mut calls).is_ok() {
            calls.into_iter().for_each(|call| call.answer(Ok(())));
        } else {
            // Each runs alone, so that a write which does not fit fails no read and no delete.
            for mut call in calls {
                let committed = self.commit_calls(std::slice::from_mut(&mut call));
                call.answer(committed);
            }
        }
        if self.database.changes() != changes {
            let soon = Instant::now() + TIDY_AFTER;
            self.tidy_at = Some(self.tidy_at.map_or(soon, |at| at.min(soon)));
        }
    }

    fn commit_calls(&mut self, calls: &mut [Box<dyn Call>]) -> Result<(), StoreError> {
        let need = calls.iter().map(|call| call.need()).sum();
        self.database.commit(need, |table| calls.iter_mut().try_for_each(|call| call.run(table)))
    }

    /// Sweeps, shrinks and checkpoints. With nothing left to expire, the thread then sleeps until the next call.
    fn tidy(&mut self) {
        let most = if self.database.is_short_of_room() { MOST_SWEPT_WHEN_SHORT } else { MOST_SWEPT };
        let tidied = self.database.commit(Need::Nothing, |table| {
            table.save_clock()?;
            table.sweep(most)?;
            Ok((table.shrink(MOST_PAGES_CUT)?, table.until_next_expiry()?))
        });
        self.database.checkpoint();
        let wait = match tidied {
            Ok((true, _) | (_, Some(Duration::ZERO))) => Some(BETWEEN_PARTS),
            Ok((false, next)) => next.map(|wait| wait + TIDY_AFTER),
            Err(_) => Some(TIDY_AFTER),
        };
        self.tidy_at = wait.and_then(|wait| Instant::now().checked_add(wait));
    }
}
