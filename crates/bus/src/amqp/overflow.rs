//! Finding out that a policy sets `overflow: drop-head` on `NAMESPACE.dropped` too, where no dead letter
//! could show it. The bridge then accepts nothing.
//!
//! A queue beside that one has a length of 0. As it is declared, it keeps its first message and rejects the
//! rest. Under such a policy it drops each.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hookspan_connect::amqp::{NOT_FOUND, failed, has_code};
use hookspan_core::BusError;
use hookspan_recovery::damage::Place;
use lapin::options::QueueDeclareOptions;
use lapin::types::FieldTable;

use super::link::{Link, PATIENCE};
use super::uplink::Uplink;
use crate::broker::within;

const LOOK_EVERY: Duration = Duration::from_secs(5);

/// A queue that is choosing a leader counts as empty, so one message that is missing proves nothing.
const TRIES: usize = 3;

const REASON: &str = "a RabbitMQ policy sets overflow: drop-head on the bridge's queues, which loses events without \
                      a trace: take it off them, or make it reject-publish";

#[derive(Default)]
pub(super) struct Overflow {
    drops: AtomicBool,
}

impl Overflow {
    /// A broker that cannot tell now is asked again by [`Self::watch`].
    pub async fn check_at_start(&self, uplink: &Uplink) -> Result<(), BusError> {
        if look(uplink).await == Some(true) { Err(BusError::Refused(REASON.into())) } else { Ok(()) }
    }

    pub fn require_safe(&self) -> Result<(), BusError> {
        if self.drops.load(Ordering::Relaxed) { Err(BusError::Unavailable(REASON.into())) } else { Ok(()) }
    }

    /// Runs for ever.
    pub async fn watch(&self, uplink: &Uplink) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let Some(drops) = look(uplink).await else { continue };
            match (self.drops.swap(drops, Ordering::Relaxed), drops) {
                (false, true) => Place::Bus.report(format_args!("the bus may be damaged, and is closed: {REASON}")),
                (true, false) => tracing::info!("the bus is up again"),
                _ => {}
            }
        }
    }
}

async fn look(uplink: &Uplink) -> Option<bool> {
    let found = within(PATIENCE, "RabbitMQ", async { drops_head(&*uplink.publishing_link()?).await }).await;
    found.inspect_err(|error| tracing::debug!(%error, "cannot tell whether a policy sets drop-head")).ok()
}

async fn drops_head(link: &Link) -> Result<bool, BusError> {
    for _ in 0..TRIES {
        if holds_one(link).await.map_err(failed)? {
            return Ok(false);
        }
        link.declare_overflow().await?;
        if !link.leave_in(&link.layout.overflow).await.map_err(failed)? {
            return Ok(false);
        }
    }
    Ok(!holds_one(link).await.map_err(failed)?)
}

/// On a channel of its own, since a queue with no leader is slow to answer.
async fn holds_one(link: &Link) -> lapin::Result<bool> {
    let (channel, passive) = (link.publishing.create_channel().await?, QueueDeclareOptions::durable().passive());
    match channel.queue_declare(link.layout.overflow.clone(), passive, FieldTable::default()).await {
        Err(error) if has_code(&error, NOT_FOUND) => Ok(false),
        queue => Ok(queue?.message_count() > 0),
    }
}
