//! Keeping room on a server that does not tell how much it has.
//!
//! The table `hookspan_reserve` holds room, since emptying a table gives its file back at once, where a
//! delete frees nothing before a vacuum. It is emptied for an essential write that does not fit, and then
//! takes back what is left. A role that may not make the table does without.

use std::time::Duration;

use hookspan_core::StoreError;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::pool::{Pool, is_full};

/// An insert that runs out of room leaves its pages in the file, where a vacuum would give them away. With
/// a column of varying length the table would have an index, and emptying that takes room.
const CREATE: &str =
    "CREATE UNLOGGED TABLE IF NOT EXISTS hookspan_reserve (filler name) WITH (autovacuum_enabled = false)";

/// To about 2 MiB. A row takes 92 bytes.
const FILL: &str = "INSERT INTO hookspan_reserve
    SELECT '' FROM generate_series(1, (2097152 - pg_relation_size('hookspan_reserve')) / 92)";

const EMPTY: &str = "TRUNCATE hookspan_reserve";

const VACUUM: &str = "VACUUM (SKIP_LOCKED) hookspan_state";

/// For this long after a write did not fit there is no room. Then a write has to find out.
const FULL_FOR: Duration = Duration::from_secs(3);

const REFILL_EVERY: Duration = Duration::from_secs(300);

/// Another replica's write may take the room first.
const ESSENTIAL_TRIES: usize = 3;

#[derive(Default)]
pub struct Room {
    known: Mutex<Known>,
    lending: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    refused: Option<Instant>,
    /// From a refusal until the reserve is whole again.
    is_short: bool,
}

impl Room {
    pub async fn set_aside(&self, pool: &Pool) {
        let filled = async { pool.query(CREATE, &[]).await.and(pool.query(FILL, &[]).await) };
        if let Err(error) = filled.await {
            self.note(&error);
            tracing::debug!(%error, "cannot set room aside in PostgreSQL");
        }
    }

    /// A crash or a failover empties the table, which is not logged.
    pub async fn keep_set_aside(&self, pool: &Pool) {
        loop {
            tokio::time::sleep(REFILL_EVERY).await;
            if !self.known.lock().is_short {
                self.set_aside(pool).await;
            }
        }
    }

    pub fn left(&self) -> Option<u64> {
        self.known.lock().refused.is_some_and(|at| at.elapsed() < FULL_FOR).then_some(0)
    }

    pub async fn write<T, F>(&self, pool: &Pool, is_essential: bool, write: impl Fn() -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        if !is_essential && self.known.lock().is_short {
            drop(self.lending.lock().await);
        }
        let mut written = write().await.inspect_err(|error| self.note(error));
        for _ in 0..ESSENTIAL_TRIES {
            if !(is_essential && written.as_ref().is_err_and(is_full)) {
                break;
            }
            let _lending = self.lending.lock().await;
            let _ = pool.query(EMPTY, &[]).await;
            written = write().await;
            let _ = pool.query(FILL, &[]).await;
        }
        written
    }

    /// While room is short, makes that of deleted records usable. Autovacuum would take minutes.
    pub async fn keep_reclaiming(&self, pool: &Pool) {
        loop {
            tokio::time::sleep(FULL_FOR / 2).await;
            if !self.known.lock().is_short {
                continue;
            }
            // A vacuum needs a few pages for its maps.
            if let Err(error) = self.write(pool, true, || pool.run_alone(VACUUM)).await {
                tracing::debug!(%error, "cannot vacuum the state");
            }
            let _lending = self.lending.lock().await;
            if !pool.query(FILL, &[]).await.is_err_and(|error| is_full(&error)) && self.left().is_none() {
                self.known.lock().is_short = false;
            }
        }
    }

    fn note(&self, error: &StoreError) {
        if is_full(error) {
            *self.known.lock() = Known { refused: Some(Instant::now()), is_short: true };
        }
    }
}
