//! Remembering the waiting events that were dropped. One that came back from the bus would stand behind
//! newer events of its key, and in a debounce take their place.

use std::time::Duration;

use hookspan_core::{Expect, Store, StoreError, Uid};

use crate::records::{self, Dropped, Kind};
use crate::storage;

const REMEMBERED_FOR: Duration = Duration::from_secs(86_400);

/// To be called before the records with these keys are deleted.
pub async fn note(store: &dyn Store, keys: &[String]) -> Result<(), StoreError> {
    for keys in keys.chunk_by(|one, other| records::pipeline_of(one) == records::pipeline_of(other)) {
        let dropped = Dropped { uids: keys.iter().filter_map(|key| records::uid_of(key)).collect() };
        let key = Kind::Dropped.key(records::pipeline_of(&keys[0]), Uid::random());
        // A drop is how a full store gets room.
        if let Err(error) = store.save(&key, &dropped, Expect::Any, Some(REMEMBERED_FOR)).await
            && !storage::is_full(store).await
        {
            return Err(error);
        }
    }
    Ok(())
}

/// To be called after the pipeline's waiting events are listed, so that each is found in one place or the other.
pub async fn recall(store: &dyn Store, pipeline: &str) -> Result<Vec<Uid>, StoreError> {
    let keys = store.keys(&Kind::Dropped.prefix(pipeline)).await?;
    let found = storage::read_all::<Dropped>(store, &keys).await?;
    Ok(found.into_iter().filter_map(|found| found.record()).flat_map(|dropped| dropped.uids).collect())
}
