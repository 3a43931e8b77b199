//! The schedule's time, which only moves forward. It says nothing about the time of day.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A moment, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    /// Where a clock starts. It is far from zero, so that an event of any age has its moment.
    pub const START: Self = Self(1 << 60);

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

fn micros(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(micros(span)))
    }
}

#[cfg(test)]
pub fn second(seconds: u64) -> Time {
    Time::START + Duration::from_secs(seconds)
}
