//! The memory that one connection's replies may take while they are read.

use tokio::sync::{Semaphore, SemaphorePermit};

/// Each reply may take this much. Beyond it they share some spare room. When that is used up, a few at
/// a time are read to their ends, and the others wait in their sockets.
const FREE: usize = 256 << 10;
const SPARE: usize = 64 << 20;
const TURNS: usize = 4;

/// The limit on each reply of a connection, and the memory that they share.
pub struct Room {
    pub max_reply: u64,
    spare: Semaphore,
    turns: Semaphore,
}

/// The body of a reply that is being read.
pub(crate) struct Body<'a> {
    pub bytes: Vec<u8>,
    room: &'a Room,
    spare: Option<SemaphorePermit<'a>>,
    turn: Option<SemaphorePermit<'a>>,
}

impl Room {
    pub fn new(max_reply: u64) -> Self {
        Self { max_reply, spare: Semaphore::new(SPARE), turns: Semaphore::new(TURNS) }
    }

    pub(crate) fn body(&self) -> Body<'_> {
        Body { bytes: Vec::new(), room: self, spare: None, turn: None }
    }
}

impl Body<'_> {
    /// False when that would pass the limit.
    pub async fn add(&mut self, chunk: &[u8]) -> bool {
        let size = self.bytes.len() + chunk.len();
        if size as u64 > self.room.max_reply {
            return false;
        }
        if size > FREE && self.turn.is_none() {
            match (self.room.spare.try_acquire_many(chunk.len() as u32), &mut self.spare) {
                (Ok(more), Some(held)) => held.merge(more),
                (Ok(first), held) => *held = Some(first),
                (Err(_), _) => self.turn = self.room.turns.acquire().await.ok(),
            }
        }
        self.bytes.extend_from_slice(chunk);
        true
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Waker};

    use super::*;

    #[test]
    fn replies_wait_for_each_other_only_when_the_spare_room_is_used_up() {
        let (room, chunk) = (Room::new(10 << 20), vec![0; 1 << 20]);
        let is_read =
            |body: &mut Body| std::pin::pin!(body.add(&chunk)).poll(&mut Context::from_waker(Waker::noop())).is_ready();
        let mut bodies: Vec<_> = (0..64 + TURNS).map(|_| room.body()).collect();
        assert!(bodies.iter_mut().all(is_read));
        assert!(!is_read(&mut room.body()));
        assert!(is_read(&mut bodies[64]), "one that has a turn must go on");
        bodies.remove(0);
        assert!(is_read(&mut room.body()));
    }
}
