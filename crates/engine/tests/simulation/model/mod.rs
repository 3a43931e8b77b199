//! The rules of `docs/delivery.md`, as a model that knows nothing of how the engine keeps them. It
//! sees what is sent, what the sink is asked, what the engine reports, and what is done to the cluster.
//!
//! `calls` judges each call as it is made, `ticks` those of a digest with a cron, and `books` how each event has ended.

mod books;
mod calls;
mod history;
mod ticks;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hookspan_core::{Event, Millis, Outcome};

pub use self::calls::Call;
use self::calls::Flight;
use self::history::History;
use crate::config::Fact;

/// What an event's call or end takes to be noted, at most. Only a fault within this can undo it.
const TIME_TO_NOTE: Duration = Duration::from_secs(5);

/// A step, and its `for_each` item.
type Part = (usize, Option<usize>);

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Delivered,
    Filtered,
    Merged,
    Dead,
}

/// An event that the bus has stored, whether or not its sender heard so.
#[derive(Clone, Copy)]
struct Stored {
    /// Its place in the order of acceptance.
    place: usize,
    at: Duration,
    stamp: Millis,
}

struct Sent {
    fact: Fact,
    stored: Option<Stored>,
    /// A late or refused write, or damage, has touched it.
    may_repeat: bool,
    /// An operator has dropped it, or its record is damaged.
    may_vanish: bool,
}

/// One event in one line.
#[derive(Default)]
struct Account {
    /// When it was called or reported.
    touches: Vec<Duration>,
    succeeded: BTreeSet<Part>,
    ends: Vec<(End, Duration)>,
    /// The events of the last digest that it was sent in.
    digest: Vec<usize>,
    /// When it got a `Retry-After`, and when that ends.
    not_before: Option<(Duration, Duration)>,
    is_dropped: bool,
}

#[derive(Default)]
pub struct Model {
    pub history: History,
    /// The first rule that was broken.
    pub failure: Option<String>,
    sent: Vec<Sent>,
    by_uid: BTreeMap<String, usize>,
    accounts: BTreeMap<(usize, usize), Account>,
    flights: Vec<Flight>,
    calls: u64,
    /// For each pipeline and key, the latest event that has been called.
    latest: BTreeMap<calls::Queue, usize>,
    /// When the sink first failed in a way that is retried, and whether it has had any trouble.
    first_failure: Option<Duration>,
    has_ailed: bool,
    has_been_slow: bool,
    has_dropped_one: bool,
}

impl Model {
    pub fn fail(&mut self, failure: String) {
        self.failure.get_or_insert(failure);
    }

    /// Numbers an event that is about to be sent.
    pub fn add(&mut self, fact: Fact) -> Fact {
        let fact = Fact { n: self.sent.len(), ..fact };
        self.sent.push(Sent { fact: fact.clone(), stored: None, may_repeat: false, may_vanish: false });
        fact
    }

    pub fn events(&self) -> usize {
        self.sent.len()
    }

    pub fn fact(&self, n: usize) -> &Fact {
        &self.sent[n].fact
    }

    pub fn stored(&mut self, event: &Event, at: Duration) {
        if let Some(n) = Fact::number_of(event.attributes()) {
            self.sent[n].stored = Some(Stored { place: self.by_uid.len(), at, stamp: event.accepted() });
            self.by_uid.insert(event.uid().to_string(), n);
        }
    }

    fn acceptance(&self, n: usize) -> Stored {
        self.sent[n].stored.expect("only a stored event can run")
    }

    /// The event that a store key is about.
    pub fn named_in(&self, key: &str) -> Option<usize> {
        key.rsplit(['/', '-']).find_map(|part| self.by_uid.get(part)).copied()
    }

    fn all_in(&self, key: &str, value: &[u8]) -> Vec<usize> {
        let text = String::from_utf8_lossy(value);
        text.split('"').filter_map(|word| self.by_uid.get(word).copied()).chain(self.named_in(key)).collect()
    }

    pub fn may_repeat(&mut self, key: &str, value: &[u8]) {
        self.all_in(key, value).into_iter().for_each(|n| self.sent[n].may_repeat = true);
    }

    pub fn is_touched(&self, n: usize) -> bool {
        self.sent[n].may_repeat
    }

    pub fn damaged(&mut self, key: &str, value: &[u8]) {
        self.may_repeat(key, value);
        if ["wait/", "inbox/", "dead/"].iter().any(|kind| key.starts_with(kind)) {
            self.all_in(key, value).into_iter().for_each(|n| self.sent[n].may_vanish = true);
        }
    }

    pub fn dropped(&mut self, event: &Event) {
        self.has_dropped_one = true;
        Fact::number_of(event.attributes()).into_iter().for_each(|n| self.sent[n].may_vanish = true);
    }

    /// All that a line has now may have been dropped.
    pub fn dropped_all(&mut self, line: usize) {
        for n in 0..self.sent.len() {
            if self.sent[n].stored.is_some() && (self.history.has_crossed || self.lines_of(n).contains(&line)) {
                self.account(line, n).is_dropped = true;
            }
        }
    }

    /// The lines that must account for an event.
    fn lines_of(&self, n: usize) -> Vec<usize> {
        if self.history.config().shares_a_source() { vec![0, 1] } else { vec![self.fact(n).line] }
    }

    /// The line that answers for what `line` does with an event, which may have been moved there.
    fn book(&self, line: usize, n: usize) -> usize {
        if self.history.config().shares_a_source() { line } else { self.fact(n).line }
    }

    fn account(&mut self, line: usize, n: usize) -> &mut Account {
        self.accounts.entry((self.book(line, n), n)).or_default()
    }

    pub fn reported(&mut self, line: usize, n: usize, outcome: &Outcome, now: Duration) {
        let end = match outcome {
            Outcome::Delivered => Some(End::Delivered),
            Outcome::Filtered(_) => Some(End::Filtered),
            Outcome::Merged => Some(End::Merged),
            Outcome::Dead { .. } => Some(End::Dead),
            Outcome::Waiting { .. } => None,
        };
        if matches!(outcome, Outcome::Dead { cause, .. } if cause.as_str().starts_with("gave up")) {
            let failed_for = self.first_failure.map_or(Duration::ZERO, |first| now - first);
            let is_early =
                self.history.all_specs(line).all(|spec| failed_for + Duration::from_secs(1) < spec.give_up_after);
            if is_early && self.history.clock_jumps.is_empty() && self.history.faults.is_empty() && !self.has_been_slow
            {
                self.fail(format!("e{n} was given up on when nothing had failed for more than {failed_for:?}"));
            }
        }
        let account = self.account(line, n);
        account.touches.extend(end.map(|_| now));
        account.ends.extend(end.map(|end| (end, now)));
    }

    /// Whether something has happened that may make an event run twice in a line.
    fn may_run_twice(&self, line: usize, n: usize, now: Duration) -> bool {
        let (history, at, line) = (&self.history, self.acceptance(n).at, self.book(line, n));
        let Some(account) = self.accounts.get(&(line, n)) else { return false };
        // A digest shares its fate with the event that it is filed under.
        let is_touched = [n].iter().chain(&account.digest).any(|n| self.sent[*n].may_repeat);
        // A drop that comes as its event goes into a digest takes the digest's progress.
        let is_touched = is_touched || account.digest.iter().any(|other| self.sent[*other].may_vanish);
        let was_undone = account.touches.iter().any(|touch| history.has_fault(*touch..*touch + TIME_TO_NOTE));
        // Replicas that share a pipeline cannot tell what another has parked.
        let is_fragile = !history.is_roomy || history.all_specs(line).any(|spec| spec.is_shared());
        // While replicas differ, or one cannot tell that there is an old name, both names get an event.
        let before = at.saturating_sub(Duration::from_secs(35));
        let is_in_both = history.changes(line, Duration::ZERO..at, |spec| spec.name.clone());
        // A move knows nothing of a name that came between the old one and the new.
        let is_renamed_twice = is_in_both && history.changes(line, at..now, |spec| spec.name.clone());
        let is_rolling = history.replicas > 1 && history.changes(line, at..at, |spec| spec.name.clone());
        // The owner takes over what the other replicas have in hand.
        let gets_an_order = history.replicas > 1 && history.changes(line, at..now, |spec| spec.is_shared());
        let is_split = history.has_replayed && history.ever_changes(line, |spec| spec.is_digest());
        let is_afresh = history.has_replayed_from_start || is_split;
        is_touched
            || was_undone
            || (is_fragile && history.has_fault(at..now))
            || is_rolling
            || gets_an_order
            || is_renamed_twice
            || (is_in_both && history.has_fault(before..at))
            || (is_afresh && self.has_died(line, n))
    }

    /// Whether an event has been a dead letter, alone or in a digest.
    fn has_died(&self, line: usize, n: usize) -> bool {
        let died = |n: &usize| {
            self.accounts.get(&(line, *n)).is_some_and(|one| one.ends.iter().any(|(end, _)| *end == End::Dead))
        };
        let is_merged = self
            .accounts
            .get(&(line, n))
            .is_some_and(|own| own.digest.len() > 1 || own.ends.iter().any(|(end, _)| *end == End::Merged));
        let was_unreported = self.history.has_fault(self.acceptance(n).at..Duration::MAX);
        died(&n) || was_unreported || (is_merged && (0..self.sent.len()).any(|other| died(&other)))
    }
}
