//! Leaving the state its room, on servers that keep both it and the bus.
//!
//! A full server refuses every write, a lease's too, and then nothing could drain the bus.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hookspan_core::{BusError, Store};
use parking_lot::Mutex;

pub(super) const SERVER_IS_FULL: &str = "the bus is full: NATS has reached its storage limit";

/// The store's figure may be this old, and so leave out what was published meanwhile.
const LAG: Duration = Duration::from_millis(500);

/// By this long after the server refused an event, the store has met the limit too, and has told the other replicas.
const FULL_FOR: Duration = Duration::from_secs(3);

pub(super) struct SharedRoom {
    store: Arc<dyn Store>,
    recent: Mutex<Recent>,
}

struct Recent {
    since: Instant,
    /// What was published since then, and in the period before.
    bytes: [u64; 2],
    refused: Option<Instant>,
}

impl SharedRoom {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, recent: Mutex::new(Recent { since: Instant::now(), bytes: [0; 2], refused: None }) }
    }

    pub async fn take(&self, bytes: u64) -> Result<(), BusError> {
        let room = self.store.room().await;
        let recent = &mut *self.recent.lock();
        if recent.since.elapsed() > LAG {
            let before = if recent.since.elapsed() > 2 * LAG { 0 } else { recent.bytes[0] };
            (recent.since, recent.bytes) = (Instant::now(), [0, before]);
        }
        recent.refused.take_if(|at| at.elapsed() > FULL_FOR);
        if recent.refused.is_some() || room.is_some_and(|room| room < recent.bytes[0] + recent.bytes[1] + bytes) {
            return Err(BusError::Unavailable(format!("{SERVER_IS_FULL}, but for the room that the state needs")));
        }
        recent.bytes[0] += bytes;
        Ok(())
    }

    pub fn note(&self, error: &BusError) {
        if matches!(error, BusError::Unavailable(why) if why.starts_with(SERVER_IS_FULL)) {
            self.recent.lock().refused = Some(Instant::now());
        }
    }
}
