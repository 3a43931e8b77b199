//! Between the schedule's time, the runtime's and the time of day.

use std::time::Duration;

use hookspan_core::Millis;
use tokio::time::Instant;

use crate::schedule::Time;

/// The runtime cannot sleep for just any length of time.
const LONGEST_SLEEP: Duration = Duration::from_secs(24 * 3600);

pub struct Clock(Instant);

/// One reading of both clocks.
#[derive(Clone, Copy)]
pub struct Reading {
    pub now: Time,
    of_day: Millis,
}

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(&self) -> Time {
        Time::START + self.0.elapsed()
    }

    pub fn read(&self) -> Reading {
        Reading { now: self.now(), of_day: Millis::now() }
    }

    /// When to wake for `time`.
    pub fn instant(&self, time: Time, now: Time) -> Instant {
        self.0 + time.min(now + LONGEST_SLEEP).since(Time::START)
    }
}

impl Reading {
    /// The moment of something that has happened. If the clock has been set back past it, that is now.
    pub fn when(self, stamp: Millis) -> Time {
        self.now - self.of_day.since(stamp)
    }
}
