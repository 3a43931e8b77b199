//! What the engine tells the console and `hookspan tail` about each run.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{Cause, Event, Failure, Millis};

/// How many attempts of one run are shown, those that failed first. A `for_each` makes up to 10,000.
pub const SHOWN_ATTEMPTS: usize = 50;

/// One request and its reply, as sent. Whoever shows or stores it must [`crate::redact`] it.
#[derive(Clone, Debug, Default)]
pub struct Exchange {
    pub method: String,
    pub url: String,
    pub request: Excerpt,
    /// None when no reply came.
    pub status: Option<u16>,
    pub reply: Excerpt,
}

impl Exchange {
    /// The method of the stand-in for a `log` step's line, which is its request.
    pub const LOG: &str = "LOG";
}

/// A body, or the start of it. A run keeps these until it ends, and may make thousands.
#[derive(Clone, Debug, Default)]
pub struct Excerpt {
    pub start: Bytes,
    pub whole_size: usize,
}

impl Excerpt {
    pub fn of(body: &Bytes) -> Self {
        let start = body.get(..16 << 10).map_or_else(|| body.clone(), Bytes::copy_from_slice);
        Self { start, whole_size: body.len() }
    }

    pub fn whole(body: Bytes) -> Self {
        Self { whole_size: body.len(), start: body }
    }
}

/// The exchanges of one step attempt, and its dealings with rate limits.
#[derive(Debug, Default)]
pub struct Trace {
    exchanges: Mutex<Vec<Exchange>>,
    throttled: Mutex<Duration>,
    retry_now: u64,
}

impl Trace {
    /// For an attempt that follows an operator's "retry now". Later ones have higher numbers.
    pub fn after_retry_now(number: u64) -> Self {
        Self { retry_now: number, ..Self::default() }
    }

    /// The number of the last "retry now", or zero. A connection ends its rests once for each.
    pub fn retry_now(&self) -> u64 {
        self.retry_now
    }

    pub fn record(&self, exchange: Exchange) {
        self.exchanges.lock().push(exchange);
    }

    /// Notes that a call waited in place for its slot at a rate limit.
    pub fn record_throttling(&self, wait: Duration) {
        *self.throttled.lock() += wait;
    }

    pub fn throttled(&self) -> Duration {
        *self.throttled.lock()
    }

    /// Whether the attempt has made no call yet.
    pub fn is_empty(&self) -> bool {
        self.exchanges.lock().is_empty()
    }

    pub fn into_exchanges(self) -> Vec<Exchange> {
        self.exchanges.into_inner()
    }
}

/// One attempt at one step.
#[derive(Clone, Debug)]
pub struct StepAttempt {
    pub step: Arc<str>,
    /// The index of the `for_each` item.
    pub item: Option<usize>,
    pub started: Millis,
    pub took: Duration,
    pub exchanges: Vec<Exchange>,
    pub failure: Option<Failure>,
}

/// Where an event stands in a pipeline after a run.
#[derive(Clone, Debug)]
pub enum Outcome {
    Delivered,
    /// With the reason: the `types` or the `when` that it did not meet.
    Filtered(Arc<str>),
    /// A debounce or a digest folded it into another event's run.
    Merged,
    /// It will be tried again.
    Waiting {
        step: Arc<str>,
        cause: Cause,
    },
    Dead {
        step: Arc<str>,
        cause: Cause,
    },
}

impl Outcome {
    pub fn label(&self) -> &'static str {
        match self {
            Self::Delivered => "delivered",
            Self::Filtered(_) => "filtered",
            Self::Merged => "merged",
            Self::Waiting { .. } => "waiting",
            Self::Dead { .. } => "dead",
        }
    }
}

/// Hears of every run. It is called on the hot path, so it must be quick and never block.
pub trait Observer: Send + Sync {
    /// The listener for one pipeline, asked for once when the pipeline starts.
    fn pipeline(&self, name: &str) -> Arc<dyn PipelineObserver>;
}

/// Hears of the runs of one pipeline.
pub trait PipelineObserver: Send + Sync {
    /// One run of `event` ended. An event that waits is reported again after each further run.
    fn ran(&self, event: &Arc<Event>, attempts: Vec<StepAttempt>, outcome: Outcome);

    /// The pipeline's `types` or `when` left these events out. Many pipelines may say so of every event.
    fn skipped(&self, events: &[Arc<Event>], reason: &Arc<str>);
}
