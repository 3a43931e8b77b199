//! Noticing that a pipeline has events that are due, and makes no attempt.
//!
//! Whoever runs a pipeline keeps its [`Pulse`] up to date, and the engine looks at it from outside, so
//! an owner that is stuck cannot hide that.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

/// How often the engine looks.
pub const LOOK_EVERY: Duration = Duration::from_secs(10);

/// A stall is reported when this many looks in a row, which span a minute, have found it.
const LOOKS: u32 = 7;

/// What a replica is doing about a pipeline. A reason completes "it waits for".
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Standing {
    /// Another replica should be running it.
    #[default]
    Standby,
    /// It cannot be run, for this reason.
    Interrupted(String),
    Running {
        /// Why events that it has taken, and that are due, do not run.
        due: Option<String>,
        /// Why it takes no more off the bus.
        holds_back: Option<String>,
        /// How many events on the bus it has in hand.
        held: u64,
        has_events: bool,
        /// Whether attempts are under way.
        is_busy: bool,
    },
}

#[derive(Default)]
pub struct Pulse {
    attempts: AtomicU64,
    taken: AtomicU64,
    standing: Mutex<Standing>,
    watch: Mutex<Watch>,
}

/// What is known of a pipeline from outside.
#[derive(Default)]
pub struct Surroundings {
    /// Its events on the bus and in the store. None where that is not known.
    pub on_bus: Option<u64>,
    pub stored: Option<u64>,
    pub is_state_up: bool,
    /// Whether other replicas may have its events in hand.
    pub has_other_readers: bool,
}

#[derive(Default)]
struct Watch {
    attempts: u64,
    taken: u64,
    /// Whether it had events when that could last be told.
    had_events: bool,
    looks: u32,
    stalled: Option<String>,
}

impl Pulse {
    pub fn attempted(&self) {
        self.attempts.fetch_add(1, Ordering::Relaxed);
    }

    /// Events have come off the bus.
    pub fn took(&self, events: usize) {
        self.taken.fetch_add(events as u64, Ordering::Relaxed);
    }

    pub fn stand(&self, standing: Standing) {
        *self.standing.lock() = standing;
    }

    pub fn is_interrupted(&self) -> bool {
        matches!(*self.standing.lock(), Standing::Interrupted(_))
    }

    /// What the pipeline has been waiting for, if it is stalled.
    pub fn stalled(&self) -> Option<String> {
        self.watch.lock().stalled.clone()
    }

    /// Takes one look.
    pub fn look(&self, around: &Surroundings) {
        let (standing, mut watch) = (self.standing.lock().clone(), self.watch.lock());
        let (attempts, taken) = (self.attempts.load(Ordering::Relaxed), self.taken.load(Ordering::Relaxed));
        let has_attempted = std::mem::replace(&mut watch.attempts, attempts) != attempts;
        let has_taken = std::mem::replace(&mut watch.taken, taken) != taken;
        watch.had_events = around.on_bus.is_some_and(|count| count > 0)
            || match standing {
                Standing::Running { has_events, .. } => has_events,
                Standing::Standby if around.is_state_up => false,
                _ => {
                    around.stored.map_or(watch.had_events, |count| count > 0)
                        || (around.on_bus.is_none() && watch.had_events)
                }
            };

        let store_is_away = || (!around.is_state_up).then(|| "the state store: it does not answer".to_owned());
        let reason = match standing {
            Standing::Standby => store_is_away().filter(|_| watch.had_events),
            Standing::Interrupted(reason) => Some(reason).filter(|_| watch.had_events),
            Standing::Running { due, holds_back, held, is_busy, .. } => {
                let is_left_on_bus = !has_taken && around.on_bus.is_some_and(|count| count > held);
                let undelivered =
                    (!around.has_other_readers).then(|| "the bus: it has events, and delivers none".to_owned());
                due.or(store_is_away().filter(|_| is_busy)).or(holds_back.or(undelivered).filter(|_| is_left_on_bus))
            }
        };
        watch.looks = if has_attempted { 0 } else { watch.looks };
        watch.looks = if reason.is_some() { watch.looks.saturating_add(1) } else { 0 };
        watch.stalled = reason.filter(|_| watch.looks >= LOOKS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn running(due: Option<&str>) -> Standing {
        Standing::Running { due: due.map(Into::into), holds_back: None, held: 1, has_events: true, is_busy: true }
    }

    fn after_a_minute(standing: Standing, on_bus: u64, meanwhile: impl Fn(&Pulse)) -> Option<String> {
        let pulse = Pulse::default();
        pulse.stand(standing);
        for _ in 0..LOOKS {
            assert_eq!(pulse.stalled(), None);
            meanwhile(&pulse);
            pulse.look(&Surroundings {
                on_bus: Some(on_bus),
                stored: Some(0),
                is_state_up: true,
                has_other_readers: false,
            });
        }
        pulse.stalled()
    }

    #[test]
    fn due_events_and_no_attempt_are_a_stall_however_many_more_are_taken() {
        assert_eq!(after_a_minute(running(Some("a slot")), 0, |pulse| pulse.took(1)).as_deref(), Some("a slot"));
        assert_eq!(after_a_minute(running(Some("a slot")), 0, Pulse::attempted), None);
    }

    #[test]
    fn events_that_stay_on_the_bus_are_a_stall_unless_they_are_in_hand() {
        assert!(after_a_minute(running(None), 5, |_| ()).unwrap().starts_with("the bus"));
        assert_eq!(after_a_minute(running(None), 5, |pulse| pulse.took(1)), None);
        assert_eq!(after_a_minute(running(None), 1, |_| ()), None);
    }

    #[test]
    fn a_pipeline_that_cannot_run_is_stalled_only_if_it_has_events() {
        assert!(after_a_minute(Standing::Interrupted("the bus".into()), 1, |_| ()).is_some());
        assert_eq!(after_a_minute(Standing::Interrupted("the bus".into()), 0, |_| ()), None);
    }
}
