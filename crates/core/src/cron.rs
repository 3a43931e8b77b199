//! Times of day that recur, in a time zone.

use croner::parser::{CronParser, FixedTimeRule, Year};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use crate::Millis;

/// A cron expression in its zone.
///
/// When the clocks change, a time that is named outright has one tick: on its first pass, or at the end
/// of the gap that swallowed it. One with `*` or a step in its hours or minutes follows real time.
#[derive(Clone, Debug)]
pub struct Cron {
    pattern: croner::Cron,
    zone: TimeZone,
}

/// Which of a cron's two settings is wrong, and how.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CronError {
    #[error("{0}")]
    Pattern(String),
    #[error("there is no time zone \"{0}\"")]
    Zone(String),
}

impl Cron {
    /// `pattern` has five fields, or six with the seconds first. With no `zone` it is in UTC.
    pub fn new(pattern: &str, zone: Option<&str>) -> Result<Self, CronError> {
        let zone =
            zone.map_or(Ok(TimeZone::UTC), |name| TimeZone::get(name).map_err(|_| CronError::Zone(name.into())))?;
        let parser = CronParser::builder().year(Year::Disallowed).sloppy_ranges(true);
        let parsed = parser.fixed_time_rule(FixedTimeRule::NoWildcard).build().parse(pattern);
        let pattern = parsed.map_err(|error| CronError::Pattern(format!("this is not a cron expression: {error}")))?;
        let cron = Self { pattern, zone };
        cron.after(Millis(0))
            .ok_or_else(|| CronError::Pattern("this cron never fires: there is no such day".into()))?;
        Ok(cron)
    }

    /// The first tick that is later than `time`.
    pub fn after(&self, time: Millis) -> Option<Millis> {
        millis(&self.pattern.find_next_occurrence(&self.whole_second(time)?, false).ok()?)
    }

    /// The last tick that is not later than `time`.
    pub fn latest(&self, time: Millis) -> Option<Millis> {
        millis(&self.pattern.find_previous_occurrence(&self.whole_second(time)?, true).ok()?)
    }

    fn whole_second(&self, time: Millis) -> Option<ZonedDateTime> {
        Some(Timestamp::from_second((time.0 / 1000).try_into().ok()?).ok()?.to_zoned_datetime(self.zone.clone()))
    }
}

fn millis(time: &ZonedDateTime) -> Option<Millis> {
    time.timestamp().as_millisecond().try_into().ok().map(Millis)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The next three ticks in Paris, as UTC times of day. Looking back must find the same ones.
    fn ticks(pattern: &str, from: &str) -> Vec<String> {
        let cron = Cron::new(pattern, Some("Europe/Paris")).unwrap();
        let all: Vec<_> =
            std::iter::successors(Millis::parse(from), |&tick| cron.after(tick)).skip(1).take(4).collect();
        for pair in all.windows(2) {
            let within = [pair[0], pair[0] + Duration::from_secs(20 * 60), pair[1] - Duration::from_millis(1)];
            assert_eq!(within.map(|time| cron.latest(time)), [Some(pair[0]); 3], "{pattern}");
            assert_eq!(within.map(|time| cron.after(time)), [Some(pair[1]); 3], "{pattern}");
        }
        all[..3].iter().map(|tick| tick.to_string()[8..16].to_owned()).collect()
    }

    #[test]
    fn a_named_time_has_one_tick_on_the_days_that_the_clocks_change() {
        assert_eq!(ticks("30 2 * * *", "2026-03-28T00:00:00Z"), ["28T01:30", "29T01:00", "30T00:30"]);
        assert_eq!(ticks("30 2 * * *", "2026-10-24T00:00:00Z"), ["24T00:30", "25T00:30", "26T01:30"]);
        assert_eq!(ticks("0 2,3 * * *", "2026-03-29T00:00:00Z"), ["29T01:00", "30T00:00", "30T01:00"]);
    }

    #[test]
    fn a_wildcard_follows_real_time_through_them() {
        assert_eq!(ticks("30 * * * *", "2026-03-29T00:00:00Z"), ["29T00:30", "29T01:30", "29T02:30"]);
        assert_eq!(ticks("30 * * * *", "2026-10-25T00:00:00Z"), ["25T00:30", "25T01:30", "25T02:30"]);
    }

    #[test]
    fn what_could_never_tick_is_refused() {
        for pattern in ["0 9 30 2 *", "0 9 * *", "60 * * * *", "*/0 * * * *", "", "0 0 0 1 1 * 2020", "@reboot"] {
            assert!(matches!(Cron::new(pattern, None), Err(CronError::Pattern(_))), "{pattern}");
        }
        assert!(matches!(Cron::new("@daily", Some("Europe/Pariss")), Err(CronError::Zone(_))));
        assert!(Cron::new("0 9 29 2 *", None).is_ok());
    }
}
