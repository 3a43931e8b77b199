//! Passing runs on as they end, to `hookspan tail`. A slow reader misses lines, and is told so.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use hookspan_core::Millis;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::History;
use super::filter::Filter;
use super::run::{Heading, Verdict};

const QUEUE: usize = 4096;

/// How often to look for other replicas' runs, and to show a proxy that the stream is alive.
const TICK: Duration = Duration::from_secs(3);

/// One line of the stream.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Line {
    Run { event: Heading, verdict: Verdict },
    Missed(u64),
    Alive,
}

#[derive(Default)]
pub struct Followers {
    any: AtomicBool,
    all: Mutex<Vec<Arc<Follower>>>,
}

struct Follower {
    filter: Filter,
    lines: mpsc::Sender<Line>,
    missed: AtomicU64,
}

impl Followers {
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    pub fn tell(&self, event: &Heading, verdict: &Verdict) {
        if self.any() {
            self.all.lock().iter().for_each(|follower| follower.tell(event, verdict));
        }
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Follower>>)) {
        let mut all = self.all.lock();
        change(&mut all);
        self.any.store(!all.is_empty(), Relaxed);
    }
}

impl Follower {
    fn tell(&self, event: &Heading, verdict: &Verdict) {
        if self.filter.takes_verdict(verdict) && self.filter.takes_event(event) {
            match self.lines.try_reserve() {
                Ok(room) => room.send(Line::Run { event: event.scrubbed(), verdict: verdict.scrubbed() }),
                Err(_) => drop(self.missed.fetch_add(1, Relaxed)),
            }
        }
    }
}

/// The runs from now on: this process's at once, and other replicas' when they have saved them.
/// The lines end when the bridge stops.
pub fn follow(history: Arc<History>, filter: Filter) -> mpsc::Receiver<Line> {
    let (lines, receiver) = mpsc::channel(QUEUE);
    let follower = Arc::new(Follower { filter, lines, missed: AtomicU64::new(0) });
    history.recent.followers().change(|all| all.push(follower.clone()));
    let since = Millis::now();
    tokio::spawn(async move {
        tokio::select! {
            () = tick_for_ever(&history, &follower, since) => {}
            () = follower.lines.closed() => {}
            () = history.stopped.cancelled() => {}
        }
        history.recent.followers().change(|all| all.retain(|other| !Arc::ptr_eq(other, &follower)));
    });
    receiver
}

async fn tick_for_ever(history: &History, follower: &Follower, since: Millis) {
    // By run and not by segment, because a small segment comes again inside a larger one.
    let mut seen = HashSet::new();
    let mut names = HashSet::new();
    loop {
        let missed = follower.missed.swap(0, Relaxed);
        let _ = follower.lines.send(if missed > 0 { Line::Missed(missed) } else { Line::Alive }).await;
        tokio::time::sleep(TICK).await;
        if !history.archive.is_shared() {
            continue;
        }
        let Ok(segments) = history.archive.others().await else { continue };
        if segments.keys().all(|name| names.contains(name)) {
            continue;
        }
        names = segments.keys().cloned().collect();
        let mut runs: Vec<_> = (segments.values())
            .flat_map(|shelf| shelf.runs.iter().map(move |run| (shelf, run)))
            .filter(|(_, run)| run.heading.at >= since)
            .flat_map(|(shelf, run)| shelf.verdicts(run).map(|verdict| (&run.heading, verdict)))
            .collect();
        runs.sort_by_key(|(event, _)| event.at);
        let before = std::mem::take(&mut seen);
        for (event, verdict) in runs {
            let key = (event.uid, event.at.0, verdict.pipeline.clone());
            if seen.insert(key.clone()) && !before.contains(&key) {
                follower.tell(event, verdict);
            }
        }
    }
}
