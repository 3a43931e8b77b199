//! Results on their way from the socket to the bus.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, BusError, Cause, Event, Intake};
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};

use crate::health::{Health, Reason};

/// How many bytes of results may wait. Past it the socket is not read, and the server holds the rest.
const ROOM: u32 = 4 * 1024 * 1024;

/// What a result costs besides its text.
const OVERHEAD: usize = 512;

const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

#[derive(Default)]
pub struct Item {
    pub event: Option<Event>,
    /// Why the event can only be a dead letter.
    pub flaw: Option<Cause>,
    /// The cursor once this is durable.
    pub cursor: Option<Value>,
}

pub struct Sender {
    items: mpsc::UnboundedSender<(Item, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
}

pub struct Receiver(mpsc::UnboundedReceiver<(Item, OwnedSemaphorePermit)>);

pub fn new() -> (Sender, Receiver) {
    let (items, receiver) = mpsc::unbounded_channel();
    (Sender { items, room: Arc::new(Semaphore::new(ROOM as usize)) }, Receiver(receiver))
}

impl Sender {
    /// Waits for room.
    pub async fn send(&self, item: Item) {
        let size = OVERHEAD + item.event.as_ref().map_or(0, |event| event.envelope().len());
        if let Ok(room) = self.room.clone().acquire_many_owned(size.min(ROOM as usize) as u32).await {
            let _ = self.items.send((item, room));
        }
    }
}

impl Receiver {
    /// Hands in each result in turn, however long the bus takes, until the sender is gone.
    pub async fn deliver(&mut self, intake: &dyn Intake, health: &Health, durable: &watch::Sender<Option<Value>>) {
        while let Some((Item { event, flaw, cursor }, _room)) = self.0.recv().await {
            if let Some(event) = event {
                hand_in(event, flaw, intake, health).await;
            }
            durable.send_replace(cursor);
        }
    }
}

async fn hand_in(event: Event, mut flaw: Option<Cause>, intake: &dyn Intake, health: &Health) {
    let envelope = event.envelope().clone();
    let (mut first, mut failures) = (Some(event), 0);
    while let Some(event) = first.take().or_else(|| Event::decode(envelope.clone()).ok().map(|event| event.again())) {
        let error = match &flaw {
            None => match intake.accept(event).await {
                Ok(_) => return,
                Err(error @ BusError::TooLarge { .. }) => {
                    flaw = Some(Cause::new(error));
                    continue;
                }
                Err(error) => error.to_string(),
            },
            Some(flaw) => match intake.reject(event, flaw.clone()).await {
                Ok(()) => return health.fault(Reason::Result, format_args!("a result became a dead letter: {flaw}")),
                Err(error) => error.to_string(),
            },
        };
        failures += 1;
        health.complain("bus", format_args!("results are waiting: {error}"));
        tokio::time::sleep(RETRY.after(failures)).await;
    }
}
