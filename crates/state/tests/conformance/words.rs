//! The words that the rules are written in. The engine's simulation puts its own store to the same rules.

use std::time::Duration;

use bytes::Bytes;
use hookspan_core::{Expect, Revision, Store, StoreError, Write};

pub const PATIENCE: Duration = Duration::from_secs(60);

/// Repeats a call while the store is unavailable.
pub async fn patiently<T>(call: impl AsyncFn() -> Result<T, StoreError>) -> Result<T, StoreError> {
    let start = std::time::Instant::now();
    loop {
        match call().await {
            Err(StoreError::Unavailable(why)) => assert!(start.elapsed() < PATIENCE, "still unavailable: {why}"),
            result => return result,
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

pub async fn until(what: &str, condition: impl AsyncFn() -> bool) {
    let check =
        async || if condition().await { Ok(()) } else { Err(StoreError::Unavailable(format!("not yet {what}"))) };
    patiently(check).await.unwrap();
}

pub async fn set(store: &dyn Store, key: &str, value: impl Into<Bytes>) -> Revision {
    store.put(key, value.into(), Expect::Any, None).await.unwrap()
}

pub async fn value(store: &dyn Store, key: &str) -> Option<Bytes> {
    store.get(key).await.unwrap().map(|entry| entry.value)
}

pub fn put(key: impl Into<String>, value: impl Into<Bytes>) -> Write {
    Write::Put { key: key.into(), value: value.into() }
}

pub fn delete(key: impl Into<String>) -> Write {
    Write::Delete { key: key.into() }
}

/// Bytes with a period that no chunk size shares.
pub fn pattern(size: usize) -> Bytes {
    let mut bytes = (0..=250).collect::<Vec<u8>>().repeat(size / 251 + 1);
    bytes.truncate(size);
    bytes.into()
}
