//! Results on their way from the socket to the bus.

use std::sync::Arc;

use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::feed::{Item, Outlet};

/// How many bytes of results may wait. Past it the socket is not read, and the server holds the rest.
const ROOM: u32 = 4 * 1024 * 1024;

/// What a result costs besides its text.
const OVERHEAD: usize = 512;

#[derive(Default)]
pub struct Heard {
    pub item: Option<Item>,
    /// The cursor once this is durable.
    pub cursor: Option<Value>,
}

pub struct Sender {
    items: mpsc::UnboundedSender<(Heard, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
}

pub struct Receiver(mpsc::UnboundedReceiver<(Heard, OwnedSemaphorePermit)>);

pub fn new() -> (Sender, Receiver) {
    let (items, receiver) = mpsc::unbounded_channel();
    (Sender { items, room: Arc::new(Semaphore::new(ROOM as usize)) }, Receiver(receiver))
}

impl Sender {
    /// Waits for room.
    pub async fn send(&self, heard: Heard) {
        let size = OVERHEAD + heard.item.as_ref().map_or(0, |item| item.event.envelope().len());
        if let Ok(room) = self.room.clone().acquire_many_owned(size.min(ROOM as usize) as u32).await {
            let _ = self.items.send((heard, room));
        }
    }
}

impl Receiver {
    /// Hands in each result in turn, however long the bus takes, until the sender is gone.
    pub async fn deliver(&mut self, outlet: &Outlet<'_>) {
        while let Some((Heard { item, cursor }, _room)) = self.0.recv().await {
            outlet.deliver(item.into_iter().collect()).await;
            outlet.advance(&cursor);
        }
    }
}
