//! A clock for lifetimes.

use std::time::Instant;

use hookspan_core::Millis;

/// Smaller differences are the drift of clocks, or the time between two readings.
const JUMP_MILLIS: u64 = 1000;

/// Runs with the time of day, and does not follow when that is set back or forward.
#[derive(Debug)]
pub struct SteadyClock {
    /// How far it is ahead of the time of day, in milliseconds.
    lead: i64,
    last: (Millis, Instant),
}

impl SteadyClock {
    /// One that begins `lead` milliseconds ahead of the time of day.
    pub fn new(lead: i64) -> Self {
        Self { lead, last: (Millis::now(), Instant::now()) }
    }

    pub fn now(&mut self) -> Millis {
        self.read(Millis::now(), Instant::now())
    }

    /// As of the last reading.
    pub fn lead(&self) -> i64 {
        self.lead
    }

    /// Makes it agree with another clock, which shows `time` now.
    pub fn set(&mut self, time: Millis) {
        let behind = jump(self.now(), time);
        self.lead = self.lead.saturating_add(behind);
    }

    /// The time of day at which it shows `time`.
    pub fn time_of_day(&self, time: Millis) -> Millis {
        Millis(time.0.saturating_add_signed(self.lead.saturating_neg()))
    }

    fn read(&mut self, time_of_day: Millis, instant: Instant) -> Millis {
        let expected = self.last.0 + instant.duration_since(self.last.1);
        self.lead = self.lead.saturating_sub(jump(expected, time_of_day));
        self.last = (time_of_day, instant);
        Millis(time_of_day.0.saturating_add_signed(self.lead))
    }
}

fn jump(from: Millis, to: Millis) -> i64 {
    if from.0.abs_diff(to.0) < JUMP_MILLIS { 0 } else { to.0.wrapping_sub(from.0).cast_signed() }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_runs_on_evenly_while_the_time_of_day_jumps() {
        let (second, day) = (Duration::from_secs(1), Duration::from_secs(86_400));
        let mut clock = SteadyClock::new(0);
        let (start, instant) = clock.last;
        assert_eq!(clock.read(start + day, instant + second), start + second);
        assert_eq!(clock.read(start + day + second, instant + 2 * second), start + 2 * second);
        assert_eq!(clock.read(start - day, instant + 3 * second), start + 3 * second);
        assert_eq!(clock.time_of_day(start + 4 * second), start - day + second);
    }
}
