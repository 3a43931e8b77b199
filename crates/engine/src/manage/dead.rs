//! Listing, replaying and dropping dead letters. Any replica can do it.

use std::sync::Arc;

use hookspan_core::{Event, Millis, StoreError};
use serde::Serialize;

use crate::records::{self, Dead, Kind, Progress, Sequence, Signal, Waiting};
use crate::storage::{self, BATCH, Found};
use crate::{Engine, Error, Selection};

#[derive(Serialize)]
pub struct DeadLetter {
    pub id: String,
    pub pipeline: String,
    /// The step that failed, or the pipeline's `when`, `order_by` or `from`. It is `record` if
    /// the dead letter cannot be read.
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
        Ok((self.read_dead(&page).await?, keys.len()))
    }

    pub(crate) async fn read_dead(&self, keys: &[String]) -> Result<Vec<DeadLetter>, StoreError> {
        let found = storage::read_all::<Dead>(&*self.parts.store, keys).await?;
        let letters = keys.iter().zip(found).filter_map(|(key, found)| {
            let dead = match found {
                Found::Record(dead) => dead,
                Found::Nothing => return None,
                Found::Damaged(error) | Found::Refused(error) => {
                    self.note_unreadable(key, &error);
                    let (died, progress) = (Sequence::time_of(key).unwrap_or(Millis(0)), Progress::unreadable(&error));
                    Dead { event: storage::stand_in(key), events: Vec::new(), died, progress }
                }
            };
            Some(DeadLetter {
                id: records::public_id(key),
                pipeline: records::pipeline_of(key).to_owned(),
                step: dead.progress.step,
                error: dead.progress.error,
                died: dead.died.to_string(),
                done: dead.progress.done.into_iter().map(|mark| mark.name).collect(),
                event: dead.event,
                events: dead.events,
            })
        });
        Ok(letters.collect())
    }

    /// Reports a damaged dead letter the first time that it is met.
    fn note_unreadable(&self, key: &str, error: &StoreError) {
        if error.is_damage() && self.damaged.lock().insert(key.to_owned()) {
            storage::report_damage(error, "it cannot be replayed, and `hookspan dead drop` removes it");
        }
    }

    async fn dead_keys(&self, selection: &Selection) -> Result<Vec<String>, Error> {
        let keys = selection.keys(&*self.parts.store, &[Kind::Dead], "dead letter").await?;
        if let Some(name) = selection.pipeline.as_ref().filter(|_| keys.is_empty()) {
            self.check_known(name).await?;
        }
        Ok(keys)
    }

    /// Hands dead letters back to their pipelines, and gives their number. Each resumes at the step
    /// that failed, unless `from_start`. One that cannot be read stays where it is.
    pub async fn replay(&self, selection: &Selection, from_start: bool) -> Result<usize, Error> {
        let keys = self.dead_keys(selection).await?;
        let pipelines = records::pipelines_of(&keys);
        for &name in &pipelines {
            if self.pipeline(name).is_none() && !self.is_run_elsewhere(name).await? {
                return Err(Error::Refused(format!(
                    "the pipeline {name:?} was removed; `hookspan backlog move --pipeline {name} --to OTHER` gives \
                     its dead letters to another, and --pipeline replays those of one pipeline only"
                )));
            }
        }
        let mut count = 0;
        for name in pipelines {
            let keys: Vec<_> = keys.iter().filter(|key| records::pipeline_of(key) == name).cloned().collect();
            // Two replays at once would each find a dead letter before the other deleted it.
            let lock = self.parts.leases.lock(&format!("replay/{name}")).await?;
            let replayed = tokio::select! {
                biased;
                () = lock.lost() => Err(StoreError::Unavailable("the replay was cut short; ask again for the rest".into())),
                replayed = self.replay_in(name, &keys, from_start) => replayed,
            };
            lock.release().await;
            self.nudge(name);
            count += replayed?;
        }
        Ok(count)
    }

    async fn replay_in(&self, pipeline: &str, mut keys: &[String], from_start: bool) -> Result<usize, StoreError> {
        let store = &*self.parts.store;
        // A replay that was cut short has left an event in both places, and a crash just after an event
        // died can leave it with two dead letters. The owner deletes a dead letter before it takes
        // the event out of the inbox, so the inbox is read first.
        let inbox = store.keys(&Kind::Inbox.prefix(pipeline)).await?;
        let (sequence, mut revived) = (Sequence::after(Kind::Inbox, pipeline, &inbox), storage::uids_of(&inbox));
        let mut count = 0;
        while !keys.is_empty() {
            let found = storage::read_some::<Dead>(store, &keys[..keys.len().min(BATCH)]).await?;
            let (read, rest) = keys.split_at(found.len());
            let mut writes = Vec::new();
            for (key, found) in read.iter().zip(found) {
                match found {
                    Found::Nothing => continue,
                    Found::Damaged(error) | Found::Refused(error) => {
                        self.note_unreadable(key, &error);
                        continue;
                    }
                    Found::Record(dead) if revived.insert(dead.event.uid()) => {
                        for waiting in self.revive(key, dead, from_start) {
                            writes.push(records::put(sequence.next(waiting.event.uid()), &waiting)?);
                        }
                        count += 1;
                    }
                    Found::Record(_) => {}
                }
                writes.push(records::delete(key));
            }
            writes.push(Signal::Inbox.send(pipeline)?);
            store.write(writes).await?;
            keys = rest;
        }
        Ok(count)
    }

    fn revive(&self, key: &str, dead: Dead, from_start: bool) -> Vec<Waiting> {
        let last = dead.event.uid();
        let waiting = |event: Arc<Event>, events, progress: Progress| Waiting {
            events,
            sealed: true,
            progress: Some(progress.for_replay()),
            from: (event.uid() == last).then(|| key.to_owned()),
            ..Waiting::of(event)
        };
        let has_no_digest = self.pipeline(records::pipeline_of(key)).is_some_and(|found| !found.has_digest());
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
