//! The rules of a digest that has a cron.

use std::time::Duration;

use hookspan_core::Millis;

use super::{Call, Model};
use crate::config::Merging;

/// The first tick after `time`, worked out without the engine's cron.
fn tick_after(time: Millis, period: Duration) -> Millis {
    let period = period.as_millis() as u64;
    Millis((time.0 / period + 1) * period)
}

impl Model {
    pub(super) fn check_tick(&self, call: &Call<'_>, now: Duration) -> Result<(), String> {
        call.events.iter().try_for_each(|n| self.check_not_early(call.spec.line, *n, now))?;
        self.check_part(call)
    }

    /// No event runs before its tick, however many wait.
    fn check_not_early(&self, line: usize, n: usize, now: Duration) -> Result<(), String> {
        let accepted = self.acceptance(n);
        let ticks =
            self.history.specs(line, accepted.at..now).map(|spec| Some(tick_after(accepted.stamp, spec.period()?)));
        // None is the least, so one version without a cron lets it run at any time.
        match ticks.min().flatten() {
            Some(tick) if Millis::now() < tick && self.history.clock_jumps.iter().all(|by| *by > 0) => {
                Err(format!("e{n} ran {:?} before its tick", tick.since(Millis::now())))
            }
            _ => Ok(()),
        }
    }

    /// A run has at most `max` events, and none that came after the tick of its first.
    fn check_part(&self, call: &Call<'_>) -> Result<(), String> {
        let (Merging::Digest { every, has_cron: true, max, .. }, [first, ..]) = (call.spec.merging, call.events) else {
            return Ok(());
        };
        let (history, line) = (&self.history, call.spec.line);
        if history.ever_changes(line, |spec| spec.merging) {
            return Ok(());
        }
        if call.events.len() > max {
            return Err(format!("e{first} is in a digest of more than {max}"));
        }
        // A move or a new filter can put another event first than the one that the digest began with.
        let has_its_first = history.moves == 0 && !history.ever_changes(line, |spec| (spec.filter, spec.name.clone()));
        let tick = tick_after(self.acceptance(*first).stamp, every);
        match call.events.iter().find(|n| self.acceptance(**n).stamp >= tick) {
            Some(late) if has_its_first => {
                Err(format!("e{late} came after the tick of e{first}, and is in its digest"))
            }
            _ => Ok(()),
        }
    }
}
