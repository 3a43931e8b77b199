//! The arithmetic of rate limits, with no clock and no I/O. Times are in microseconds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A call waits in place for this long at most. A longer wait is the engine's.
pub(super) const BRIEF: u64 = 250_000;

/// Replicas' clocks may differ by this much without one being taken to have been set back.
const SKEW: u64 = 250_000;

/// The least time between two calls.
#[derive(Clone, Copy, Default)]
pub struct Spacing {
    /// On the whole connection.
    pub rate: Option<u64>,
    /// With the same pace key.
    pub pace: Option<u64>,
}

/// What a call asks for.
#[derive(Clone, Copy, Default)]
pub struct Claim<'a> {
    /// The part of the connection that a 429 rests: a Slack method, or empty for all of it.
    pub scope: &'a str,
    pub pace: Option<&'a str>,
    /// It follows another call of the same attempt. If `rate_limit` turned it away, the attempt would
    /// start over, spend the next slot on its first call again, and never finish.
    pub follows: bool,
}

/// What turned a call away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Obstacle {
    Rest,
    Rate,
    Pace,
}

/// The slots that were given out, and the rests that the service asked for.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Ledger {
    last: Option<u64>,
    last_by_pace: BTreeMap<String, u64>,
    rests: BTreeMap<String, u64>,
    /// The time when it was last looked at.
    #[serde(default)]
    seen: u64,
    /// How often an operator has ended the rests.
    #[serde(default)]
    pardons: u64,
}

impl Ledger {
    /// Brings it to the present. True if the clock has been set back, so that its times went back too.
    pub fn follow_clock(&mut self, now: u64) -> bool {
        let back = Some(self.seen.saturating_sub(now)).filter(|back| *back > SKEW);
        if let Some(back) = back {
            let times = self.last.iter_mut().chain(self.last_by_pace.values_mut()).chain(self.rests.values_mut());
            times.for_each(|time| *time = time.saturating_sub(back));
        }
        self.seen = now;
        self.rests.retain(|_, until| *until > now);
        back.is_some()
    }

    /// Books the next slot and gives its time, or books nothing and says until when it is taken.
    pub fn book(&mut self, spacing: Spacing, claim: Claim<'_>, now: u64) -> Result<u64, (Obstacle, u64)> {
        if let Some(until) = self.resting(claim.scope, now) {
            return Err((Obstacle::Rest, until));
        }
        let next = |last: Option<u64>, gap: Option<u64>| {
            last.zip(gap).map_or(now, |(last, gap)| last.saturating_add(gap).max(now))
        };
        let by_rate = next(self.last, spacing.rate);
        let by_pace = next(claim.pace.and_then(|key| self.last_by_pace.get(key).copied()), spacing.pace);
        if by_pace > by_rate && by_pace - now > BRIEF {
            return Err((Obstacle::Pace, by_pace));
        }
        if by_rate - now > BRIEF && !claim.follows {
            return Err((Obstacle::Rate, by_rate));
        }
        let slot = by_rate.max(by_pace);
        self.last = Some(slot);
        if let Some((key, gap)) = claim.pace.zip(spacing.pace) {
            self.last_by_pace.retain(|_, last| last.saturating_add(gap) > now);
            self.last_by_pace.insert(key.into(), slot);
        }
        Ok(slot)
    }

    pub fn resting(&self, scope: &str, now: u64) -> Option<u64> {
        self.rests.get(scope).copied().filter(|until| *until > now)
    }

    /// A rest is never shortened.
    pub fn rest(&mut self, scope: &str, until: u64) {
        let rest = self.rests.entry(scope.into()).or_default();
        *rest = until.max(*rest);
    }

    /// Ends every rest, on every replica.
    pub fn pardon(&mut self) {
        self.rests.clear();
        self.pardons += 1;
    }

    /// Takes over the shared ledger, and keeps any rest or pardon that did not reach it.
    pub fn adopt(&mut self, shared: Self) {
        let own = std::mem::replace(self, shared);
        if own.pardons > self.pardons {
            (self.rests, self.pardons) = (own.rests, own.pardons);
        } else if own.pardons == self.pardons {
            own.rests.iter().for_each(|(scope, until)| self.rest(scope, *until));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    #[test]
    fn calls_are_spaced_and_a_refusal_uses_no_slot() {
        let (mut ledger, spacing) = (Ledger::default(), Spacing { rate: Some(100_000), pace: None });
        let slots = [(); 5].map(|()| ledger.book(spacing, Claim::default(), 0));
        let refused = Err((Obstacle::Rate, 300_000));
        assert_eq!(slots, [Ok(0), Ok(100_000), Ok(200_000), refused, refused]);
    }

    #[test]
    fn an_attempt_that_has_begun_gets_its_next_slot_however_late() {
        let (mut ledger, spacing) = (Ledger::default(), Spacing { rate: Some(60 * SECOND), pace: None });
        assert_eq!(ledger.book(spacing, Claim::default(), 0), Ok(0));
        assert_eq!(ledger.book(spacing, Claim { follows: true, ..Claim::default() }, 0), Ok(60 * SECOND));
    }

    #[test]
    fn a_busy_channel_holds_up_no_other_and_is_forgotten_when_quiet() {
        let (mut ledger, spacing) = (Ledger::default(), Spacing { rate: Some(1000), pace: Some(SECOND) });
        let mut post = |channel, now| ledger.book(spacing, Claim { pace: Some(channel), ..Claim::default() }, now);
        assert_eq!([post("a", 0), post("a", 0), post("b", 0)], [Ok(0), Err((Obstacle::Pace, SECOND)), Ok(1000)]);
        assert_eq!(post("c", 5 * SECOND), Ok(5 * SECOND));
        assert_eq!(ledger.last_by_pace.len(), 1);
    }

    #[test]
    fn a_rest_holds_its_own_scope_only_and_is_never_shortened() {
        let mut ledger = Ledger::default();
        ledger.rest("chat.update", 2 * SECOND);
        ledger.rest("chat.update", SECOND);
        let mut call = |scope, now| ledger.book(Spacing::default(), Claim { scope, ..Claim::default() }, now);
        assert_eq!(call("chat.update", SECOND), Err((Obstacle::Rest, 2 * SECOND)));
        assert_eq!(call("chat.postMessage", SECOND), Ok(SECOND));
        assert_eq!(call("chat.update", 2 * SECOND), Ok(2 * SECOND));
    }

    #[test]
    fn a_clock_that_is_set_back_holds_a_rest_up_by_its_own_length_at_most() {
        let mut ledger = Ledger::default();
        ledger.follow_clock(1000 * SECOND);
        ledger.rest("", 1005 * SECOND);
        assert!(ledger.follow_clock(SECOND));
        assert_eq!(ledger.resting("", SECOND), Some(6 * SECOND));
    }

    #[test]
    fn a_pardon_ends_the_rests_that_another_replica_remembers() {
        let mut ours = Ledger::default();
        ours.rest("", 100 * SECOND);
        let mut theirs = ours.clone();
        theirs.pardon();
        ours.adopt(theirs);
        assert_eq!(ours.resting("", 0), None);
    }
}
