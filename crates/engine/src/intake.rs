//! Where sources hand in their events.
//!
//! When a pipeline is renamed, its source passes from one reader to another, and for a while the bus
//! has each event for both. So that a later `backlog move` can tell which those are, with no clock,
//! the source's entrance is shut for the moment of the change, and events name their readers after it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::OptionFuture;
use hookspan_core::bus::Routed;
use hookspan_core::intake::{Accepted, DeadKey, DeadReport};
use hookspan_core::{BusError, Cause, ConsumerSpec, Event, Intake, Millis, Outcome, Published, StoreError};
use metrics::{Counter, counter};
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};

use crate::pipeline::Refusal;
use crate::records::{self, Dead, Kind, Progress, Sequence};
use crate::{Engine, storage};

/// How long an event waits at a shut entrance before its sender is told to come again.
const LONGEST_SHUT: Duration = Duration::from_secs(3);

/// The pipelines that events are to name, while one that is not among them collects too.
type Readers = Option<Vec<String>>;

struct Entrance {
    /// In the order in which `note` indexes them.
    counters: [Counter; 4],
    /// Each publish holds it for reading.
    readers: Arc<RwLock<Readers>>,
}

#[derive(Default)]
pub struct Entrances(parking_lot::RwLock<BTreeMap<String, Arc<Entrance>>>);

/// Entrances that are shut until this is dropped.
pub struct Shut(Vec<(String, OwnedRwLockWriteGuard<Readers>)>);

fn readers_of(source: &str, consumers: &[ConsumerSpec]) -> Vec<String> {
    let readers = consumers.iter().filter(|consumer| consumer.sources.iter().any(|read| read == source));
    readers.map(|consumer| consumer.name.clone()).collect::<BTreeSet<_>>().into_iter().collect()
}

impl Entrances {
    pub fn add(&self, source: &str) {
        let outcomes =
            [Accepted::Queued.label(), Accepted::Duplicate.label(), Accepted::Unrouted.label(), "unavailable"];
        let counter =
            |outcome| counter!("hookspan_events_received_total", "source" => source.to_owned(), "outcome" => outcome);
        let entrance = || Arc::new(Entrance { counters: outcomes.map(counter), readers: Arc::default() });
        self.0.write().entry(source.to_owned()).or_insert_with(entrance);
    }

    fn all(&self) -> Vec<(String, Arc<RwLock<Readers>>)> {
        self.0.read().iter().map(|(source, entrance)| (source.clone(), entrance.readers.clone())).collect()
    }

    /// The sources that pass from some pipelines to others.
    pub async fn passing(&self, before: &[ConsumerSpec], after: &[ConsumerSpec]) -> BTreeSet<String> {
        let mut passing = BTreeSet::new();
        for (source, readers) in self.all() {
            let (old, new) = (readers_of(&source, before), readers_of(&source, after));
            if old != new && (old.iter().any(|name| !new.contains(name)) || readers.read().await.is_some()) {
                passing.insert(source);
            }
        }
        passing
    }

    /// Should the change fail, the events of these sources name only the readers that it does not touch.
    pub async fn shut(&self, sources: &BTreeSet<String>, before: &[ConsumerSpec], after: &[ConsumerSpec]) -> Shut {
        let mut shut = Vec::new();
        for (source, readers) in self.all().into_iter().filter(|(source, _)| sources.contains(source)) {
            let (mut old, new) = (readers_of(&source, before), readers_of(&source, after));
            let mut readers = readers.write_owned().await;
            old.retain(|name| new.contains(name));
            *readers = Some(old);
            shut.push((source, readers));
        }
        Shut(shut)
    }

    /// Has events name their readers if their source is among those `collected` by other pipelines.
    pub async fn name_readers(&self, collected: &BTreeSet<String>, consumers: &[ConsumerSpec]) {
        for (source, readers) in self.all() {
            let wanted = collected.contains(&source).then(|| readers_of(&source, consumers));
            if *readers.read().await != wanted {
                *readers.write().await = wanted;
            }
        }
    }
}

impl Shut {
    /// The change is made, and these consumers collect.
    pub fn open(self, consumers: &[ConsumerSpec]) {
        self.0.into_iter().for_each(|(source, mut readers)| *readers = Some(readers_of(&source, consumers)));
    }
}

impl Entrance {
    /// Waits while it is shut.
    async fn enter(&self) -> Result<RwLockReadGuard<'_, Readers>, BusError> {
        if let Ok(readers) = self.readers.try_read() {
            return Ok(readers);
        }
        let readers = Box::pin(tokio::time::timeout(LONGEST_SHUT, self.readers.read())).await;
        readers.map_err(|_| BusError::Unavailable("it is busy with a change of pipelines".into()))
    }
}

/// An event as it goes on the bus.
fn stamped(event: Event, readers: Option<&Readers>) -> Arc<Event> {
    Arc::new(match readers {
        Some(Some(readers)) => event.with_readers(readers),
        _ => event,
    })
}

impl Engine {
    fn entrance(&self, event: &Event) -> Option<Arc<Entrance>> {
        self.entrances.0.read().get(&event.attributes().source).cloned()
    }

    /// Counts and logs what became of an event.
    fn note(
        &self,
        event: &Arc<Event>,
        entrance: Option<&Entrance>,
        outcome: Result<Routed, BusError>,
    ) -> Result<Accepted, BusError> {
        let outcome = outcome.map(|(published, left_out)| {
            for setup in left_out.iter().filter(|_| published == Published::Stored).filter_map(|name| self.setup(name))
            {
                setup.skipped(std::slice::from_ref(event), &Refusal::Type);
            }
            published
        });
        tracing::debug!(source = event.attributes().source, event_id = event.attributes().id, ?outcome, "received");
        let (index, result) = match outcome {
            Ok(Published::Stored) => (0, Ok(Accepted::Queued)),
            Ok(Published::Duplicate) => (1, Ok(Accepted::Duplicate)),
            Ok(Published::Unrouted) => (2, Ok(Accepted::Unrouted)),
            // The source refuses that one itself, and counts it.
            Err(error @ BusError::TooLarge { .. }) => return Err(error),
            Err(error) => (3, Err(error)),
        };
        entrance.inspect(|entrance| entrance.counters[index].increment(1));
        result
    }
}

#[async_trait]
impl Intake for Engine {
    async fn accept(&self, event: Event) -> Result<Accepted, BusError> {
        let entrance = self.entrance(&event);
        let readers = match OptionFuture::from(entrance.as_deref().map(Entrance::enter)).await.transpose() {
            Ok(readers) => readers,
            Err(shut) => return self.note(&event.into(), entrance.as_deref(), Err(shut)),
        };
        let event = stamped(event, readers.as_deref());
        self.note(&event, entrance.as_deref(), self.parts.bus.publish_by_type(event.clone()).await)
    }

    async fn accept_all(&self, events: Vec<Event>) -> Result<Vec<Accepted>, BusError> {
        let entrance = events.first().and_then(|event| self.entrance(event));
        let readers = OptionFuture::from(entrance.as_deref().map(Entrance::enter)).await.transpose();
        let named = readers.as_ref().ok().and_then(Option::as_deref);
        let events: Vec<_> = events.into_iter().map(|event| stamped(event, named)).collect();
        let outcomes = match &readers {
            Ok(_) => self.parts.bus.publish_all(events.clone()).await,
            Err(shut) => vec![Err(shut.clone())],
        };
        events.iter().zip(outcomes).map(|(event, outcome)| self.note(event, entrance.as_deref(), outcome)).collect()
    }

    async fn dead_letters(&self) -> Result<Vec<DeadKey>, StoreError> {
        let describe = |key: String| {
            let (pipeline, died) = (records::pipeline_of(&key).into(), Sequence::time_of(&key).unwrap_or_default());
            DeadKey::new(key, pipeline, died)
        };
        Ok(self.parts.store.keys(Kind::Dead.all()).await?.into_iter().map(describe).collect())
    }

    async fn dead_letter(&self, key: &DeadKey) -> Result<Option<DeadReport>, StoreError> {
        Ok(self.read_dead(std::slice::from_ref(&key.key)).await?.pop().map(|letter| {
            let events = if letter.events.is_empty() { vec![letter.event] } else { letter.events };
            DeadReport::new(letter.id, letter.step, letter.error, events)
        }))
    }

    async fn reject(&self, event: Event, cause: Cause) -> Result<(), StoreError> {
        let (event, store) = (Arc::new(event), &*self.parts.store);
        let mut readers = self.setups();
        readers.retain(|setup| setup.pipeline.sources.contains(&event.attributes().source));
        let progress = Progress { step: "from".into(), error: cause.to_string(), ..Progress::default() };
        let dead = Dead { event: event.clone(), events: Vec::new(), died: Millis::now(), progress };
        let mut writes = Vec::new();
        for setup in &readers {
            writes.push(records::put(
                storage::sequence(store, Kind::Dead, setup.name()).await?.next(event.uid()),
                &dead,
            )?);
        }
        store.write(writes).await?;
        for setup in readers {
            setup.ran(&event, Vec::new(), Outcome::Dead { step: "from".into(), cause: cause.clone() });
        }
        Ok(())
    }
}
