//! Routes: the sets of consumers that events were published to. A route never changes, so editing a
//! pipeline's sources leaves what it has collected as it was. Pruning goes route by route, so a
//! stuck pipeline keeps only its own sources' events on the disk.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::cursor::Consumer;
use super::log::{Prune, RouteRow, SMALL_STEP};

/// The most log positions pruned in one commit, so that publishes do not wait long behind it.
const PRUNE_SPAN: u64 = 16_384;

type Consumers = BTreeMap<String, Arc<Consumer>>;

pub struct Route {
    pub row: RouteRow,
    pub is_saved: bool,
    /// Those of its consumers that still exist.
    pub consumers: Vec<Arc<Consumer>>,
    /// None of its events comes after this.
    last: u64,
}

pub struct Routes {
    /// A route's id is its index.
    pub all: Vec<Route>,
    by_source: HashMap<String, Option<usize>>,
}

impl Routes {
    pub fn new(rows: Vec<RouteRow>, head: u64, consumers: &Consumers) -> Self {
        let all =
            rows.into_iter().map(|row| Route { row, is_saved: true, consumers: Vec::new(), last: head }).collect();
        let mut routes = Self { all, by_source: HashMap::new() };
        routes.relink(consumers);
        routes
    }

    /// To be called when a consumer comes, goes or changes its sources.
    pub fn relink(&mut self, consumers: &Consumers) {
        self.by_source.clear();
        for route in &mut self.all {
            route.consumers = route.row.consumers.iter().filter_map(|name| consumers.get(name).cloned()).collect();
        }
    }

    /// The route of a source's events from now on. None if nothing reads it.
    pub fn of(&mut self, source: &str, consumers: &parking_lot::Mutex<Consumers>) -> Option<usize> {
        if let Some(id) = self.by_source.get(source) {
            return *id;
        }
        let reads = |consumer: &&Arc<Consumer>| consumer.cursor.lock().sources.iter().any(|read| read == source);
        let readers: Vec<_> = consumers.lock().values().filter(reads).cloned().collect();
        let names: Vec<_> = readers.iter().map(|consumer| consumer.name.clone()).collect();
        let id = (!names.is_empty()).then(|| {
            self.all.iter().position(|route| route.row.consumers == names).unwrap_or_else(|| {
                let row = RouteRow { id: self.all.len(), consumers: names, pruned_to: 0 };
                self.all.push(Route { row, is_saved: false, consumers: readers, last: 0 });
                self.all.len() - 1
            })
        });
        self.by_source.insert(source.to_owned(), id);
        id
    }

    /// The routes that lead to a consumer.
    pub fn to(&self, consumer: &str) -> Vec<usize> {
        let routes = self.all.iter().filter(|route| route.row.consumers.iter().any(|name| name == consumer));
        routes.map(|route| route.row.id).collect()
    }

    pub fn published(&mut self, id: usize, first: u64, last: u64) {
        let route = &mut self.all[id];
        if route.row.pruned_to >= route.last {
            route.row.pruned_to = first - 1;
        }
        route.last = last;
    }

    /// The next stretch of each route that all its consumers are past.
    pub fn prunable(&self, is_short_of_room: bool) -> Vec<Prune> {
        let span = if is_short_of_room { SMALL_STEP } else { PRUNE_SPAN };
        let prune = |route: &Route| {
            let floor = route.consumers.iter().map(|consumer| consumer.cursor.lock().floor()).min().unwrap_or(u64::MAX);
            let after = route.row.pruned_to;
            let to = floor.saturating_sub(1).min(route.last).min(after + span);
            (to > after).then_some(Prune { route: route.row.id, after, to, is_partial: to == after + span })
        };
        self.all.iter().filter(|route| route.row.pruned_to < route.last).filter_map(prune).collect()
    }
}
