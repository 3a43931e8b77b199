//! The `amqp.consume` source.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::StreamExt;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connect::amqp::failed;
use hookspan_connections::Connection;
use hookspan_core::{Attributes, BusError, Uid};
use lapin::message::Delivery;
use lapin::options::BasicAckOptions;
use lapin::types::{AMQPValue, ShortString};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Context;
use crate::feed::message::{self, Message};
use crate::feed::{Feed, Item, Outlet, Setback, Settings};
use crate::health::Reason;
use crate::overrides::Overrides;

/// How many messages are held unacked, and so in memory.
const PREFETCH: u16 = 64;

/// Reads another program's RabbitMQ queue. A message's routing key is the event's `subject`, and its `type` unless
/// the message has one.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AmqpConsume {
    /// A connection of type `amqp`.
    connection: At<String>,
    /// The queue to read. It must exist.
    queue: At<String>,
    /// Whether a message that is not JSON becomes text, in place of a dead letter.
    #[serde(default)]
    text: bool,
    #[serde(default)]
    event: Overrides,
}

struct Consume {
    connection: Arc<Connection>,
    queue: ShortString,
    takes_text: bool,
}

impl Settings for AmqpConsume {
    const TYPE: &'static str = "amqp.consume";

    fn build(self, _: &Node, context: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)> {
        let queue = ShortString::try_new(self.queue.trim()).ok().filter(|queue| !queue.as_str().is_empty());
        if queue.is_none() {
            d.error(&self.queue.position, "the name of a queue has 1 to 255 bytes");
        }
        let connection = context.connections.resolve(&self.connection, &["amqp"], d)?;
        Some((Consume { connection, queue: queue?, takes_text: self.text }, self.event))
    }
}

fn setback(error: lapin::Error) -> Setback {
    match failed(error) {
        refusal @ BusError::Refused(_) => Setback::new(Reason::Credentials, refusal),
        error => Setback::new(Reason::Connection, error),
    }
}

#[async_trait]
impl Feed for Consume {
    fn usual_type(&self) -> &str {
        self.queue.as_str()
    }

    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        if outlet.options.dry_run {
            return outlet.sit_out("a dry run takes nothing off a queue").await;
        }
        // It is this source's alone, since a broker that is short of memory stops reading one that publishes.
        let link = self.connection.amqp().await?;
        let channel = link.create_channel().await.map_err(setback)?;
        channel.basic_qos(PREFETCH, Default::default()).await.map_err(setback)?;
        let consumer = channel.basic_consume(self.queue.clone(), "".into(), Default::default(), Default::default());
        let mut deliveries = consumer.await.map_err(setback)?.ready_chunks(PREFETCH.into());
        outlet.show_up();
        while let Some(batch) = outlet.idle(deliveries.next()).await {
            let batch = batch.ok_or_else(|| Setback::new(Reason::Connection, "RabbitMQ has ended the consumer"))?;
            let batch: Vec<_> = batch.into_iter().collect::<Result<_, _>>().map_err(setback)?;
            outlet.deliver(batch.iter().map(|delivery| self.item(delivery, outlet)).collect()).await;
            if let Some(last) = batch.last() {
                last.ack(BasicAckOptions { multiple: true }).await.map_err(setback)?;
            }
        }
        // The acks are out by the time that this is answered.
        let _ = channel.close(200, "stopping".into()).await;
        Ok(())
    }
}

impl Consume {
    fn item(&self, Delivery { routing_key, properties, data, .. }: &Delivery, outlet: &Outlet) -> Item {
        let text =
            |property: &Option<ShortString>| property.as_ref().map(ToString::to_string).filter(|text| !text.is_empty());
        let subject = routing_key.to_string();
        let kind = text(properties.kind()).or(Some(subject.clone())).filter(|kind| !kind.is_empty());
        let attributes = Attributes {
            id: text(properties.message_id()).unwrap_or_else(|| Uid::random().to_string()),
            kind: kind.unwrap_or_else(|| self.usual_type().into()),
            subject,
            ..Attributes::default()
        };
        let own = properties.headers().iter().flat_map(|table| table.inner());
        let standard =
            [("content-type", properties.content_type()), ("content-encoding", properties.content_encoding())];
        let pairs = (standard.into_iter().filter_map(|(name, value)| Some((name, text(value)?))))
            .chain(own.filter_map(|(name, value)| Some((name.as_str(), scalar(value)?))));
        // Some programs give every message the same id, and those are no repeats.
        let origin = Uid::of(&[routing_key.as_str(), &String::from_utf8_lossy(data)]).to_string();
        Message { attributes, origin, headers: message::headers(pairs), body: data }.into_item(outlet, self.takes_text)
    }
}

fn scalar(value: &AMQPValue) -> Option<String> {
    Some(match value {
        AMQPValue::LongString(text) => text.to_string(),
        AMQPValue::ShortString(text) => text.to_string(),
        AMQPValue::Boolean(truth) => truth.to_string(),
        AMQPValue::ShortShortInt(number) => number.to_string(),
        AMQPValue::ShortInt(number) => number.to_string(),
        AMQPValue::LongInt(number) => number.to_string(),
        AMQPValue::LongLongInt(number) => number.to_string(),
        AMQPValue::Double(number) => number.to_string(),
        _ => return None,
    })
}
