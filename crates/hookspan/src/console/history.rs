//! The recent runs of this process, in memory. This is the part on the hot path.
//!
//! A pipeline has three shelves, so that neither a flood of filtered events nor one event's retries
//! can push its deliveries out. Events that `types` or `when` left out share one shelf for all
//! pipelines: each is copied once, and every further pipeline that skips it sets a bit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hookspan_core::observe::{PipelineObserver, StepAttempt};
use hookspan_core::uid::UidMap;
use hookspan_core::{Event, Millis, Observer, Outcome, Uid};
use parking_lot::Mutex;

use super::follow::Followers;
use super::run::{Detail, Heading, Standing, Verdict};
use super::shelf::{KEPT, Run, Shelf, Verdicts};

/// The room for details: this much on a shelf, and less when many shelves are in use.
const SHELF_BYTES: usize = 4 << 20;
const ALL_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Recent {
    common: Arc<Common>,
    pipelines: Mutex<BTreeMap<String, Arc<Recorder>>>,
}

#[derive(Default)]
struct Common {
    skipped: Mutex<Skipped>,
    shelves_in_use: AtomicUsize,
    followers: Followers,
}

#[derive(Default)]
struct Skipped {
    shelf: Shelf,
    /// The position of each event that may still gain verdicts.
    open: UidMap<u64>,
}

struct Recorder {
    pipeline: Arc<str>,
    common: Arc<Common>,
    finished: Mutex<Shelf>,
    waiting: Mutex<Shelf>,
    filtered: Mutex<Shelf>,
    /// Where this pipeline's latest verdict is among the shared ones.
    shared_verdict: AtomicUsize,
}

impl Recent {
    pub fn followers(&self) -> &Followers {
        &self.common.followers
    }

    /// Shows each shelf to `visit`, with a name that is the same in every process. The shelf is
    /// locked meanwhile, and its pipeline waits.
    pub fn visit(&self, mut visit: impl FnMut(&str, &Shelf)) {
        let recorders: Vec<_> = self.pipelines.lock().values().cloned().collect();
        for recorder in recorders {
            for (kind, shelf) in
                [("finished", &recorder.finished), ("waiting", &recorder.waiting), ("filtered", &recorder.filtered)]
            {
                let shelf = shelf.lock();
                if !shelf.runs.is_empty() {
                    visit(&format!("{kind}-{}", Uid::of(&[&recorder.pipeline])), &shelf);
                }
            }
        }
        visit("skipped", &self.common.skipped.lock().shelf);
    }

    /// Makes a later skip of an event start a new run, because its present one is about to be saved.
    pub fn close_skipped(&self) {
        self.common.skipped.lock().open.clear();
    }
}

impl Observer for Recent {
    fn pipeline(&self, name: &str) -> Arc<dyn PipelineObserver> {
        let new = || Recorder {
            pipeline: name.into(),
            common: self.common.clone(),
            finished: Mutex::default(),
            waiting: Mutex::default(),
            filtered: Mutex::default(),
            shared_verdict: AtomicUsize::new(usize::MAX),
        };
        self.pipelines.lock().entry(name.into()).or_insert_with(|| Arc::new(new())).clone()
    }
}

impl Common {
    fn shelve(&self, shelf: &mut Shelf, run: Run) -> u64 {
        if shelf.runs.is_empty() {
            self.shelves_in_use.fetch_add(1, Relaxed);
        }
        shelf.push(run, SHELF_BYTES.min(ALL_BYTES / self.shelves_in_use.load(Relaxed).max(1)))
    }
}

impl PipelineObserver for Recorder {
    fn ran(&self, event: &Arc<Event>, attempts: Vec<StepAttempt>, outcome: Outcome) {
        let (heading, verdict) = (Heading::new(event, Millis::now()), Verdict::new(&self.pipeline, outcome));
        self.common.followers.tell(&heading, &verdict);
        let shelf = match verdict.outcome {
            Standing::Delivered | Standing::Dead => &self.finished,
            Standing::Waiting => &self.waiting,
            Standing::Filtered | Standing::Merged => &self.filtered,
        };
        let run =
            Run { heading, verdicts: Verdicts::One(verdict), detail: Some(Arc::new(Detail::new(event, attempts))) };
        self.common.shelve(&mut shelf.lock(), run);
    }

    fn skipped(&self, events: &[Arc<Event>], reason: &Arc<str>) {
        let verdict = Verdict::new(&self.pipeline, Outcome::Filtered(reason.clone()));
        if self.common.followers.any() {
            events.iter().for_each(|event| self.common.followers.tell(&Heading::new(event, Millis::now()), &verdict));
        }
        let Skipped { shelf, open } = &mut *self.common.skipped.lock();
        let mut index = self.shared_verdict.load(Relaxed);
        if shelf.shared.get(index) != Some(&verdict) {
            index = shelf.shared.iter().position(|known| *known == verdict).unwrap_or_else(|| {
                shelf.shared.push(verdict);
                shelf.shared.len() - 1
            });
            self.shared_verdict.store(index, Relaxed);
        }
        for event in &events[events.len().saturating_sub(KEPT)..] {
            let position =
                open.get(&event.uid()).copied().filter(|&known| known >= shelf.start()).unwrap_or_else(|| {
                    let (heading, detail) =
                        (Heading::new(event, Millis::now()), Arc::new(Detail::new(event, Vec::new())));
                    let run = Run { heading, verdicts: Verdicts::Shared(Vec::new()), detail: Some(detail) };
                    let position = self.common.shelve(shelf, run);
                    open.insert(event.uid(), position);
                    position
                });
            if let Some(run) = shelf.at(position) {
                run.verdicts.add_shared(index);
            }
        }
        if open.len() > 2 * KEPT {
            open.retain(|_, position| *position >= shelf.start());
        }
    }
}
