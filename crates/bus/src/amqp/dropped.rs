//! Events that a policy makes the broker drop: `delivery-limit`, `message-ttl`, or a length with `drop-head`.
//!
//! A policy outranks a queue's own arguments, and AMQP cannot read it. So each queue sends what it drops to
//! `NAMESPACE.dropped`, from where the events become dead letters.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use hookspan_connect::amqp::failed;
use hookspan_core::bus::Rescuer;
use hookspan_core::{BusError, Event};
use lapin::message::Delivery;
use lapin::options::BasicAckOptions;
use lapin::types::FieldTable;

use super::Broker;
use super::layout::Layout;
use super::link::{Link, PATIENCE};
use crate::broker::within;

const BATCH: u16 = 256;
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// Runs for ever.
pub(super) async fn rescue(broker: &Broker, rescuer: &dyn Rescuer) {
    loop {
        if let Err(error) = look(broker, rescuer).await {
            tracing::debug!(%error, "cannot read the events that RabbitMQ has dropped");
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// The queue is read only when it has messages. To read one that has no leader would end the connection.
async fn look(broker: &Broker, rescuer: &dyn Rescuer) -> Result<(), BusError> {
    let link = broker.uplink.link()?;
    match link.find(link.layout.dropped.clone()).await? {
        None => link.declare_dropped().await,
        Some(queue) if queue.message_count() > 0 => read(broker, &link, rescuer).await,
        Some(_) => Ok(()),
    }
}

async fn read(broker: &Broker, link: &Link, rescuer: &dyn Rescuer) -> Result<(), BusError> {
    let consume = async {
        let channel = link.reading.create_channel().await?;
        channel.basic_qos(BATCH, Default::default()).await?;
        let queue = link.layout.dropped.clone();
        let consumer = channel.basic_consume(queue, "".into(), Default::default(), FieldTable::default()).await?;
        Ok((channel, consumer))
    };
    let (channel, consumer) = within(PATIENCE, "RabbitMQ", async { consume.await.map_err(failed) }).await?;
    let mut batches = consumer.ready_chunks(BATCH.into());
    while let Ok(Some(batch)) = tokio::time::timeout(LOOK_EVERY, batches.next()).await {
        let (mut groups, mut last) = (BTreeMap::<_, Vec<Arc<Event>>>::new(), 0);
        for message in batch {
            let message = message.map_err(failed)?;
            last = message.delivery_tag;
            let Some(consumer) = whose(&message, &link.layout) else { continue };
            let group = groups.entry((consumer.to_owned(), why(&message))).or_default();
            group.push(broker.feeds.echoes.decode(message.data.into())?);
        }
        for ((consumer, why), events) in groups {
            // Given back, they would count towards the same limit here.
            while let Err(error) = rescuer.keep(&consumer, &why, &events).await {
                tracing::warn!(%error, pipeline = consumer, "cannot keep the events that RabbitMQ has dropped yet");
                tokio::time::sleep(LOOK_EVERY).await;
            }
        }
        channel.basic_ack(last, BasicAckOptions { multiple: true }).await.map_err(failed)?;
    }
    within(PATIENCE, "RabbitMQ", async { channel.close(200, "done".into()).await.map_err(failed) }).await
}

/// A policy can change the routing key. It can also send here what the bridge's other queues drop, which is no event.
fn whose<'a>(message: &'a Delivery, layout: &Layout) -> Option<&'a str> {
    header(message, "x-first-death-queue").map_or(Some(message.routing_key.as_str()), |queue| layout.consumer_of(queue))
}

fn header<'a>(message: &'a Delivery, name: &str) -> Option<&'a str> {
    str::from_utf8(message.properties.headers().as_ref()?.inner().get(name)?.as_long_string()?.as_bytes()).ok()
}

fn why(message: &Delivery) -> String {
    let setting = match header(message, "x-first-death-reason") {
        Some("delivery_limit") => "delivery-limit",
        Some("expired") => "message-ttl",
        Some("maxlen") => "overflow",
        _ => "setting",
    };
    format!("RabbitMQ dropped it for the {setting} of a policy: take that off the bridge's queues, and replay it")
}
