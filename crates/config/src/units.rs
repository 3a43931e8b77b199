//! Durations, rates and sizes, as people write them.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

/// Each unit's size, and its names with the usual one first.
type Units = &'static [(u64, &'static [&'static str])];

const DAY: u64 = 86_400_000;

const MILLISECONDS: Units = &[
    (DAY, &["d", "day", "days"]),
    (3_600_000, &["h", "hr", "hrs", "hour", "hours"]),
    (60_000, &["m", "min", "mins", "minute", "minutes"]),
    (1_000, &["s", "sec", "secs", "second", "seconds"]),
    (1, &["ms", "millisecond", "milliseconds"]),
];

const BYTES: Units = &[
    (1 << 40, &["TiB", "Ti"]),
    (1_000_000_000_000, &["TB"]),
    (1 << 30, &["GiB", "Gi"]),
    (1_000_000_000, &["GB"]),
    (1 << 20, &["MiB", "Mi"]),
    (1_000_000, &["MB"]),
    (1 << 10, &["KiB", "Ki"]),
    (1_000, &["kB"]),
    (1, &["B", ""]),
];

/// Anything longer could overflow a clock, and is a slip anyway.
const LONGEST: u64 = 3650 * DAY;

/// Reads a number and its unit from the front of `text`, and gives the rest back.
fn quantity(text: &str, units: Units) -> Option<(u64, &str)> {
    let (number, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let rest = rest.trim_start();
    let (unit, rest) = rest.split_at(rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len()));
    let (size, _) = units.iter().find(|(_, names)| names.iter().any(|name| name.eq_ignore_ascii_case(unit)))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = u128::from(format!("{whole}{fraction}").parse::<u64>().ok()?);
    let scale = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    Some((u64::try_from((digits * u128::from(*size)).div_ceil(scale)).ok()?, rest.trim_start()))
}

/// Writes `amount` in the largest unit that divides it.
fn write_quantity(f: &mut fmt::Formatter<'_>, amount: u128, units: Units) -> fmt::Result {
    let mut whole = units.iter().filter(|(size, _)| amount.is_multiple_of(u128::from(*size)));
    let unit = if amount == 0 { whole.next_back() } else { whole.next() };
    unit.map_or(Ok(()), |(size, names)| write!(f, "{}{}", amount / u128::from(*size), names[0]))
}

/// A length of time: `500ms`, `30s`, `5m`, `1h30m`, `7d`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut rest, mut total) = (text.trim(), 0u64);
        if rest == "0" {
            return Ok(Self::default());
        }
        loop {
            let (millis, after) = quantity(rest, MILLISECONDS)
                .ok_or("expected a duration with its unit, such as 500ms, 30s, 5m or 24h")?;
            (rest, total) = (after, total.saturating_add(millis));
            if total > LONGEST {
                return Err("a duration can be at most 3650d".into());
            }
            if rest.is_empty() {
                return Ok(Self(Duration::from_millis(total)));
            }
        }
    }
}

impl Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_quantity(f, self.0.as_millis(), MILLISECONDS)
    }
}

/// So many in so long: `10/s`, `100/m`, `5/10s`. Neither is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(into = "String")]
pub struct Rate {
    pub count: u32,
    pub per: Duration,
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once('/').and_then(|(count, per)| {
            let one = if per.trim_start().starts_with(char::is_alphabetic) { "1" } else { "" };
            Some((count.trim().parse().ok()?, format!("{one}{per}").parse().ok()?))
        });
        match parts {
            Some((count, Span(per))) if count > 0 && !per.is_zero() => Ok(Self { count, per }),
            Some(_) => Err("a rate needs a count and a time above zero, such as 10/s".into()),
            None => Err("expected a rate, such as 10/s, 100/m or 1/5s".into()),
        }
    }
}

impl Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let per = Span(self.per).to_string();
        let unit = per.strip_prefix('1').filter(|unit| unit.starts_with(char::is_alphabetic));
        write!(f, "{}/{}", self.count, unit.unwrap_or(&per))
    }
}

/// A number of bytes: `512`, `64KiB`, `5MiB`, `10GB`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "String")]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match quantity(text.trim(), BYTES) {
            Some((bytes, "")) => Ok(Self(bytes)),
            _ => Err("expected a size, such as 512KiB, 5MiB or 10GiB".into()),
        }
    }
}

impl Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_quantity(f, self.0.into(), BYTES)
    }
}

macro_rules! written_as_text {
    ($type:ty, $name:literal, $example:literal) => {
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                // The name lets the tree's deserializer put a value that parses in place of an unset variable.
                #[derive(Deserialize)]
                #[serde(rename = $name)]
                struct Text(String);

                Text::deserialize(deserializer)?.0.parse().map_err(serde::de::Error::custom)
            }
        }

        impl From<$type> for String {
            fn from(value: $type) -> Self {
                value.to_string()
            }
        }

        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!({"type": "string", "examples": [$example]})
            }
        }
    };
}

written_as_text!(Span, "Duration", "30s");
written_as_text!(Rate, "Rate", "10/s");
written_as_text!(Size, "Size", "5MiB");
