//! At the end, each accepted event has ended exactly once in each of its lines, and for a good reason.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use hookspan_engine::DeadLetter;

use super::{Account, End, Model, TIME_TO_NOTE};
use crate::config::{Fact, Filter, Merging, Spec};

/// How long an event may take when nothing is wrong, beyond its debounce or digest.
const PROMPTLY: Duration = Duration::from_secs(6);

impl Model {
    pub fn close_books(&mut self, letters: &[DeadLetter], progress_left: &[String], now: Duration) {
        let mut dead = BTreeMap::<_, usize>::new();
        for letter in letters {
            let events = if letter.events.is_empty() { std::slice::from_ref(&letter.event) } else { &letter.events };
            for n in events.iter().filter_map(|event| Fact::number_of(event.attributes())) {
                *dead.entry((self.book(usize::from(letter.pipeline.starts_with("p1")), n), n)).or_default() += 1;
            }
        }
        for n in (0..self.sent.len()).filter(|n| self.sent[*n].stored.is_some()).collect::<Vec<_>>() {
            for line in self.lines_of(n) {
                self.account(line, n);
                if let Err(why) = self.judge(line, n, dead.get(&(line, n)).copied().unwrap_or(0), now) {
                    return self.fail(format!("e{n} {why}, in line {line}"));
                }
            }
        }
        if let Some(n) = progress_left
            .iter()
            .find_map(|key| self.named_in(key))
            .filter(|_| self.history.is_calm() && !self.has_dropped_one)
        {
            self.fail(format!("e{n} has ended, and its progress is still in the store"));
        }
    }

    fn judge(&self, line: usize, n: usize, dead_letters: usize, now: Duration) -> Result<(), String> {
        let (account, at) = (&self.accounts[&(line, n)], self.acceptance(n).at);
        let is_delivered = account.succeeded.len() == self.history.config().calls();
        let may_be_twice = self.may_run_twice(line, n, now);
        let last_words = account.ends.iter().filter(|(end, _)| *end != End::Dead).count();
        let is_split = self.history.has_replayed && self.history.ever_changes(line, Spec::is_digest);
        if !may_be_twice && (usize::from(is_delivered) + dead_letters > 1 || (last_words > 1 && !is_split)) {
            return Err(format!("ended more than once: {:?}, and {dead_letters} dead letters", account.ends));
        }
        self.check_promptness(line, account, at)?;
        if is_delivered || dead_letters > 0 || account.is_dropped || self.may_have_vanished(line, n) {
            return Ok(());
        }
        if !account.succeeded.is_empty() && !may_be_twice {
            return Err("stopped half-way".into());
        }

        let was_disturbed = self.history.has_fault(at..now);
        let around =
            |when: Duration| if was_disturbed { at..when } else { when.saturating_sub(TIME_TO_NOTE / 5)..when };
        let is_filtered = |span| self.history.specs(line, span).any(|spec| !spec.takes(self.fact(n)));
        // An edit may filter it out of a digest that is made already.
        let is_left_out = self.history.specs(line, at..now).any(Spec::is_digest) && is_filtered(at..now);
        let is_good = |(end, when): &(End, Duration)| match end {
            End::Filtered => is_filtered(around(*when)),
            End::Merged => self.is_superseded(line, n, around(*when)) || is_left_out,
            End::Delivered | End::Dead => is_left_out,
        };
        // A crash can come between an end and its report.
        let is_good_unreported = was_disturbed && (is_filtered(at..now) || self.is_superseded(line, n, at..now));
        // The replica that accepts an event reports that no types take it, unless it has stopped by then.
        let is_unwanted = self.history.has_restarted
            && (self.history.specs(line, at..at).filter(|spec| spec.line == line))
                .all(|spec| spec.filter == Filter::Types && !spec.takes(self.fact(n)));
        if account.ends.iter().any(is_good) || is_good_unreported || is_unwanted {
            Ok(())
        } else {
            Err(format!("is lost: the engine said {:?}", account.ends))
        }
    }

    /// Whether it has been dropped or damaged, alone or with the digest that it was in.
    fn may_have_vanished(&self, line: usize, n: usize) -> bool {
        let is_in_a_digest = self.has_dropped_one && self.history.all_specs(line).any(Spec::is_digest);
        let vanished_later = |other: &super::Sent| other.may_vanish && other.stored.is_some();
        self.sent[n].may_vanish || (is_in_a_digest && self.sent.iter().any(vanished_later))
    }

    /// Whether a debounce during `span` had a newer event of the same key. That one answers for itself,
    /// so the chain ends at an event that ran.
    fn is_superseded(&self, line: usize, n: usize, span: Range<Duration>) -> bool {
        let (history, own) = (&self.history, self.acceptance(n));
        // Between events that came by different ways, only their stamps can say which is newer. Those differ
        // from their places if a clock was set back, or the two were accepted side by side.
        let goes_by_stamps = history.moves > 0
            && (history.has_crossed || history.former_names().len() > 1 || history.ever_changes(line, Spec::key_rule));
        let goes_by_stamps = goes_by_stamps || history.has_crossed || history.all_specs(line).any(Spec::is_shared);
        let is_newer = |other: usize| {
            let Some(stored) = self.sent[other].stored.filter(|stored| other != n && stored.at <= span.end) else {
                return false;
            };
            let is_here = history.has_crossed || self.lines_of(other).contains(&line);
            is_here && (stored.place > own.place || (goes_by_stamps && stored.stamp >= own.stamp))
        };
        history.specs(line, span.clone()).filter(|spec| matches!(spec.merging, Merging::Debounce { .. })).any(|spec| {
            let key = spec.key(self.fact(n));
            let is_rival = |other: &usize| spec.takes(self.fact(*other)) && spec.key(self.fact(*other)) == key;
            key.is_some() && (0..self.sent.len()).filter(is_rival).any(is_newer)
        })
    }

    fn check_promptness(&self, line: usize, account: &Account, at: Duration) -> Result<(), String> {
        let config = self.history.config();
        let is_calm = self.history.is_calm() && self.history.clock_jumps.is_empty() && !self.history.has_restarted;
        if !is_calm
            || self.has_ailed
            || self.has_dropped_one
            || config.spacing.is_some()
            || config.lines[line].concurrency == 1
        {
            return Ok(());
        }
        let wait = match config.lines[line].merging {
            Merging::None => Duration::ZERO,
            Merging::Debounce { max_wait: wait, .. } | Merging::Digest { every: wait, .. } => wait,
        };
        let calls = Duration::from_millis(500) * config.calls() as u32;
        match account.ends.first() {
            Some((_, when)) if *when > at + wait + calls + PROMPTLY => {
                Err(format!("took {:?} with nothing wrong", *when - at))
            }
            _ => Ok(()),
        }
    }
}
