//! Reporting damage, and setting aside a state record that cannot be read.

use std::fmt::Display;
use std::time::Duration;

use hookspan_core::store::decode;
use hookspan_core::{Expect, Revision, Store, StoreError};
use serde::de::DeserializeOwned;

const COUNTER: &str = "hookspan_damaged_total";

/// How long the bytes of a damaged record stay in the store, under `aside/KEY`.
const KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    Bus,
    State,
}

impl Place {
    /// Logs and counts one piece of damage. The text has the word "damaged", which operators search for.
    pub fn report(self, what: impl Display) {
        tracing::error!(place = self.label(), "{what}");
        metrics::counter!(COUNTER, "place" => self.label()).increment(1);
    }

    fn label(self) -> &'static str {
        match self {
            Self::Bus => "bus",
            Self::State => "state",
        }
    }
}

/// Makes the series exist before any damage, so that the first shows as an increase.
pub fn describe_metrics() {
    metrics::describe_counter!(COUNTER, "Records and pages that could not be read, and were set aside.");
    for place in [Place::Bus, Place::State] {
        metrics::counter!(COUNTER, "place" => place.label()).increment(0);
    }
}

/// Gets and decodes a record that its reader can do without. A damaged one is set aside, and is
/// absent from then on. One that a newer release wrote is refused, and stays.
pub async fn load_or_set_aside<T: DeserializeOwned>(
    store: &dyn Store,
    key: &str,
) -> Result<Option<(T, Revision)>, StoreError> {
    loop {
        let (entry, error) = match store.get(key).await {
            Ok(None) => return Ok(None),
            Ok(Some(entry)) => match decode(key, &entry.value) {
                Ok(record) => return Ok(Some((record, entry.revision))),
                Err(error) => (Some(entry), error),
            },
            Err(error) => (None, error),
        };
        if !error.is_damage() {
            return Err(error);
        }
        let expect = entry.as_ref().map_or(Expect::Any, |entry| Expect::Revision(entry.revision));
        if let Some(entry) = entry.filter(|entry| !entry.value.is_empty()) {
            // A full store must not keep the reader waiting for a copy.
            let _ = store.put(&format!("aside/{key}"), entry.value, Expect::Any, Some(KEPT_FOR)).await;
        }
        match store.delete(key, expect).await {
            // Another replica has replaced it, or set it aside.
            Err(StoreError::Conflict) => continue,
            deleted => deleted?,
        }
        // The decoder's own words can quote the record, which may hold a token.
        Place::State.report(format_args!("the state record {key} is damaged, and is set aside"));
        return Ok(None);
    }
}
