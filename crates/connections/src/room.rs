//! The memory that one connection's replies may take while they are read.

use http::StatusCode;
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::wire::Broken;

/// Replies past this size take turns, so many at once. The others wait in their sockets.
const LARGE: usize = 256 << 10;
const LARGE_AT_ONCE: usize = 4;

pub struct Room {
    pub max_reply: u64,
    turns: Semaphore,
}

/// The body of a reply that is being read.
pub(crate) struct Body<'a> {
    pub bytes: Vec<u8>,
    status: StatusCode,
    room: &'a Room,
    turn: Option<SemaphorePermit<'a>>,
}

impl Room {
    pub fn new(max_reply: u64) -> Self {
        Self { max_reply, turns: Semaphore::new(LARGE_AT_ONCE) }
    }

    pub(crate) fn body(&self, status: StatusCode) -> Body<'_> {
        Body { bytes: Vec::new(), status, room: self, turn: None }
    }
}

impl Body<'_> {
    /// False when the rest is to be left unread: the status of a failure says all that matters,
    /// however long its page is.
    pub async fn add(&mut self, chunk: &[u8]) -> Result<bool, Broken> {
        let size = self.bytes.len() + chunk.len();
        if size as u64 > self.room.max_reply {
            return if self.status.is_success() { Err(Broken::TooLong(self.status)) } else { Ok(false) };
        }
        if size > LARGE && self.turn.is_none() {
            self.turn = self.room.turns.acquire().await.ok();
        }
        self.bytes.extend_from_slice(chunk);
        Ok(true)
    }
}
