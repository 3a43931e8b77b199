//! Keeping room on a server that does not tell how much it has.
//!
//! A client sees its account's limit, but not the server's, and a full server refuses every write. So two
//! large records hold room in reserve. The first write that is refused gives up the one for finishing,
//! and from then on there is no room: events stay on the bus, and the bus takes no more. When that is used
//! up too, the other is given up, for essential records alone. Both are written again once they fit.

use std::time::Duration;

use bytes::Bytes;
use hookspan_connect::nats::Account;
use hookspan_core::{Expect, StoreError};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::api::is_full;
use super::bucket::Bucket;

const FOR_FINISHING: &str = "=reserve/finishing";
const FOR_ESSENTIALS: &str = "=reserve/essentials";

/// Half a reserve. It is there while one is written, so that a reserve does not take back the very room that it gave.
const MARGIN: &str = "=reserve/margin";

/// Twice the largest event that a server takes by default, since it may go past its limit by one.
const RESERVE: u64 = 2 << 20;
const SMALLEST_RESERVE: u64 = 32 << 10;

/// With a known limit, the room ends this far below it, or a quarter below a small one.
const BELOW_LIMIT: u64 = 32 << 20;

const POLL: Duration = Duration::from_millis(500);

/// How often a limit may be found to be new or raised.
const LOOK_AGAIN: Duration = Duration::from_secs(10);

/// For this long after a write did not fit there is no room.
const FULL_FOR: Duration = Duration::from_secs(1);

/// What the store still takes.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Level {
    Essentials,
    Finishing,
    Everything,
}

pub struct Room {
    bucket: Bucket,
    known: Mutex<Known>,
    changing: tokio::sync::Mutex<Reserves>,
}

struct Known {
    level: Level,
    /// With what this process has written since it was measured.
    account: Account,
    measured: Option<Instant>,
    refused: Option<Instant>,
}

struct Reserves {
    size: u64,
    /// When this process last freed room.
    freed: Instant,
    /// When they last did not fit, and what the account then used.
    failed: Option<(Instant, u64)>,
}

impl Room {
    pub fn new(bucket: Bucket) -> Self {
        let known = Known { level: Level::Everything, account: Account::default(), measured: None, refused: None };
        let reserves = Reserves { size: RESERVE, freed: Instant::now(), failed: None };
        Self { bucket, known: Mutex::new(known), changing: tokio::sync::Mutex::new(reserves) }
    }

    pub fn left(&self) -> Option<u64> {
        let known = self.known.lock();
        if known.level < Level::Everything || known.refused.is_some_and(|at| at.elapsed() < FULL_FOR) {
            return Some(0);
        }
        known.account.limit.map(|limit| limit.saturating_sub(known.account.used + BELOW_LIMIT.min(limit / 4)))
    }

    /// Refuses a write that is not essential, if it would take the room of those that are.
    pub async fn admit(&self, bytes: u64) -> Result<(), StoreError> {
        let level = self.known.lock().level;
        // Another replica may just have given up the last reserve.
        let is_allowed = level == Level::Everything
            || (level == Level::Finishing && self.bucket.head(FOR_ESSENTIALS).await?.is_some());
        // At an account's limit, 2.9 drops the old value too, so no write may get that far.
        if is_allowed && !self.fits(bytes) {
            self.measure().await;
        }
        if is_allowed && self.fits(bytes) {
            self.known.lock().account.used += bytes;
            return Ok(());
        }
        Err(self.bucket.0.full())
    }

    /// Gives up a reserve, since a write that was begun at `began` did not fit.
    pub async fn make_room(&self, is_essential: bool, began: Instant) -> Result<(), StoreError> {
        self.known.lock().refused = Some(Instant::now());
        let mut reserves = self.changing.lock().await;
        if reserves.freed > began {
            return Ok(());
        }
        let is_last = is_essential && self.bucket.head(FOR_FINISHING).await?.is_none();
        let (reserve, level) =
            if is_last { (FOR_ESSENTIALS, Level::Essentials) } else { (FOR_FINISHING, Level::Finishing) };
        if level < self.known.lock().level {
            self.set_level(level);
        }
        self.bucket.delete(reserve, Expect::Any).await?;
        reserves.freed = Instant::now();
        Ok(())
    }

    pub async fn follow(&self) {
        loop {
            tokio::time::sleep(POLL).await;
            self.look().await;
        }
    }

    /// Learns what other replicas have done, and writes the reserves that are missing.
    pub async fn look(&self) {
        if let Err(error) = self.try_look().await {
            tracing::debug!(%error, "cannot tell how much room NATS has");
        }
    }

    async fn try_look(&self) -> Result<(), StoreError> {
        let is_due = {
            let Known { level, account, measured, .. } = *self.known.lock();
            level < Level::Everything || account.limit.is_some() || measured.is_none_or(|at| at.elapsed() > LOOK_AGAIN)
        };
        if is_due {
            self.measure().await;
        }
        let reserves = &mut *self.changing.lock().await;
        let mut level = Level::Everything;
        if self.bucket.head(FOR_FINISHING).await?.is_none() {
            level = Level::Essentials;
            if self.bucket.head(FOR_ESSENTIALS).await?.is_some() || self.refill(reserves, FOR_ESSENTIALS).await? {
                level = if self.refill(reserves, FOR_FINISHING).await? { Level::Everything } else { Level::Finishing };
            }
        }
        self.set_level(level);
        Ok(())
    }

    /// Says whether the reserve is there now.
    async fn refill(&self, reserves: &mut Reserves, key: &str) -> Result<bool, StoreError> {
        let Account { used, limit, .. } = self.known.lock().account;
        // A try that fails fills the server for a moment.
        if reserves.failed.is_some_and(|(at, then)| at.elapsed() < LOOK_AGAIN && used + reserves.size / 8 > then) {
            return Ok(false);
        }
        loop {
            let size = limit.map_or(reserves.size, |limit| reserves.size.min(limit / 16));
            let written =
                if self.fits(size + size / 2) { self.write(key, size).await } else { Err(self.bucket.0.full()) };
            reserves.freed = Instant::now();
            match written {
                Ok(()) | Err(StoreError::Conflict) => {
                    reserves.failed = None;
                    return Ok(true);
                }
                Err(error) if !is_full(&error) => return Err(error),
                Err(_) => {}
            }
            // A server that is full with so little on it is a small one, and gets a reserve to match.
            self.measure().await;
            let used = self.known.lock().account.used;
            reserves.size = (used / 8).clamp(SMALLEST_RESERVE, RESERVE);
            if reserves.size > size / 2 {
                reserves.failed = Some((Instant::now(), used));
                return Ok(false);
            }
        }
    }

    async fn write(&self, key: &str, size: u64) -> Result<(), StoreError> {
        let filler = Bytes::from(vec![0; size as usize]);
        self.bucket.put(MARGIN, filler.slice(..filler.len() / 2), Expect::Any, Some(LOOK_AGAIN)).await?;
        let written = self.bucket.put(key, filler, Expect::Absent, None).await;
        self.bucket.delete(MARGIN, Expect::Any).await?;
        written.map(drop)
    }

    /// Whether it leaves the account enough for essential records.
    fn fits(&self, bytes: u64) -> bool {
        let Account { used, limit, .. } = self.known.lock().account;
        limit.is_none_or(|limit| used + bytes + (limit / 32).min(RESERVE) <= limit)
    }

    /// The reserves work without it, for a user who may not ask.
    async fn measure(&self) {
        let account = self.bucket.0.jetstream.account(self.bucket.0.replicas).await;
        let mut known = self.known.lock();
        (known.account, known.measured) = (account.unwrap_or(known.account), Some(Instant::now()));
    }

    fn set_level(&self, level: Level) {
        match (std::mem::replace(&mut self.known.lock().level, level), level) {
            (Level::Everything, Level::Everything) => {}
            (Level::Everything, _) => tracing::error!("NATS is out of storage; the rest is kept for finishing events"),
            (_, Level::Everything) => tracing::info!("NATS has storage again"),
            _ => {}
        }
    }
}
