//! Listing, replaying and dropping dead letters. Any replica can do it.

use std::collections::HashSet;
use std::sync::Arc;

use hookspan_core::{Event, Store};
use serde::{Deserialize, Serialize};

use crate::progress::Progress;
use crate::records::{self, BATCH, Bell, Dead, Waiting};
use crate::{Engine, Error, Gather};

/// Which dead letters or waiting events are meant. An empty one means all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub pipeline: Option<String>,
    /// Ids as listed, or the events' own ids or uids.
    pub ids: Vec<String>,
}

#[derive(Serialize)]
pub struct DeadLetter {
    pub id: String,
    pub pipeline: String,
    /// The step that failed, or the pipeline's `when`, `order_by` or `from`.
    pub step: String,
    pub error: String,
    /// RFC 3339.
    pub died: String,
    /// The steps that a replay will not repeat.
    pub done: Vec<String>,
    pub event: Arc<Event>,
    /// All the events of a digest.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Arc<Event>>,
}

/// The part that dead letters and waiting events have in common.
#[derive(Deserialize)]
struct WithEvent {
    event: Event,
}

impl Selection {
    /// The keys of the chosen records, by pipeline and then oldest first.
    pub(crate) async fn keys(&self, store: &dyn Store, kinds: &[&str], what: &str) -> Result<Vec<String>, Error> {
        let is_name =
            |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        if let Some(name) = self.pipeline.as_deref().filter(|name| !is_name(name)) {
            return Err(Error::NotFound(format!("no pipeline is named {name:?}")));
        }
        let mut keys = Vec::new();
        for kind in kinds {
            let prefix = self.pipeline.as_ref().map_or_else(|| format!("{kind}/"), |name| records::prefix(kind, name));
            keys.extend(store.keys(&prefix).await?);
        }
        if self.ids.is_empty() {
            return Ok(keys);
        }
        let wanted: HashSet<_> = self.ids.iter().cloned().collect();
        let (mut missing, mut chosen) = (wanted.clone(), HashSet::new());
        for key in &keys {
            let ids = [records::public_id(key), records::uid_of(key).map(String::from).unwrap_or_default()];
            for id in ids.iter().filter(|id| wanted.contains(*id)) {
                missing.remove(id);
                chosen.insert(key.clone());
            }
        }
        let event_ids = missing.clone();
        for batch in keys.chunks(BATCH).take_while(|_| !event_ids.is_empty()) {
            for (key, WithEvent { event }) in records::load_all(store, batch).await? {
                if event_ids.contains(&event.attributes().id) {
                    missing.remove(&event.attributes().id);
                    chosen.insert(key);
                }
            }
        }
        if let Some(id) = self.ids.iter().find(|id| missing.contains(*id)) {
            return Err(Error::NotFound(format!("no {what} has the id {id:?}")));
        }
        keys.retain(|key| chosen.contains(key));
        Ok(keys)
    }
}

impl Engine {
    /// One page of dead letters, and how many there are in all.
    pub async fn dead_letters(
        &self,
        selection: &Selection,
        offset: usize,
        limit: usize,
    ) -> Result<(Vec<DeadLetter>, usize), Error> {
        let keys = self.dead_keys(selection).await?;
        let page: Vec<_> = keys.iter().skip(offset).take(limit).cloned().collect();
        let letters =
            records::load_all::<Dead>(&*self.parts.store, &page).await?.into_iter().map(|(key, dead)| DeadLetter {
                id: records::public_id(&key),
                pipeline: records::pipeline_of(&key).to_owned(),
                step: dead.progress.step,
                error: dead.progress.error,
                died: dead.died.to_string(),
                done: dead.progress.done.into_iter().map(|mark| mark.name).collect(),
                event: dead.event,
                events: dead.events,
            });
        Ok((letters.collect(), keys.len()))
    }

    async fn dead_keys(&self, selection: &Selection) -> Result<Vec<String>, Error> {
        let keys = selection.keys(&*self.parts.store, &["dead"], "dead letter").await?;
        if let Some(name) = selection.pipeline.as_ref().filter(|_| keys.is_empty()) {
            self.check_known(name).await?;
        }
        Ok(keys)
    }

    /// Hands dead letters back to their pipelines, and gives their number. Each resumes at the step
    /// that failed, unless `from_start`.
    pub async fn replay(&self, selection: &Selection, from_start: bool) -> Result<usize, Error> {
        let (store, keys) = (&*self.parts.store, self.dead_keys(selection).await?);
        let pipelines = records::pipelines_of(&keys);
        for &name in &pipelines {
            if self.pipeline(name).is_none() && !self.is_run_elsewhere(name).await? {
                return Err(Error::Refused(format!(
                    "the pipeline {name:?} was removed; `hookspan backlog move --pipeline {name} --to OTHER` gives \
                     its dead letters to another, and --pipeline replays those of one pipeline only"
                )));
            }
        }
        // A crash just after an event died can leave it with two dead letters.
        let mut seen = HashSet::new();
        for batch in keys.chunks(BATCH) {
            let mut writes = Vec::new();
            for (key, dead) in records::load_all::<Dead>(store, batch).await? {
                let name = records::pipeline_of(&key);
                if seen.insert(records::public_id(&key)) {
                    for waiting in self.revive(name, dead, from_start) {
                        writes.push(waiting.into_inbox(name)?);
                    }
                }
                writes.push(records::delete(key));
            }
            for name in records::pipelines_of(batch) {
                writes.push(Bell::Inbox.ring(name)?);
            }
            store.write(writes).await?;
        }
        pipelines.into_iter().for_each(|name| self.nudge(name));
        Ok(seen.len())
    }

    fn revive(&self, pipeline: &str, dead: Dead, from_start: bool) -> Vec<Waiting> {
        let waiting = |event, events, progress: Progress| Waiting {
            event,
            events,
            sealed: true,
            progress: Some(progress.for_replay()),
        };
        let has_no_digest = self.pipeline(pipeline).is_some_and(|found| !matches!(found.gather, Gather::Digest { .. }));
        if dead.events.len() > 1 && has_no_digest {
            dead.events.into_iter().map(|event| waiting(event, Vec::new(), Progress::default())).collect()
        } else {
            vec![waiting(dead.event, dead.events, if from_start { Progress::default() } else { dead.progress })]
        }
    }

    /// Deletes dead letters for good, and gives their number.
    pub async fn drop_dead(&self, selection: &Selection) -> Result<usize, Error> {
        let keys = self.dead_keys(selection).await?;
        for batch in keys.chunks(BATCH) {
            self.parts.store.write(batch.iter().map(records::delete).collect()).await?;
        }
        self.tidy.notify_one();
        Ok(keys.len())
    }
}
