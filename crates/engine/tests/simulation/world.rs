//! What all the parts of one run share: its time, its trace, its servers and its model.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::bus::Broker;
use crate::model::Model;
use crate::sink::Service;
use crate::store::Disk;

/// The time of day at which a run begins.
const FIRST_DAY: i64 = 1_800_000_000_000;

pub fn chance(percent: u8) -> bool {
    fastrand::u8(..100) < percent
}

pub fn millis(range: Range<u64>) -> Duration {
    Duration::from_millis(fastrand::u64(range))
}

pub fn one_of<T: Clone>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())].clone()
}

/// How much has been simulated.
#[derive(Clone, Default)]
pub struct Tally {
    pub time: Duration,
    counts: BTreeMap<&'static str, u64>,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.time += other.time;
        other.counts.iter().for_each(|(what, count)| *self.counts.entry(what).or_default() += count);
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.1} hours", self.time.as_secs_f64() / 3600.0)?;
        self.counts.iter().try_for_each(|(what, count)| write!(f, ", {count} {what}"))
    }
}

pub struct World {
    pub broker: Mutex<Broker>,
    pub disk: Mutex<Disk>,
    pub service: Mutex<Service>,
    pub model: Mutex<Model>,
    pub tally: Mutex<Tally>,
    /// The longest that a request takes when nothing is wrong.
    pub latency: u64,
    began: Instant,
    /// How far the clock has been set, in milliseconds.
    clock_offset: Arc<AtomicI64>,
    pub trace: Option<Mutex<Vec<String>>>,
}

impl World {
    pub fn new(latency: u64, is_traced: bool) -> Arc<Self> {
        Arc::new(Self {
            broker: Mutex::default(),
            disk: Mutex::default(),
            service: Mutex::default(),
            model: Mutex::default(),
            tally: Mutex::default(),
            latency,
            began: Instant::now(),
            clock_offset: Arc::default(),
            trace: is_traced.then(Mutex::default),
        })
    }

    /// The time of day, for [`hookspan_core::simulation::begin`].
    pub fn clock(&self) -> impl Fn() -> Duration + 'static {
        let (began, offset) = (self.began, self.clock_offset.clone());
        move || Duration::from_millis((FIRST_DAY + offset.load(Ordering::Relaxed)) as u64) + began.elapsed()
    }

    pub fn set_clock(&self, by_millis: i64) {
        self.clock_offset.fetch_add(by_millis, Ordering::Relaxed);
    }

    /// The true time since the run began.
    pub fn now(&self) -> Duration {
        self.began.elapsed()
    }

    pub fn count(&self, what: &'static str) {
        *self.tally.lock().counts.entry(what).or_default() += 1;
    }

    pub fn note(&self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &self.trace {
            trace.lock().push(format!("{:8.3} {line}", self.now().as_secs_f64()));
        }
    }

    /// Counts and notes something that bears on every event.
    pub fn happened(&self, what: &'static str, detail: fmt::Arguments<'_>) {
        self.count(what);
        self.note(format_args!("! {what}: {detail}"));
    }

    /// The same for a fault, which lasts for `span`.
    pub fn fault(&self, what: &'static str, span: Duration, detail: fmt::Arguments<'_>) {
        self.happened(what, format_args!("{detail}, for {span:?}"));
        self.model.lock().history.faults.push(self.now()..self.now() + span);
    }
}
