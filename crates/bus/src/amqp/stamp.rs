//! What the copies of an event with an id say about their publishing, for telling repeats.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use hookspan_core::Uid;
use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};
use serde::{Deserialize, Serialize};

const HEADER: &str = "hookspan-stamp";

static PROCESS: LazyLock<(u32, Instant)> = LazyLock::new(|| (Uid::random().0 as u32, Instant::now()));

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Stamp {
    /// Among the changes to the routes: see [`crate::tenures`].
    pub position: u64,
    process: u32,
    /// How long the process had been running.
    seconds: u64,
}

impl Stamp {
    pub fn now(position: u64) -> Self {
        Self { position, process: PROCESS.0, seconds: PROCESS.1.elapsed().as_secs() }
    }

    /// The time between the two, if one process made both. Setting its clock does not change that.
    pub fn apart_from(&self, other: &Self) -> Option<Duration> {
        (self.process == other.process).then(|| Duration::from_secs(self.seconds.abs_diff(other.seconds)))
    }

    pub fn put_in(&self, properties: BasicProperties) -> BasicProperties {
        let mut headers = FieldTable::default();
        headers.insert(HEADER.into(), AMQPValue::LongString(serde_json::to_vec(self).unwrap_or_default().into()));
        properties.with_headers(headers)
    }

    pub fn read(properties: &BasicProperties) -> Option<Self> {
        serde_json::from_slice(properties.headers().as_ref()?.inner().get(HEADER)?.as_long_string()?.as_bytes()).ok()
    }
}
