//! The rules that each call to the sink must keep.

use std::fmt;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::{End, Model, Part, TIME_TO_NOTE};
use crate::config::Spec;
use crate::sink::{Ailment, TIMEOUT};

pub struct Call<'a> {
    pub spec: &'a Spec,
    /// One event, or those of a digest.
    pub events: &'a [usize],
    pub part: Part,
    pub death: &'a CancellationToken,
}

impl fmt::Display for Call<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} calls {:?} for", self.spec.name, self.part)?;
        self.events.iter().try_for_each(|n| write!(f, " e{n}"))
    }
}

/// Events that must run in order: the pipeline that runs them, the one that collected them, and their key.
pub type Queue = (String, String, String);

pub struct Flight {
    id: u64,
    queue: Queue,
    event: usize,
    death: CancellationToken,
}

impl Model {
    /// Judges a call, and gives its id.
    pub fn called(&mut self, call: &Call<'_>, now: Duration) -> u64 {
        self.calls += 1;
        let broken = self.check_digest(call, now).and(self.check_tick(call, now)).err().or_else(|| {
            call.events.iter().find_map(|n| self.check_event(call, *n, now).and(self.check_order(call, *n, now)).err())
        });
        broken.into_iter().for_each(|failure| self.fail(failure));
        for n in call.events {
            let account = self.account(call.spec.line, *n);
            account.digest = call.events.to_vec();
            account.touches.push(now);
        }
        self.calls
    }

    pub fn answered(&mut self, call: &Call<'_>, ailment: Option<Ailment>, now: Duration) {
        self.has_ailed |= ailment.is_some();
        self.has_been_slow |= matches!(ailment, Some(Ailment::Slow | Ailment::Hangs));
        if matches!(ailment, Some(Ailment::Fails | Ailment::AsksToWait(_) | Ailment::Unreachable)) {
            self.first_failure.get_or_insert(now);
        }
        for n in call.events {
            let account = self.account(call.spec.line, *n);
            account.touches.push(now);
            match ailment {
                None | Some(Ailment::Slow) => drop(account.succeeded.insert(call.part)),
                Some(Ailment::AsksToWait(wait)) => account.not_before = Some((now, now + wait)),
                Some(_) => {}
            }
        }
    }

    pub fn call_is_over(&mut self, id: u64) {
        self.flights.retain(|flight| flight.id != id);
    }

    fn check_event(&mut self, call: &Call<'_>, n: usize, now: Duration) -> Result<(), String> {
        let (line, is_taken) = (call.spec.line, call.spec.takes(self.fact(n)));
        let account = self.account(line, n);
        let (is_repeat, has_begun) = (account.succeeded.contains(&call.part), !account.succeeded.is_empty());
        let asked = account.not_before.filter(|(_, until)| now < *until && call.events.len() == account.digest.len());
        if is_repeat && !self.may_run_twice(line, n, now) {
            return Err(format!("e{n} ran {:?} again with no fault to explain it", call.part));
        }
        if !has_begun && !is_taken {
            return Err(format!("e{n} began to run, though {} filters it out", call.spec.name));
        }
        let history = &self.history;
        let is_ended = |since: Duration| {
            // An attempt keeps the settings that it began with, through all its calls.
            let began = since.saturating_sub(TIMEOUT * history.config().calls() as u32).max(self.acceptance(n).at);
            let mut urls = history.configs(began..now).map(|config| config.url);
            let has_new_url = urls.next().is_some_and(|first| urls.any(|url| url != first));
            let is_regrouped = history.all_specs(line).any(Spec::is_digest);
            has_new_url || is_regrouped || history.has_said_retry_now || history.has_replayed || !history.is_roomy
        };
        let is_disturbed = !history.faults.is_empty() || !history.clock_jumps.is_empty();
        match asked {
            Some((since, _)) if !is_ended(since) && !is_disturbed && !self.may_run_twice(line, n, now) => {
                Err(format!("e{n} was tried again before its Retry-After had passed"))
            }
            _ => Ok(()),
        }
    }

    /// A digest is of one group, and is made once.
    fn check_digest(&mut self, call: &Call<'_>, now: Duration) -> Result<(), String> {
        let (line, [first, _, ..]) = (call.spec.line, call.events) else { return Ok(()) };
        let merged = self.account(line, *first).ends.iter().find(|(end, _)| *end == End::Merged).map(|(_, at)| *at);
        let since = self.acceptance(*first).at;
        let made = merged.filter(|_| !self.history.has_fault(since..now));
        let span = made.map_or(since..now, |made| made.saturating_sub(TIME_TO_NOTE / 5)..now);
        let is_one_group =
            |spec: &Spec| call.events.iter().all(|n| spec.key(self.fact(*n)) == spec.key(self.fact(*first)));
        if !self.history.specs(line, span).any(|spec| spec.is_digest() && is_one_group(spec)) {
            return Err(format!("e{first} is in a digest with events of another group"));
        }
        let is_refiltered = self.history.ever_changes(line, |spec| spec.filter);
        let is_in_two = self.history.ever_changes(line, |spec| (spec.name.clone(), spec.is_shared()));
        for n in call.events {
            let earlier = self.account(line, *n).digest.clone();
            let is_touched = earlier.iter().chain(call.events).any(|n| self.sent[*n].may_repeat);
            if earlier.len() > 1
                && earlier != call.events
                && !is_refiltered
                && !is_touched
                && !(is_in_two && self.may_run_twice(line, *n, now))
            {
                return Err(format!("e{n} is in two different digests"));
            }
        }
        Ok(())
    }

    /// The events of a key run one at a time, in the order accepted.
    fn check_order(&mut self, call: &Call<'_>, n: usize, now: Duration) -> Result<(), String> {
        let Some(queue) = self.queue_of(call.spec, n, now) else { return Ok(()) };
        let is_in_the_way =
            |flight: &&Flight| flight.queue == queue && flight.id != self.calls && !flight.death.is_cancelled();
        let other = self.flights.iter().find(is_in_the_way).map(|flight| flight.event);
        if let Some(other) = other.filter(|other| self.queue_of(call.spec, *other, now).is_some()) {
            return Err(format!("e{n} ran while e{other}, of the same key, was running"));
        }
        self.flights.push(Flight { id: self.calls, queue: queue.clone(), event: n, death: call.death.clone() });
        // A filter can take the last events out of a digest that is tried again.
        let is_refiltered = call.spec.is_digest() && self.history.ever_changes(call.spec.line, |spec| spec.filter);
        let latest = *self.latest.entry(queue.clone()).or_insert(n);
        if self.acceptance(latest).place <= self.acceptance(n).place || self.queue_of(call.spec, latest, now).is_none()
        {
            self.latest.insert(queue, n);
        } else if !call.events.contains(&latest)
            && !is_refiltered
            && !self.account(call.spec.line, n).digest.contains(&latest)
        {
            return Err(format!("e{n} ran after e{latest}, which is a later event of its key"));
        }
        Ok(())
    }

    /// None if the event has no key, or the rules let it out of its turn.
    fn queue_of(&self, spec: &Spec, n: usize, now: Duration) -> Option<Queue> {
        let (history, at, line) = (&self.history, self.acceptance(n).at, spec.line);
        let is_replayed = history.has_replayed && self.has_died(self.book(line, n), n);
        let is_rekeyed = history.changes(line, at..now, Spec::key_rule);
        // Its first name is not known, or it may have been moved more than once.
        let is_astray = history.has_crossed
            || history.changes(line, at..at, |spec| spec.name.clone())
            || (history.former_names().iter().any(|(of, _)| *of == line)
                && (history.former_names().len() > 1 || !history.faults.is_empty()));
        // It was filtered out, its ack was lost, and now an edit lets it in.
        let ends = self.accounts.get(&(self.book(line, n), n)).map_or(&[][..], |account| &account.ends);
        let is_let_in = ends.iter().any(|(end, _)| *end == End::Filtered);
        if self.sent[n].may_repeat || is_let_in || is_replayed || is_rekeyed || is_astray {
            return None;
        }
        Some((spec.name.clone(), history.specs(line, at..at).next()?.name.clone(), spec.key(self.fact(n))?))
    }
}
