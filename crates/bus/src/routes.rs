//! Which consumers get which event, on a broker.
//!
//! The publisher stores one copy of an event for each consumer, so the broker holds no filter that
//! replicas could fight over. A replica routes to the consumers that it has declared by its own
//! declaration. It routes to the others, such as a newer replica's or a removed pipeline's, by the
//! last declaration in the state store. Since any replica may come to run an event, it leaves one
//! out for its type only if both declarations do.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{BusError, Event, Expect, Store, StoreError, pattern};
use hookspan_recovery::damage::load_or_set_aside;
use parking_lot::RwLock;

use crate::broker::from_store;
use crate::interest::Interest;
use crate::tenures::{Mark, Tenures};

const KEY: &str = "bus/consumers";

const POLL: Duration = Duration::from_millis(250);

/// By this long after a change, the other replicas have polled.
const SETTLE: Duration = Duration::from_millis(400);

type Table = BTreeMap<String, Interest>;

/// The consumers of an event's source.
pub(crate) struct Route {
    pub readers: Vec<Arc<str>>,
    /// Their types do not take it.
    pub left_out: Vec<Arc<str>>,
    /// The changes that led to them.
    pub tenures: Arc<Tenures>,
}

struct Reader {
    name: Arc<str>,
    types: Vec<String>,
}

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
    by_source: HashMap<String, Vec<Reader>>,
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

    pub fn route(&self, event: &Event) -> Route {
        let known = self.known.read();
        let mut route = Route { readers: Vec::new(), left_out: Vec::new(), tenures: known.tenures.clone() };
        for Reader { name, types } in known.by_source.get(&event.attributes().source).into_iter().flatten() {
            if event.is_among(types) { &mut route.readers } else { &mut route.left_out }.push(name.clone());
        }
        route
    }

    /// Whether a declaration would change what the consumer collects.
    pub fn would_change(&self, name: &str, interest: &Interest) -> bool {
        self.known.read().stored.get(name).map_or(!interest.sources.is_empty(), |stored| stored != interest)
    }

    /// Notes that a consumer is about to have this interest. It comes before the change of
    /// routes, so that whoever routes an event to a newcomer knows since when.
    pub async fn note_tenure(&self, name: &str, interest: &Interest, mark: Mark) -> Result<(), BusError> {
        let _changing = self.changing.lock().await;
        let before = self.known.read().stored.get(name).cloned().unwrap_or_default();
        Tenures::change(&*self.store, name, &before, interest, &mark).await.map_err(from_store)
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
    pub async fn declare(&self, name: &str, interest: Interest, held: impl Send) -> Result<(), BusError> {
        let changed = self
            .change(
                |table| drop(table.insert(name.to_owned(), interest.clone())),
                |known| {
                    known.own.insert(name.to_owned(), interest.clone());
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
                table.extend(missing.map(|(name, interest)| (name.clone(), interest.clone())));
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
        self.by_source.clear();
        for (name, interest) in self.own.iter().chain(others) {
            let types = pattern::either(&interest.types, &self.stored.get(name).unwrap_or(interest).types);
            for source in &interest.sources {
                let readers = self.by_source.entry(source.clone()).or_default();
                // A source that is listed twice is read once.
                if readers.last().is_none_or(|last| *last.name != **name) {
                    readers.push(Reader { name: name.as_str().into(), types: types.clone() });
                }
            }
        }
    }
}
