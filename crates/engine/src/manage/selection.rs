//! Finding the records that an operator means.

use std::collections::HashSet;

use hookspan_core::{Event, Store};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::records::{self, Kind};
use crate::storage::{self, BATCH};

/// Which dead letters or waiting events are meant. An empty one means all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub pipeline: Option<String>,
    /// Ids as listed, or the events' own ids or uids.
    pub ids: Vec<String>,
}

/// The part that dead letters and waiting events have in common.
#[derive(Deserialize)]
struct WithEvent {
    event: Event,
}

impl Selection {
    /// The keys of the chosen records, by pipeline and then oldest first.
    pub(crate) async fn keys(&self, store: &dyn Store, kinds: &[Kind], what: &str) -> Result<Vec<String>, Error> {
        let is_name =
            |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b));
        if let Some(name) = self.pipeline.as_deref().filter(|name| !is_name(name)) {
            return Err(Error::NotFound(format!("no pipeline is named {name:?}")));
        }
        let mut keys = Vec::new();
        for kind in kinds {
            let prefix = self.pipeline.as_ref().map_or_else(|| kind.all().to_owned(), |name| kind.prefix(name));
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
            for (key, found) in batch.iter().zip(storage::read_all(store, batch).await?) {
                if let Some(WithEvent { event }) = found.record()
                    && event_ids.contains(&event.attributes().id)
                {
                    missing.remove(&event.attributes().id);
                    chosen.insert(key.clone());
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
