//! The history in the state store, where it outlives the process and other replicas can read it.
//!
//! What a shelf has gained since the last save becomes a segment, which never changes:
//!
//! ```text
//! history/runs/<shelf>/<time of the last run>-<number of runs>-<process>
//! history/details/<the same>
//! ```
//!
//! The keys alone say which segments are past keeping, so any replica can prune without reading
//! one, and writers never meet. Listing events reads only the small `runs` records, and caches them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use hookspan_core::store::encode;
use hookspan_core::{Millis, Store, StoreError, Uid, Write};
use hookspan_recovery::damage::load_or_set_aside;

use super::history::Recent;
use super::run::Detail;
use super::shelf::{KEPT, Shelf, Verdicts};

const RUNS: &str = "history/runs/";
const DETAILS: &str = "history/details/";

/// A segment with fewer runs is replaced at the next save, so a quiet pipeline has few segments.
const SMALL: u64 = 25;

/// This is also what removes the history of a pipeline that is gone.
const LIFETIME: Duration = Duration::from_secs(30 * 24 * 3600);

/// How long a listing of the store is good for, and how long an unused cache is held.
const FRESH: Duration = Duration::from_secs(2);
const UNUSED: Duration = Duration::from_secs(60);

/// The segments of a save are written together, up to about this size.
const BATCH_BYTES: usize = 1 << 20;

pub struct Archive {
    store: Arc<dyn Store>,
    process: String,
    cache: tokio::sync::Mutex<Cache>,
}

/// Segments by name: the key without its first two parts.
pub type Segments = HashMap<String, Arc<Shelf>>;

#[derive(Default)]
struct Cache {
    listed: Option<Instant>,
    segments: Arc<Segments>,
}

/// How much of one shelf is in the store.
#[derive(Clone, Default)]
pub struct Saved {
    until: u64,
    /// The last segment's first position and name, if it is small.
    small: Option<(u64, String)>,
}

struct Unsaved {
    shelf: String,
    positions: std::ops::Range<u64>,
    runs: Shelf,
    replaces: Option<String>,
}

impl Archive {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, process: Uid::random().to_string(), cache: Default::default() }
    }

    pub fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Saves what is new since `saved`. With nothing new it does not touch the store.
    pub async fn save(&self, recent: &Recent, saved: &mut HashMap<String, Saved>) -> Result<(), StoreError> {
        let mut unsaved = Vec::new();
        recent.close_skipped();
        recent.visit(|name, shelf| {
            let Saved { until, small } = saved.get(name).cloned().unwrap_or_default();
            if until < shelf.end() {
                let from = small.as_ref().map_or(until, |(from, _)| *from).max(shelf.start());
                let (runs, replaces) = (shelf.copy_from(from), small.map(|(_, name)| name));
                unsaved.push(Unsaved { shelf: name.into(), positions: from..shelf.end(), runs, replaces });
            }
        });
        if unsaved.is_empty() {
            return Ok(());
        }
        let mut names = self.names().await?;
        let newest: HashMap<String, Millis> =
            names.iter().filter_map(|name| parse(name)).map(|(shelf, last, _)| (shelf.to_owned(), last)).collect();
        let (mut writes, mut marks, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(Unsaved { shelf, positions, mut runs, replaces }) = unsaved.pop() {
            let (last, count) = (runs.runs.back().map_or(0, |run| run.heading.at.0), positions.end - positions.start);
            // After the clock is set back, it must still sort last, or it would be the first to be pruned.
            let last = newest.get(&shelf).map_or(last, |newest| last.max(newest.0 + 1));
            let name = format!("{shelf}/{last:015}-{count}-{}", self.process);
            names.retain(|old| Some(old) != replaces.as_ref());
            names.push(name.clone());
            let details = take_scrubbed(&mut runs);
            for (prefix, value) in [(RUNS, encode(&runs)?), (DETAILS, encode(&details)?)] {
                bytes += value.len();
                writes.push(Write::Put { key: format!("{prefix}{name}"), value });
            }
            writes.extend(replaces.filter(|old| *old != name).iter().flat_map(|old| deletion(old)));
            marks.push((
                shelf,
                Saved { until: positions.end, small: (count < SMALL).then_some((positions.start, name)) },
            ));
            if bytes > BATCH_BYTES || unsaved.is_empty() {
                // The last of the room is for finishing events.
                if self.store.room().await.is_some_and(|room| room < bytes as u64) {
                    return Err(StoreError::Unavailable("it is short of room".into()));
                }
                self.store.write(std::mem::take(&mut writes)).await?;
                saved.extend(marks.drain(..));
                bytes = 0;
            }
        }
        names.sort();
        self.prune(&names).await
    }

    async fn prune(&self, names: &[String]) -> Result<(), StoreError> {
        let (mut newer, mut writes) = (HashMap::<&str, usize>::new(), Vec::new());
        for name in names.iter().rev() {
            let Some((shelf, last, count)) = parse(name) else { continue };
            let newer = newer.entry(shelf).or_default();
            if *newer >= KEPT || Millis::now().since(last) > LIFETIME {
                writes.extend(deletion(name));
            }
            *newer += count;
        }
        if writes.is_empty() { Ok(()) } else { self.store.write(writes).await }
    }

    async fn names(&self) -> Result<Vec<String>, StoreError> {
        Ok(self.store.keys(RUNS).await?.iter().filter_map(|key| key.strip_prefix(RUNS)).map(String::from).collect())
    }

    async fn load(&self, names: Vec<String>) -> Result<Segments, StoreError> {
        let loads = names.into_iter().map(|name| async move {
            let found = load_or_set_aside(&*self.store, &format!("{RUNS}{name}")).await?;
            if found.is_none() {
                // Without its `runs` key, nothing would find the details again.
                self.store.write(deletion(&name).into()).await?;
            }
            Ok(found.map(|(shelf, _)| (name, Arc::new(shelf))))
        });
        let loaded: Vec<_> = stream::iter(loads).buffer_unordered(16).try_collect::<Vec<_>>().await?;
        Ok(loaded.into_iter().flatten().collect())
    }

    /// The segments of other processes: earlier ones, and other replicas.
    pub async fn others(&self) -> Result<Arc<Segments>, StoreError> {
        let mut cache = self.cache.lock().await;
        if cache.listed.is_none_or(|listed| listed.elapsed() > FRESH) {
            let names = self.names().await?.into_iter().filter(|name| !name.ends_with(&self.process));
            let (known, new): (Vec<_>, _) = names.partition(|name| cache.segments.contains_key(name));
            let mut segments = self.load(new).await?;
            segments
                .extend(known.into_iter().filter_map(|name| Some((name.clone(), cache.segments.get(&name)?.clone()))));
            *cache = Cache { listed: Some(Instant::now()), segments: Arc::new(segments) };
        }
        Ok(cache.segments.clone())
    }

    /// This process's segments of one shelf. They may hold details that memory has no room for.
    pub async fn own(&self, shelf: &str) -> Result<Segments, StoreError> {
        let mut names = self.names().await?;
        names.retain(|name| name.starts_with(shelf) && name.ends_with(&self.process));
        self.load(names).await
    }

    /// The details of a segment's runs, in their order.
    pub async fn details(&self, name: &str) -> Result<Vec<Option<Detail>>, StoreError> {
        let found = load_or_set_aside(&*self.store, &format!("{DETAILS}{name}")).await?;
        Ok(found.map(|(details, _)| details).unwrap_or_default())
    }

    pub fn release_unused_cache(&self) {
        if let Ok(mut cache) = self.cache.try_lock()
            && cache.listed.is_some_and(|listed| listed.elapsed() > UNUSED)
        {
            *cache = Cache::default();
        }
    }
}

/// Removes the secrets from `shelf`, and takes out its details.
fn take_scrubbed(shelf: &mut Shelf) -> Vec<Option<Detail>> {
    shelf.shared.iter_mut().for_each(|verdict| *verdict = verdict.scrubbed());
    let details = shelf.runs.iter_mut().map(|run| {
        run.heading = run.heading.scrubbed();
        if let Verdicts::One(verdict) = &mut run.verdicts {
            *verdict = verdict.scrubbed();
        }
        run.detail.take().map(|detail| detail.scrubbed())
    });
    details.collect()
}

/// The details go first: without its `runs` key, nothing would find them again.
fn deletion(name: &str) -> [Write; 2] {
    [DETAILS, RUNS].map(|prefix| Write::Delete { key: format!("{prefix}{name}") })
}

fn parse(name: &str) -> Option<(&str, Millis, usize)> {
    let (shelf, rest) = name.split_once('/')?;
    let mut parts = rest.split('-');
    Some((shelf, Millis(parts.next()?.parse().ok()?), parts.next()?.parse().ok()?))
}
