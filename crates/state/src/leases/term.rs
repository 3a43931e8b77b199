//! An unbroken stretch of time for which a replica's record is sure to stand.

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// Every lease granted in a term ends with it, and a term that has ended never resumes.
pub struct Term {
    until: Mutex<Instant>,
    cut_short: CancellationToken,
}

impl Term {
    pub fn until(until: Instant) -> Self {
        Self { until: Mutex::new(until), cut_short: CancellationToken::new() }
    }

    pub fn is_running(&self) -> bool {
        let until = self.until.lock();
        Instant::now() < *until
    }

    /// False if it is too late.
    pub fn extend(&self, to: Instant) -> bool {
        let mut until = self.until.lock();
        let running = Instant::now() < *until;
        if running {
            *until = to;
        }
        running
    }

    pub fn end(&self) {
        *self.until.lock() = Instant::now();
        self.cut_short.cancel();
    }

    pub async fn ended(&self) {
        while self.is_running() {
            let until = *self.until.lock();
            self.cut_short.run_until_cancelled(tokio::time::sleep_until(until)).await;
        }
    }
}
