//! An event's progress, and its record in the store.

use std::time::Duration;

use hookspan_core::store::decode;
use hookspan_core::{Expect, Revision, StoreError, Uid};

use super::Context;
use crate::records::{self, Kind, Progress};
use crate::storage::{self, persist};

/// A note made in mid-run outlives its event only if the process dies just as the event ends.
pub const NOTE_LIFETIME: Duration = Duration::from_secs(90 * 24 * 3600);

/// How the store stands to the progress in memory.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Saved {
    /// It has all that was to be noted.
    Fully,
    /// It had no room for the latest.
    Behind,
    /// It had no room for the event's dead letter, whose step and cause the progress has.
    NotItsDeath,
}

pub struct Notes {
    pub uid: Uid,
    pub progress: Progress,
    pub saved: Saved,
    revision: Option<Revision>,
}

impl Notes {
    /// The notes of an event that has no record.
    pub fn new(uid: Uid, progress: Progress) -> Self {
        Self { uid, progress, saved: Saved::Fully, revision: None }
    }

    /// None if there is no record. Without one that is damaged, the event runs from its first step.
    pub async fn load(context: &Context, uid: Uid) -> Result<Option<Self>, StoreError> {
        let key = Kind::Progress.key(context.name(), uid);
        let loaded = context.store.get(&key).await.and_then(|entry| {
            let Some(entry) = entry else { return Ok(None) };
            Ok(Some(Self { revision: Some(entry.revision), ..Self::new(uid, decode(&key, &entry.value)?) }))
        });
        match loaded {
            Err(error) if error.is_damage() => {
                context.store.write(vec![records::delete(key)]).await?;
                storage::report_damage(&error, "its event runs from the first step");
                Ok(None)
            }
            loaded => loaded,
        }
    }

    /// Whether the store may have a record.
    pub fn has_record(&self) -> bool {
        self.revision.is_some() || self.saved != Saved::Fully
    }

    /// Writes the progress, unless another owner has written it meanwhile.
    pub async fn save(&mut self, context: &Context, ttl: Option<Duration>) -> Result<(), StoreError> {
        self.progress.length = context.setup.steps.len();
        let (store, key) = (&*context.store, Kind::Progress.key(context.name(), self.uid));
        let expect = match self.saved {
            Saved::Fully => self.revision.map_or(Expect::Absent, Expect::Revision),
            // The write that failed may have happened.
            Saved::Behind | Saved::NotItsDeath => Expect::Any,
        };
        match persist(store, || store.save(&key, &self.progress, expect, ttl)).await? {
            Some(revision) => (self.revision, self.saved) = (Some(revision), Saved::Fully),
            None => self.saved = Saved::Behind,
        }
        Ok(())
    }
}
