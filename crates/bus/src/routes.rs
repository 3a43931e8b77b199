//! Which consumers read which source, on a broker.
//!
//! The publisher stores one copy of an event for each consumer, so the broker holds no filter that
//! replicas could fight over. A replica routes to the consumers that it has declared by its own
//! declaration. It routes to the others, such as a newer replica's or a removed pipeline's, by the
//! last declaration in the state store.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{BusError, ConsumerSpec, Expect, Store, StoreError};
use hookspan_recovery::damage::load_or_set_aside;
use parking_lot::RwLock;

use crate::broker::from_store;
use crate::tenures::{Mark, Tenures};

const KEY: &str = "bus/consumers";

const POLL: Duration = Duration::from_millis(250);

/// By this long after a change, the other replicas have polled.
const SETTLE: Duration = Duration::from_millis(400);

/// The sources of each consumer.
type Table = BTreeMap<String, Vec<String>>;

pub(crate) type Readers = Arc<[Arc<str>]>;

pub(crate) struct Routes {
    store: Arc<dyn Store>,
    known: RwLock<Known>,
    changing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Known {
    stored: Table,
    own: Table,
    forgotten: HashSet<String>,
    by_source: HashMap<String, Readers>,
    /// What the stored table was when `tenures` was read.
    revision: Option<Expect>,
    tenures: Arc<Tenures>,
}

impl Routes {
    pub async fn load(store: Arc<dyn Store>) -> Result<Self, BusError> {
        let routes = Self { store, known: RwLock::default(), changing: tokio::sync::Mutex::default() };
        routes.refresh().await?;
        Ok(routes)
    }

    /// A source's readers, and the changes that led to them.
    pub fn readers(&self, source: &str) -> (Readers, Arc<Tenures>) {
        let known = self.known.read();
        (known.by_source.get(source).cloned().unwrap_or_default(), known.tenures.clone())
    }

    /// Whether a declaration would change what the consumer collects.
    pub fn would_change(&self, name: &str, sources: &[String]) -> bool {
        self.known.read().stored.get(name).map_or(&[][..], Vec::as_slice) != sources
    }

    /// Notes that a consumer is about to read `sources` and no others. It comes before the change of
    /// routes, so that whoever routes an event to a newcomer knows since when.
    pub async fn note_tenure(&self, name: &str, sources: &[String], mark: Mark) -> Result<(), BusError> {
        let _changing = self.changing.lock().await;
        let before = self.known.read().stored.get(name).cloned().unwrap_or_default();
        Tenures::change(&*self.store, name, &before, sources, &mark).await.map_err(from_store)
    }

    pub fn names(&self) -> Vec<String> {
        self.known.read().stored.keys().cloned().collect()
    }

    pub fn exists(&self, name: &str) -> bool {
        self.known.read().stored.contains_key(name)
    }

    /// Whether this process should declare a consumer again when it finds it gone.
    pub fn is_wanted(&self, name: &str) -> bool {
        self.exists(name) && !self.known.read().forgotten.contains(name)
    }

    /// `held` is dropped as soon as this process routes by the declaration.
    pub async fn declare(&self, consumer: &ConsumerSpec, held: impl Send) -> Result<(), BusError> {
        let ConsumerSpec { name, sources, .. } = consumer;
        let changed = self
            .change(
                |table| drop(table.insert(name.clone(), sources.clone())),
                |known| {
                    known.own.insert(name.clone(), sources.clone());
                    known.forgotten.remove(name);
                },
            )
            .await?;
        drop(held);
        self.settle(changed).await;
        Ok(())
    }

    pub fn forget(&self, name: &str) {
        let mut known = self.known.write();
        known.own.remove(name);
        known.forgotten.insert(name.to_owned());
        known.index();
    }

    pub async fn remove(&self, name: &str, held: impl Send) -> Result<(), BusError> {
        self.forget(name);
        let changed = self.change(|table| drop(table.remove(name)), |known| _ = known.forgotten.remove(name)).await?;
        drop(held);
        self.settle(changed).await;
        Ok(())
    }

    pub async fn refresh(&self) -> Result<(), BusError> {
        self.change(|_| {}, |_| {}).await.map(drop)
    }

    /// Follows other replicas' changes. While the store is down, the routes stay as they were.
    pub async fn follow(&self) {
        while self.store.is_shared() {
            tokio::time::sleep(POLL).await;
            if let Err(error) = self.refresh().await {
                tracing::debug!(%error, "cannot read the list of consumers now");
            }
        }
    }

    /// Edits the stored table, and then what this process knows. It says whether the table changed.
    async fn change(&self, edit: impl Fn(&mut Table), then: impl FnOnce(&mut Known)) -> Result<bool, BusError> {
        let _changing = self.changing.lock().await;
        loop {
            let (before, expect) = match load_or_set_aside::<Table>(&*self.store, KEY).await.map_err(from_store)? {
                Some((table, revision)) => (table, Expect::Revision(revision)),
                None => (Table::new(), Expect::Absent),
            };
            let mut table = {
                // What has gone missing from the store is put back.
                let known = self.known.read();
                let mut table = if expect == Expect::Absent { known.stored.clone() } else { before.clone() };
                let missing = known.own.iter().filter(|(name, _)| !before.contains_key(*name));
                table.extend(missing.map(|(name, sources)| (name.clone(), sources.clone())));
                table
            };
            edit(&mut table);
            let changed = table != before;
            if changed {
                match self.store.save(KEY, &table, expect, None).await {
                    Err(StoreError::Conflict) => continue,
                    saved => saved.map_err(from_store)?,
                };
            }
            let is_current = !changed && self.known.read().revision == Some(expect);
            let tenures = if is_current { None } else { Some(Tenures::load(&*self.store).await.map_err(from_store)?) };
            let mut known = self.known.write();
            if let Some(tenures) = tenures {
                (known.tenures, known.revision) = (Arc::new(tenures), Some(expect));
            }
            known.stored = table;
            then(&mut known);
            known.index();
            return Ok(changed);
        }
    }

    async fn settle(&self, changed: bool) {
        if changed && self.store.is_shared() {
            tokio::time::sleep(SETTLE).await;
        }
    }
}

impl Known {
    fn index(&mut self) {
        let others = self.stored.iter().filter(|(name, _)| !self.own.contains_key(*name));
        let mut by_source: HashMap<&str, Vec<Arc<str>>> = HashMap::new();
        for (name, sources) in self.own.iter().chain(others) {
            for source in sources {
                let readers = by_source.entry(source).or_default();
                // A source that is listed twice is read once.
                if readers.last().is_none_or(|last| **last != **name) {
                    readers.push(name.as_str().into());
                }
            }
        }
        self.by_source = by_source.into_iter().map(|(source, readers)| (source.to_owned(), readers.into())).collect();
    }
}
