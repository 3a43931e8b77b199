//! The `schedule` source.

use std::time::Duration;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node, Span, read_cron};
use hookspan_core::{Attributes, Cron, Millis, Uid};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Context;
use crate::feed::{Feed, Outlet, Setback, Settings};
use crate::overrides::Overrides;
use crate::webhook::Draft;
use crate::webhook::body::Payload;

/// Each tick this recent is made up for, if a replica was running at its time. A handover takes far less.
const MADE_UP_FOR: Duration = Duration::from_secs(5 * 60);

/// How often it looks at the clock, which may be set at any moment.
const GLANCE: Duration = Duration::from_secs(1);

/// The clocks of two replicas may differ by this much without either counting as set back.
const SKEW: Duration = Duration::from_secs(5);

/// Makes an event at each tick, once among all replicas. Its `data.time` is the tick's time.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ScheduleSource {
    /// When to tick: the minute, hour, day, month and weekday, as in `0 9 * * 1-5`.
    cron: Option<At<String>>,
    /// The time zone of `cron`, such as `Europe/Paris`. The default is UTC.
    zone: Option<At<String>>,
    /// In place of `cron`: the time between ticks. They fall on its multiples, so `1h` ticks on the hour.
    every: Option<At<Span>>,
    #[serde(default)]
    event: Overrides,
}

enum Ticks {
    Cron(Box<Cron>),
    /// In milliseconds.
    Every(u64),
}

struct Schedule {
    ticks: Ticks,
    /// Identifies the settings that give the ticks.
    rule: Uid,
    /// Since when this replica has had the source.
    loaded: Millis,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Position {
    rule: Uid,
    /// No tick up to this time is owed.
    done: Millis,
    /// How often the clock has been set back. A time that comes again is then another tick.
    era: u32,
}

impl Settings for ScheduleSource {
    const TYPE: &'static str = "schedule";

    fn build(self, node: &Node, _: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)> {
        let ticks = match (&self.cron, &self.every, &self.zone) {
            (Some(cron), None, zone) => Ticks::Cron(Box::new(read_cron(cron, zone.as_ref(), d)?)),
            (None, Some(every), None) => {
                Ticks::Every(crate::at_least(every, Duration::from_millis(100), "every", d).as_millis() as u64)
            }
            (None, Some(_), Some(zone)) => {
                d.error(&zone.position, "\"zone\" has no effect on \"every\"")
                    .help("for a time of day, write \"cron\"");
                return None;
            }
            _ => {
                d.error(node.position(), "a schedule needs one of \"cron\" and \"every\"");
                return None;
            }
        };
        let rule = node.filtered(|key| !key.is_word("event")).fingerprint();
        Some((Schedule { ticks, rule, loaded: Millis::now() }, self.event))
    }
}

impl Ticks {
    fn after(&self, time: Millis) -> Option<Millis> {
        match self {
            Self::Cron(cron) => cron.after(time),
            Self::Every(span) => Some(Millis((time.0 / span + 1) * span)),
        }
    }

    fn latest(&self, time: Millis) -> Option<Millis> {
        match self {
            Self::Cron(cron) => cron.latest(time),
            Self::Every(span) => Some(Millis(time.0 / span * span)),
        }
    }

    /// The next tick to run, which may be due or not. Of those before `watched`, only the last is owed.
    fn next(&self, position: &mut Position, watched: Millis, now: Millis) -> Option<Millis> {
        // A clock that is set back by less than one wait is sat out, so that no tick runs twice.
        if position.done > now + SKEW && position.done.since(now) > self.after(position.done)?.since(position.done) {
            (position.done, position.era) = (now, position.era.wrapping_add(1));
        }
        let missed = self.latest(watched.clamp(now - MADE_UP_FOR, now)).filter(|&tick| tick > position.done);
        missed.or_else(|| self.after(position.done))
    }
}

#[async_trait]
impl Feed for Schedule {
    fn usual_type(&self) -> &str {
        "tick"
    }

    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        let watched = if outlet.options.leases.replicas() > 1 { Millis(0) } else { self.loaded };
        let saved = outlet.position().filter(|saved: &Position| saved.rule == self.rule);
        let mut position = saved.unwrap_or(Position { rule: self.rule, done: self.loaded, era: 0 });
        outlet.advance(&position);
        outlet.show_up();
        loop {
            let now = Millis::now();
            let next = self.ticks.next(&mut position, watched, now);
            let wait = next.map_or(GLANCE, |tick| tick.since(now).min(GLANCE));
            if let Some(tick) = next.filter(|_| wait.is_zero()) {
                let time = tick.to_string();
                let (kind, subject) = (self.usual_type().into(), outlet.naming.source.into());
                let attributes =
                    Attributes { id: time.clone(), kind, subject, time: time.clone(), ..Attributes::default() };
                let origin = position.era.to_string();
                let draft = Draft { origin, ..Draft::new(attributes, Payload::of(json!({"time": time}))) };
                outlet.deliver(vec![outlet.naming.event(draft, &[]).into()]).await;
                position.done = tick;
                outlet.advance(&position);
            }
            if outlet.idle(tokio::time::sleep(wait)).await.is_none() {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60_000;

    /// The minutes of the ticks that are due, each minute, and the era that it ends in.
    fn due(done: u64, watched: u64, now: u64) -> (Vec<u64>, u32) {
        let [done, watched, now] = [done, watched, now].map(|minutes| Millis(minutes * MINUTE));
        let mut position = Position { rule: Uid(0), done, era: 0 };
        let ticks = std::iter::from_fn(|| {
            position.done = Ticks::Every(MINUTE).next(&mut position, watched, now).filter(|&tick| tick <= now)?;
            Some(position.done.0 / MINUTE)
        });
        (ticks.collect(), position.era)
    }

    #[test]
    fn a_stop_owes_its_last_tick_and_a_handover_owes_each() {
        assert_eq!(due(100, 104, 104).0, [104]);
        assert_eq!(due(100, 0, 104).0, [101, 102, 103, 104]);
        assert_eq!(due(100, 103, 104).0, [103, 104]);
    }

    #[test]
    fn a_clock_that_is_set_brings_no_flood_and_no_long_silence() {
        assert_eq!(due(100, 0, 100_000).0.len(), 6);
        assert_eq!(due(100, 0, 99), (vec![], 0));
        assert_eq!(due(100, 100, 50), (vec![], 1));
    }
}
