//! A stored value's record, and its limits.

use std::time::Duration;

use hookspan_core::{Expect, Failure, StepContext, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use hookspan_template::{Escape, Template};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const LONGEST_KEY: usize = 1024;
const LARGEST_VALUE: usize = 256 * 1024;

/// It must still fit in a step's output, with room for a `for_each` around it.
const DEEPEST_VALUE: usize = 100;

#[derive(Serialize, Deserialize)]
pub struct Record {
    /// For a person who looks into the store, where the record is under a hash of this.
    key: String,
    pub value: Value,
    /// The idempotency key of the step that made the key. By it, that step knows its own work after a crash or a lost
    /// reply. Later writes keep it.
    pub created_by: Uid,
}

/// The place of one key.
pub struct Slot<'a> {
    store: &'a dyn Store,
    key: String,
    path: String,
}

impl<'a> Slot<'a> {
    pub fn of(key: &Template, context: &StepContext<'a>) -> Result<Self, Failure> {
        let key = key.render(&context.scope, Escape::None)?;
        if key.trim().is_empty() {
            return Err(Failure::permanent("\"key\" is blank for this event"));
        }
        check_size("key", key.len(), LONGEST_KEY)?;
        Ok(Self { store: context.store, path: format!("value/{}", Uid::of(&[&key])), key })
    }

    pub async fn get(&self) -> Result<Option<Value>, Failure> {
        Ok(self.record().await?.map(|record| record.value))
    }

    /// Gives the record as it is afterwards.
    pub async fn set(
        &self,
        value: Value,
        writer: Uid,
        ttl: Option<Duration>,
        if_absent: bool,
    ) -> Result<Record, Failure> {
        let bytes = value.to_string().len();
        check_size("value", bytes, LARGEST_VALUE)?;
        if depth(&value) > DEEPEST_VALUE {
            return Err(Failure::permanent(format!("the value nests deeper than the limit of {DEEPEST_VALUE} levels")));
        }
        let mut record = Record { key: self.key.clone(), value, created_by: writer };
        loop {
            let expect;
            (record.created_by, expect) = match self.record().await? {
                Some(existing) if if_absent => return Ok(existing),
                Some(existing) => (existing.created_by, Expect::Any),
                // What lies beyond is the reserve with which events finish.
                None if self.store.room().await.is_some_and(|room| room < bytes as u64) => {
                    return Err(Failure::retry("the state store has no room for another value"));
                }
                None => (writer, Expect::Absent),
            };
            match self.store.save(&self.path, &record, expect, ttl).await {
                Ok(_) => return Ok(record),
                Err(StoreError::Conflict) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    pub async fn delete(&self) -> Result<(), Failure> {
        Ok(self.store.delete(&self.path, Expect::Any).await?)
    }

    async fn record(&self) -> Result<Option<Record>, StoreError> {
        Ok(load_or_set_aside(self.store, &self.path).await?.map(|(record, _)| record))
    }
}

fn check_size(what: &str, bytes: usize, most: usize) -> Result<(), Failure> {
    if bytes > most {
        return Err(Failure::permanent(format!("the {what} has {bytes} bytes, and the limit is {} KiB", most / 1024)));
    }
    Ok(())
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_creator_is_known_when_it_tries_again_whatever_was_written_since() {
        let store = hookspan_state::memory().store;
        let slot = Slot { store: &*store, key: "k".into(), path: "value/k".into() };
        for (writer, if_absent, held) in [(1, true, 1), (2, true, 1), (1, true, 1), (3, false, 3), (1, true, 3)] {
            let record = slot.set(writer.into(), Uid(writer as u128), None, if_absent).await.unwrap();
            assert_eq!((record.created_by, record.value), (Uid(1), Value::from(held)));
        }
    }
}
