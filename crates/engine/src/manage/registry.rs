//! The record of what each pipeline collects, which all replicas share.

use std::collections::BTreeMap;
use std::sync::Arc;

use hookspan_core::{ConsumerSpec, Expect, Lease, Millis, Store, StoreError};

use crate::records::Registration;
use crate::{Error, Parts, storage};

pub async fn read(store: &dyn Store, pipeline: &str) -> Result<Option<Registration>, StoreError> {
    storage::read_or_forget(store, &Registration::key(pipeline)).await
}

/// Keeps the deletion of a removed pipeline's consumer apart from the pipeline's return.
async fn lock(parts: &Parts, pipeline: &str) -> Result<Arc<dyn Lease>, StoreError> {
    parts.leases.lock(&format!("retire/{pipeline}")).await
}

/// Notes that a consumer is about to be declared, and gives it with the sources that it is to read.
///
/// It goes on reading a source that `is_gone` from the files. Requests for that source may be under
/// way, here or on a replica that has yet to reload, and they are answered with 200.
pub async fn register(
    parts: &Parts,
    mut consumer: ConsumerSpec,
    is_gone: impl Fn(&str) -> bool,
) -> Result<ConsumerSpec, Error> {
    let store = &*parts.store;
    let before = read(store, &consumer.name).await?.unwrap_or_default();
    consumer.sources.extend(before.sources.keys().filter(|source| is_gone(source)).cloned());
    consumer.sources.sort();
    consumer.sources.dedup();
    let since = |source: &String| (source.clone(), before.sources.get(source).copied().unwrap_or_else(Millis::now));
    let now =
        Registration { sources: consumer.sources.iter().map(since).collect(), shared: consumer.shared, removed: None };
    if now != before {
        let _lock = if before.removed.is_some() { Some(lock(parts, &consumer.name).await?) } else { None };
        store.save(&Registration::key(&consumer.name), &now, Expect::Any, None).await?;
    }
    Ok(consumer)
}

/// Has a removed pipeline collect no more, unless it has come back. If it `is_empty`, its consumer goes.
pub async fn stop_collecting(parts: &Parts, pipeline: &str, is_empty: bool) -> Result<(), Error> {
    let lock = lock(parts, pipeline).await?;
    let registration = read(&*parts.store, pipeline).await?;
    let Some(registration) = registration.filter(|found| found.removed.is_some()) else { return Ok(()) };
    if !lock.is_held() {
        return Err(StoreError::Conflict.into());
    }
    if is_empty {
        parts.bus.remove(pipeline).await?;
    } else {
        parts
            .bus
            .declare(&ConsumerSpec { name: pipeline.into(), sources: Vec::new(), shared: registration.shared })
            .await?;
        parts.bus.forget(pipeline);
    }
    let registration = Registration { sources: BTreeMap::new(), ..registration };
    parts.store.save(&Registration::key(pipeline), &registration, Expect::Any, None).await?;
    Ok(())
}
