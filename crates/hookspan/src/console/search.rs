//! Answering "what happened to my event?" from memory and the archive together.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Millis, StoreError, Uid};
use serde::Serialize;

use super::History;
use super::archive::Segments;
use super::filter::Filter;
use super::run::{Detail, Heading, Standing, Verdict};
use super::shelf::Shelf;

/// The console must stay of use while the state store is down, which is when it is most wanted.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Serialize)]
pub struct Listing {
    pub events: Vec<Row>,
    pub more: bool,
    /// Why the archive could not be read.
    pub warning: Option<String>,
}

/// An event, and where it now stands in each pipeline.
#[derive(Serialize)]
pub struct Row {
    pub event: Heading,
    pub verdicts: Vec<Verdict>,
}

#[derive(Serialize)]
pub struct Story {
    pub event: Heading,
    /// Oldest first.
    pub runs: Vec<Chapter>,
    pub warning: Option<String>,
}

#[derive(Serialize)]
pub struct Chapter {
    pub at: Millis,
    pub verdicts: Vec<Verdict>,
    pub detail: Option<Detail>,
}

/// Runs in their order. Within one millisecond, a wait comes before an end.
fn rank(at: Millis, verdict: &Verdict) -> (Millis, bool) {
    (at, verdict.outcome != Standing::Waiting)
}

async fn patiently<T: Default>(read: impl Future<Output = Result<T, StoreError>>, warning: &mut Option<String>) -> T {
    let result = tokio::time::timeout(PATIENCE, read).await;
    result.unwrap_or_else(|_| Err(StoreError::Unavailable("it is slow to answer".into()))).unwrap_or_else(|error| {
        *warning = Some(format!("Saved history is left out: {}", hookspan_core::Cause::new(error)));
        T::default()
    })
}

impl History {
    fn each_shelf(&self, others: &Segments, mut visit: impl FnMut(&Shelf)) {
        self.recent.visit(|_, shelf| visit(shelf));
        others.values().for_each(|shelf| visit(shelf));
    }

    /// The latest events that pass `filter`, newest first.
    pub(super) async fn list(&self, filter: &Filter, limit: usize) -> Listing {
        let mut warning = None;
        let others = patiently(self.archive.others(), &mut warning).await;
        let mut found = Vec::new();
        self.each_shelf(&others, |shelf| {
            let runs =
                shelf.runs.iter().rev().filter(|run| shelf.verdicts(run).any(|verdict| filter.takes_verdict(verdict)));
            // A run with the wanted outcome may have been overtaken, so more of those are needed.
            let most = if matches!(filter.outcome, Some(Standing::Waiting | Standing::Dead)) {
                usize::MAX
            } else {
                2 * limit + 2
            };
            let runs = runs.filter(|run| filter.takes_event(&run.heading)).take(most);
            found.extend(runs.enumerate().map(|(order, run)| (Reverse(run.heading.at), order, run.heading.uid)));
        });
        found.sort_unstable();
        found.truncate(20 * limit + 20);

        type Latest = BTreeMap<Arc<str>, (Millis, Verdict)>;
        let mut rows: HashMap<Uid, Option<(Heading, Latest)>> = found.iter().map(|(.., uid)| (*uid, None)).collect();
        self.each_shelf(&others, |shelf| {
            for run in &shelf.runs {
                let Some(row) = rows.get_mut(&run.heading.uid) else { continue };
                let (_, latest) = row.get_or_insert_with(|| (run.heading.clone(), Latest::new()));
                for verdict in shelf.verdicts(run) {
                    if latest
                        .get(&verdict.pipeline)
                        .is_none_or(|(at, known)| rank(*at, known) <= rank(run.heading.at, verdict))
                    {
                        latest.insert(verdict.pipeline.clone(), (run.heading.at, verdict.clone()));
                    }
                }
            }
        });
        let mut events = found.into_iter().filter_map(|(Reverse(at), _, uid)| {
            let (event, latest) = rows.remove(&uid)??;
            latest.values().any(|(_, verdict)| filter.takes_verdict(verdict)).then(|| Row {
                event: Heading { at, ..event.scrubbed() },
                verdicts: latest.values().map(|(_, verdict)| verdict.scrubbed()).collect(),
            })
        });
        Listing { events: events.by_ref().take(limit).collect(), more: events.next().is_some(), warning }
    }

    /// Every remembered run of one event.
    pub(super) async fn story(&self, uid: Uid) -> Option<Story> {
        let (mut event, mut runs, mut warning) = (None, Vec::<Chapter>::new(), None);
        let mut with_saved_details = Vec::new();
        self.recent.visit(|name, shelf| {
            for run in shelf.runs.iter().filter(|run| run.heading.uid == uid) {
                event.get_or_insert_with(|| run.heading.scrubbed());
                let verdicts = shelf.verdicts(run).map(Verdict::scrubbed).collect();
                runs.push(Chapter {
                    at: run.heading.at,
                    verdicts,
                    detail: run.detail.as_deref().map(Detail::scrubbed),
                });
                with_saved_details.extend(run.detail.is_none().then(|| name.to_owned()));
            }
        });
        with_saved_details.dedup();
        let mut segments = Segments::clone(&*patiently(self.archive.others(), &mut warning).await);
        for shelf in with_saved_details {
            segments.extend(patiently(self.archive.own(&shelf), &mut warning).await);
        }
        for (name, shelf) in segments.iter().filter(|(_, shelf)| shelf.runs.iter().any(|run| run.heading.uid == uid)) {
            let mut details = patiently(self.archive.details(name), &mut warning).await;
            for (index, run) in shelf.runs.iter().enumerate().filter(|(_, run)| run.heading.uid == uid) {
                event.get_or_insert_with(|| run.heading.clone());
                let (at, verdicts) = (run.heading.at, shelf.verdicts(run).cloned().collect::<Vec<_>>());
                let detail = details.get_mut(index).and_then(Option::take);
                match runs.iter_mut().find(|known| known.at == at && known.verdicts == verdicts) {
                    Some(known) => known.detail = known.detail.take().or(detail),
                    None => runs.push(Chapter { at, verdicts, detail }),
                }
            }
        }
        runs.sort_by_key(|run| run.verdicts.first().map(|verdict| rank(run.at, verdict)));
        Some(Story { event: event?, runs, warning })
    }
}
