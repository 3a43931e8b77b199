//! Reading the times that senders send, and writing them for people.

use jiff::civil::DateTime;
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

const DEFAULT_FORMAT: &str = "%Y-%m-%d %H:%M %Z";

pub(super) fn zone(name: Option<&str>) -> Result<TimeZone, String> {
    name.map_or(Ok(TimeZone::UTC), |name| TimeZone::get(name).map_err(|_| format!("there is no time zone \"{name}\"")))
}

pub(super) fn format(time: &str, format: Option<&str>, zone: TimeZone) -> Result<String, String> {
    let format = format.unwrap_or(DEFAULT_FORMAT);
    if !format.contains('%') {
        return Err(format!("the format \"{format}\" has no strftime field, such as %Y or %H"));
    }
    let time = parse(time.trim(), zone).ok_or_else(|| {
        format!("\"{time:.60}\" is not a time: expected RFC 3339, RFC 2822, or seconds or milliseconds since 1970")
    })?;
    strtime::format(format, &time).map_err(|error| format!("the format \"{format}\" is not valid: {error}"))
}

fn parse(text: &str, zone: TimeZone) -> Option<ZonedDateTime> {
    let instant = if let Ok(number) = text.parse::<f64>() {
        // Seconds reach 10^11 in the year 5138, and milliseconds passed it in 1973. And so on down.
        let millis = [(1e11, 1e3), (1e14, 1.0), (1e17, 1e-3), (1e20, 1e-6)]
            .into_iter()
            .find_map(|(below, scale)| (number.abs() < below).then_some(number * scale))?;
        Timestamp::from_millisecond(millis.round() as i64).ok()?
    } else if let Some(instant) = text.parse::<Timestamp>().ok().or_else(|| with_spaced_zone(text)) {
        instant
    } else if let Ok(civil) = text.parse::<DateTime>() {
        // With no offset it is shown as written: a due date must not slip to the day before.
        return civil.to_zoned_datetime(zone).ok();
    } else {
        rfc2822::parse(text).ok()?.timestamp()
    };
    Some(instant.to_zoned_datetime(zone))
}

/// `2026-03-01 12:00:00 UTC` and `… +0100` as GitLab writes them, and `… +0100 CET` as Go programs do.
fn with_spaced_zone(text: &str) -> Option<Timestamp> {
    let mut words = text.split_whitespace();
    let (day, time, zone) = (words.next()?, words.next()?, words.next()?);
    let offset = if matches!(zone, "UTC" | "GMT") { "Z" } else { zone };
    format!("{day}T{time}{offset}").parse().ok().filter(|_| offset.starts_with(['Z', '+', '-']))
}
