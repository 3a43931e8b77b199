//! Stops a pipeline that answers its own writes.
//!
//! A trait write comes back as an event. If the pipeline then writes the same values, the write is
//! skipped and the echo ends. If it writes new ones each time, only counting can tell. The counts
//! live in memory: a loop that outlives a restart trips the guard again within moments.

use std::collections::HashMap;
use std::time::Instant;

use hookspan_config::Rate;
use hookspan_core::Uid;
use parking_lot::Mutex;

pub struct LoopGuard {
    pub limit: Rate,
    /// The times of the recent writes to each element.
    writes: Mutex<HashMap<Uid, Vec<Instant>>>,
}

impl LoopGuard {
    pub fn new(limit: Rate) -> Self {
        Self { limit, writes: Mutex::default() }
    }

    /// Counts a write that is about to be made, unless it would pass the limit.
    pub fn admits(&self, element: Uid, now: Instant) -> bool {
        let is_recent = |time: &Instant| now.duration_since(*time) < self.limit.per;
        let mut writes = self.writes.lock();
        // Sweeping only when the table is full keeps the cost of a write constant.
        if writes.len() == writes.capacity() {
            writes.retain(|_, times| times.last().is_some_and(is_recent));
            let kept = writes.len();
            writes.reserve(kept);
        }
        let times = writes.entry(element).or_default();
        times.retain(is_recent);
        let has_room = times.len() < self.limit.count as usize;
        times.extend(has_room.then_some(now));
        has_room
    }

    /// Takes back a write that failed, so that retries do not look like a loop.
    pub fn forget(&self, element: Uid) {
        self.writes.lock().get_mut(&element).and_then(Vec::pop);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    #[test]
    fn only_recent_writes_to_the_same_element_count() {
        let (guard, start) = (LoopGuard::new(Rate { count: 2, per: MINUTE }), Instant::now());
        assert_eq!([1, 1, 1, 2].map(|element| guard.admits(Uid(element), start)), [true, true, false, true]);
        guard.forget(Uid(1));
        assert_eq!([start, start, start + MINUTE].map(|now| guard.admits(Uid(1), now)), [true, false, true]);
    }

    #[test]
    fn elements_that_went_quiet_are_forgotten() {
        let (guard, start) = (LoopGuard::new(Rate { count: 2, per: MINUTE }), Instant::now());
        for element in 0..10_000 {
            guard.admits(Uid(element.into()), start + MINUTE * element);
        }
        assert!(guard.writes.lock().len() < 100);
    }
}
