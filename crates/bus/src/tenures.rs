//! Who began or ceased to read a source, or changed its types, within the time that an id counts as seen.
//!
//! On a broker each consumer's copies have their own memory of ids, so that a sender's retry completes
//! a publish that failed half-way. A newcomer's memory is empty, and would take a repeat for new. So
//! for an hour the memories of those who read the source before it are asked too.
//!
//! *Before* goes by position, never by the time of day: on NATS a position is a sequence of the stream,
//! and on RabbitMQ the number of changes to the routes that the publisher knew of.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hookspan_core::bus::DEDUPE_WINDOW;
use hookspan_core::{Event, Expect, Millis, Store, StoreError};
use hookspan_recovery::damage::load_or_set_aside;
use serde::{Deserialize, Serialize};

use crate::interest::Interest;

const KEY: &str = "bus/tenures";

const STILL_READING: u64 = u64::MAX;

/// Where a change comes among the events.
pub(crate) enum Mark {
    /// After the sequence `last` of the stream that was made at `created`.
    InStream { created: String, last: u64 },
    /// After the last change.
    Counted,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Tenures {
    /// Empty where positions are counted.
    stream: String,
    changes: u64,
    /// A consumer with no tenure here has read its sources for longer than ids are remembered.
    by_source: BTreeMap<String, Vec<Tenure>>,
}

#[derive(Serialize, Deserialize)]
struct Tenure {
    consumer: String,
    since: u64,
    until: u64,
    changed: Millis,
    /// Those that it took, once it has ceased.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    types: Vec<String>,
}

/// A consumer got the events after the position `since`, up to and with `until`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span<'a> {
    pub consumer: &'a str,
    pub since: u64,
    until: u64,
}

/// Those who read a source that has a newcomer, and those who did. Both are in the order that they began.
pub(crate) struct Lineup<'a> {
    pub readers: Vec<Span<'a>>,
    pub departed: Vec<Span<'a>>,
}

impl Tenures {
    pub async fn load(store: &dyn Store) -> Result<Self, StoreError> {
        Ok(load_or_set_aside(store, KEY).await?.map(|(tenures, _)| tenures).unwrap_or_default())
    }

    /// Saves that the interest of `consumer` changes at `mark`.
    pub async fn change(
        store: &dyn Store,
        consumer: &str,
        before: &Interest,
        after: &Interest,
        mark: &Mark,
    ) -> Result<(), StoreError> {
        loop {
            let (mut tenures, expect) = match load_or_set_aside::<Self>(store, KEY).await? {
                Some((tenures, revision)) => (tenures, Expect::Revision(revision)),
                None => (Self::default(), Expect::Absent),
            };
            tenures.apply(consumer, before, after, mark);
            match store.save(KEY, &tenures, expect, None).await {
                Err(StoreError::Conflict) => {}
                saved => return saved.map(drop),
            }
        }
    }

    /// The position of an event that is published now, where positions are counted.
    pub fn position(&self) -> u64 {
        self.changes + 1
    }

    pub fn is_in_stream(&self, created: &str) -> bool {
        self.stream == created
    }

    /// None if none of `readers` is a newcomer, as nearly always.
    pub fn lineup<'a>(&'a self, event: &Event, readers: &'a [Arc<str>]) -> Option<Lineup<'a>> {
        self.lineup_of(&event.attributes().source, |types| event.is_among(types), readers)
    }

    fn lineup_of<'a>(
        &'a self,
        source: &str,
        is_among: impl Fn(&[String]) -> bool,
        readers: &'a [Arc<str>],
    ) -> Option<Lineup<'a>> {
        let (tenures, now) = (self.by_source.get(source)?, Millis::now());
        let spans = tenures.iter().filter(|tenure| tenure.is_recent(now) && is_among(&tenure.types));
        let spans = spans.map(Tenure::span);
        let (newcomers, mut departed): (Vec<_>, Vec<_>) = spans.partition(Span::is_open);
        let span_of = |consumer: &'a Arc<str>| {
            let newcomer = newcomers.iter().find(|span| span.consumer == &**consumer);
            let mut span = newcomer.copied().unwrap_or(Span { consumer, since: 0, until: STILL_READING });
            // A change of types makes no newcomer for a type that it took before as well.
            while let Some(place) = departed.iter().position(|earlier| earlier.leads_to(&span)) {
                span.since = departed.remove(place).since;
            }
            span
        };
        let mut readers: Vec<_> = readers.iter().map(span_of).collect();
        if readers.iter().all(|span| span.since == 0) {
            return None;
        }
        readers.sort_by_key(|span| span.since);
        departed.sort_by_key(|span| span.since);
        Some(Lineup { readers, departed })
    }

    fn apply(&mut self, consumer: &str, before: &Interest, after: &Interest, mark: &Mark) {
        let (stream, position) = match mark {
            Mark::InStream { created, last } => (created.as_str(), *last),
            Mark::Counted => ("", self.position()),
        };
        if self.stream != stream {
            (self.stream, self.by_source) = (stream.to_owned(), BTreeMap::new());
        }
        self.changes += 1;
        let now = Millis::now();
        let tenure = |since, until| {
            let types = if until == STILL_READING { Vec::new() } else { before.types.clone() };
            Tenure { consumer: consumer.to_owned(), since, until, changed: now, types }
        };
        for source in before.sources.iter().chain(&after.sources).collect::<BTreeSet<_>>() {
            let (did_read, will_read) = (before.sources.contains(source), after.sources.contains(source));
            if did_read == will_read && before.types == after.types {
                continue;
            }
            let tenures = self.by_source.entry(source.clone()).or_default();
            tenures.retain(|tenure| tenure.is_recent(now));
            let open = tenures.iter_mut().find(|tenure| tenure.consumer == consumer && tenure.span().is_open());
            match (open, did_read) {
                // Another replica has noted it, and may be routing to it already.
                (Some(_), false) => continue,
                (None, false) => {}
                (Some(open), true) => *open = tenure(open.since, position),
                (None, true) => tenures.push(tenure(0, position)),
            }
            // Nothing came before the first event of a stream.
            tenures.extend((will_read && position > 0).then(|| tenure(position, STILL_READING)));
        }
        self.by_source.retain(|_, tenures| tenures.iter().any(|tenure| tenure.is_recent(now)));
    }
}

impl Tenure {
    fn is_recent(&self, now: Millis) -> bool {
        now.since(self.changed).max(self.changed.since(now)) < DEDUPE_WINDOW
    }

    fn span(&self) -> Span<'_> {
        Span { consumer: &self.consumer, since: self.since, until: self.until }
    }
}

impl Span<'_> {
    pub fn is_open(&self) -> bool {
        self.until == STILL_READING
    }

    fn leads_to(&self, later: &Self) -> bool {
        self.consumer == later.consumer && self.until == later.since
    }
}

/// Whether an event was stored for all its readers before a newcomer began at `since`. Each sighting is
/// an earlier reader, and the position of its copy if it had one.
///
/// If one of them lacks a copy that it should have, the sender was refused, and the event is new.
pub(crate) fn came_before(since: u64, sightings: &[(Span, Option<u64>)]) -> bool {
    let first = sightings.iter().filter_map(|(span, at)| at.filter(|at| *at <= span.until)).min();
    first.filter(|first| *first <= since).is_some_and(|first| {
        let mut readers_then = sightings.iter().filter(|(span, _)| span.since < first && first <= span.until);
        readers_then.all(|(_, at)| at.is_some_and(|at| at <= since))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn retype(tenures: &mut Tenures, consumer: &str, before: &[&str], after: &[&str]) {
        let interest =
            |types: &[&str]| Interest { sources: vec!["in".into()], types: types.iter().map(|&t| t.into()).collect() };
        tenures.apply(consumer, &interest(before), &interest(after), &Mark::Counted);
    }

    #[test]
    fn a_change_of_types_makes_a_newcomer_only_for_the_types_that_it_adds() {
        let mut tenures = Tenures::default();
        retype(&mut tenures, "p", &[], &["a"]);
        retype(&mut tenures, "p", &["a"], &["a", "b"]);
        let readers = ["p".into()];
        let since = |kind: &str| {
            tenures
                .lineup_of("in", |types| hookspan_core::pattern::takes(types, kind), &readers)
                .map(|lineup| lineup.readers[0].since)
        };
        assert_eq!([since("a"), since("b")], [None, Some(2)]);
    }
}
