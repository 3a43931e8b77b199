//! Finding out that a policy makes messages expire, in the one case where no dead letter would show it.
//!
//! While no replica runs, `message-ttl` can empty `NAMESPACE.dropped` as well. So a message is left in a
//! queue beside it, and each start-up puts a new one in its place.

use hookspan_connect::amqp::failed;
use hookspan_core::{BusError, Expect, Store};
use hookspan_recovery::damage::Place;
use lapin::options::BasicGetOptions;

use super::link::{Link, PATIENCE};
use crate::broker::{from_store, within};

/// It is there once a message has been left.
const KEY: &str = "bus/canary";

pub(super) async fn check(link: &Link, store: &dyn Store) -> Result<(), BusError> {
    let was_left = store.get(KEY).await.map_err(from_store)?.is_some();
    let is_there = link.declare_canary().await?;
    let has_survived = within(PATIENCE, "RabbitMQ", async { replace(link).await.map_err(failed) }).await?;
    if was_left && is_there && !has_survived {
        Place::Bus.report(format_args!(
            "the bus may be damaged: a RabbitMQ policy has made a message in {} expire. Events that expired twice \
             over while no replica ran are lost. Take message-ttl off the bridge's queues",
            link.layout.canary
        ));
    }
    store.save(KEY, &Left {}, Expect::Any, None).await.map(drop).map_err(from_store)
}

#[derive(serde::Serialize)]
struct Left {}

/// Whether there was one before. The new one comes first, so that replicas which start together find one too.
async fn replace(link: &Link) -> lapin::Result<bool> {
    link.leave_in(&link.layout.canary).await?;
    let channel = link.publishing.create_channel().await?;
    let taken = channel.basic_get(link.layout.canary.clone(), BasicGetOptions { no_ack: true }).await?;
    let has_survived = taken.is_some_and(|taken| taken.message_count > 0);
    if !has_survived {
        link.leave_in(&link.layout.canary).await?;
    }
    Ok(has_survived)
}
