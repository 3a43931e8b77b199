//! The state store: small records by key, with conditional writes.
//!
//! A key is made of segments joined by `/`. A segment holds letters, digits, `-` and `_`; other
//! text goes through [`crate::Uid::of`]. The first segment names the kind of record.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The version of the records that this release writes.
pub const RECORD_VERSION: u32 = 1;

/// Changes with every write to a key, and never returns to an earlier value.
pub type Revision = u64;

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the state store is unavailable: {0}")]
    Unavailable(String),
    /// The write's [`Expect`] did not hold.
    #[error("the record was changed by another writer")]
    Conflict,
    /// Waiting will not help: a newer stored format, a damaged record, a wrong address.
    #[error("{0}")]
    Refused(String),
}

const DAMAGED: &str = " is damaged: ";

impl StoreError {
    /// The record under `key` is there, and no release will ever read it.
    pub fn damaged(key: &str, why: impl std::fmt::Display) -> Self {
        Self::Refused(format!("the state record {key}{DAMAGED}{why}"))
    }

    /// Whether it came from [`Self::damaged`]. Such a record may be set aside or replaced, which
    /// would lose one that was refused for any other reason.
    pub fn is_damage(&self) -> bool {
        let Self::Refused(text) = self else { return false };
        let after_key = text.strip_prefix("the state record ").and_then(|rest| Some(&rest[rest.find(' ')?..]));
        after_key.is_some_and(|rest| rest.starts_with(DAMAGED))
    }
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub value: Bytes,
    pub revision: Revision,
    /// When it vanishes, if it was put with a `ttl`.
    pub expires: Option<crate::Millis>,
}

/// What must be true of a key for a write to it to happen. An expired record is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Any,
    Absent,
    Revision(Revision),
}

/// One unconditional change in a [`Store::write`].
#[derive(Clone, Debug)]
pub enum Write {
    Put { key: String, value: Bytes },
    Delete { key: String },
}

/// A write that returned is durable. A value may be of any size. Every call answers or fails
/// within a few seconds.
#[async_trait]
pub trait Store: Send + Sync {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError>;

    /// Writes a record, which vanishes after `ttl` if there is one.
    async fn put(&self, key: &str, value: Bytes, expect: Expect, ttl: Option<Duration>)
    -> Result<Revision, StoreError>;

    /// Deletes a record. With [`Expect::Any`], a missing one is no error.
    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError>;

    /// Makes many changes, in order. After a failure or a crash, some first part of them was made.
    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError>;

    /// The keys under `prefix`, which is empty or ends with `/`, in byte order. A record that
    /// expired in the last few minutes may be among them.
    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError>;

    /// How many keys there are under `prefix`. A count of 10,000 or more may be 10 s old.
    async fn count(&self, prefix: &str) -> Result<u64, StoreError>;

    /// Whether other processes may use this store at the same time.
    fn is_shared(&self) -> bool;

    /// How many more bytes it has for records that could wait elsewhere, or None if it cannot tell.
    ///
    /// It leaves out a reserve for the records that finishing an event takes. Writes go on succeeding
    /// while that lasts, and those of the [`ESSENTIAL`] kinds even after. It is cheap to ask.
    async fn room(&self) -> Option<u64> {
        None
    }
}

/// The kinds of record that a full store still takes: they are few and small, and leases, a start-up
/// and an operator's drop need them.
pub const ESSENTIAL: [&str; 5] = ["bell", "bus", "pipeline", "replica", "request"];

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    v: u32,
    record: T,
}

/// A record as it is stored: JSON, with its version.
pub fn encode<T: Serialize>(record: &T) -> Result<Bytes, StoreError> {
    serde_json::to_vec(&Versioned { v: RECORD_VERSION, record })
        .map(Bytes::from)
        .map_err(|error| StoreError::Refused(format!("a state record cannot be encoded: {error}")))
}

/// Reads what [`encode`] wrote under `key`, and refuses what a newer release wrote.
pub fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T, StoreError> {
    let damaged = |error| StoreError::damaged(key, error);
    let Versioned::<&serde_json::value::RawValue> { v, record } = serde_json::from_slice(bytes).map_err(damaged)?;
    if v > RECORD_VERSION {
        return Err(StoreError::Refused(format!(
            "the state record {key} has version {v}, and this release of hookspan reads up to \
             version {RECORD_VERSION}: upgrade hookspan"
        )));
    }
    serde_json::from_str(record.get()).map_err(damaged)
}

impl dyn Store + '_ {
    /// Gets and decodes a record.
    pub async fn load<T: DeserializeOwned>(&self, key: &str) -> Result<Option<(T, Revision)>, StoreError> {
        let entry = self.get(key).await?;
        entry.map(|entry| Ok((decode(key, &entry.value)?, entry.revision))).transpose()
    }

    /// Encodes and puts a record.
    pub async fn save<T: Serialize + Sync>(
        &self,
        key: &str,
        record: &T,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.put(key, encode(record)?, expect, ttl).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_round_trips() {
        assert_eq!(decode::<Vec<u8>>("k", &encode(&[1, 2]).unwrap()).unwrap(), [1, 2]);
    }

    #[test]
    fn a_newer_record_is_refused_by_name() {
        let error = decode::<u8>("cursor/a", br#"{"v":2,"record":{}}"#).unwrap_err();
        assert!(error.to_string().contains("cursor/a has version 2"), "{error}");
        assert!(!error.is_damage());
    }

    #[test]
    fn a_record_that_is_cut_short_is_damage() {
        assert!(decode::<u8>("cursor/a", br#"{"v":1,"rec"#).unwrap_err().is_damage());
    }
}
