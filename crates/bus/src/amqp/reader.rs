//! Reading a consumer's queue.
//!
//! An ordered subscription [waits](super::takeover) until the queue has no other reader. The broker
//! requeues a reader's unacked messages at the front, in the same step that removes the reader, and from
//! then on its acks are void. Single active consumer would do the same, but is fixed when a queue is
//! made, and a pipeline may change between ordered and shared.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::try_join_all;
use hookspan_connect::amqp::failed;
use hookspan_core::bus::WINDOW;
use hookspan_core::{BusError, Delivery};
use lapin::options::{BasicAckOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{Channel, Consumer};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::link::PATIENCE;
use super::seen::Sieve;
use super::stamp::Stamp;
use super::uplink::not_connected;
use super::{Broker, takeover};
use crate::broker::within;
use crate::feed::{Feed, Reader};

/// Every subscription has the same, so that it takes at once all that another left. If it took only
/// a part and died, that part would be requeued behind the rest.
const PREFETCH: u16 = WINDOW as u16;

/// How long a channel stays open after its last ack.
const LINGER: Duration = Duration::from_millis(400);

pub(super) struct QueueReader {
    name: String,
    sieve: Sieve,
    channel: Channel,
    consumer: Consumer,
    link_closed: CancellationToken,
    last_ack: Mutex<Option<Instant>>,
}

impl QueueReader {
    /// It also gives the number of messages that are known to be on their way.
    pub async fn attach(broker: &Broker, name: &str, shared: bool) -> Result<(Self, usize), BusError> {
        let link = broker.uplink.link()?;
        let mut arguments = FieldTable::default();
        let before = if shared {
            takeover::join(&*broker.store, &link, name).await?;
            broker.require_queue(&link, name).await?
        } else {
            takeover::take_over(broker, &link, name).await?
        };
        if !shared && before.consumer_count() > 0 {
            // When their node is back, lost readers are given messages for a moment, unless another outranks them.
            arguments.insert("x-priority".into(), AMQPValue::LongInt(before.consumer_count().cast_signed()));
        }

        let queue = broker.layout.queue(name)?;
        let consume = async {
            let channel = link.reading.create_channel().await?;
            channel.basic_qos(PREFETCH, Default::default()).await?;
            let consumer = channel.basic_consume(queue, "".into(), Default::default(), arguments).await?;
            Ok(Self {
                name: name.to_owned(),
                sieve: Sieve::new(name, broker.store.clone(), broker.routes.clone()),
                channel,
                consumer,
                link_closed: link.closed.clone(),
                last_ack: Mutex::default(),
            })
        };
        let reader = within(PATIENCE, "RabbitMQ", async { consume.await.map_err(failed) }).await?;

        let others = if shared { 0 } else { before.consumer_count() };
        let is_alone = |after: &lapin::Queue| before.consumer_count() == others && after.consumer_count() <= others + 1;
        match link.inspect(name).await?.filter(is_alone) {
            Some(after) => Ok((reader, before.message_count().saturating_sub(after.message_count()) as usize)),
            None if shared => Ok((reader, 0)),
            None => Err(takeover::taken(name)),
        }
    }

    async fn receive(&self, feed: &Feed<()>) -> Result<Infallible, BusError> {
        let mut batches = self.consumer.clone().ready_chunks(128);
        while let Some(batch) = batches.next().await {
            feed.expect(batch.len());
            let mut deliveries = Vec::with_capacity(batch.len());
            let read: Result<(), BusError> = batch.into_iter().try_for_each(|message| {
                let message = message.map_err(failed)?;
                let event = feed.echoes.decode(message.data.into())?;
                let delivery = Delivery { event, tag: message.delivery_tag, redelivered: message.redelivered };
                deliveries.push((delivery, Stamp::read(&message.properties)));
                Ok(())
            });
            let firsts = self.sieve.firsts(&deliveries).await?;
            for ((delivery, _), is_first) in deliveries.into_iter().zip(firsts) {
                feed.push(delivery, (), is_first);
            }
            read?;
        }
        Err(BusError::Unavailable(format!("RabbitMQ has ended the subscription to the queue of {}", self.name)))
    }
}

impl Reader<()> for QueueReader {
    async fn run(&self, feed: &Feed<()>) {
        let Err(error) = self.link_closed.run_until_cancelled(self.receive(feed)).await.unwrap_or(Err(not_connected()));
        feed.fail(error);
    }

    async fn ack(&self, acks: Vec<(u64, ())>, floor: u64) -> Result<(), BusError> {
        *self.last_ack.lock() = Some(Instant::now());
        let tags = || acks.iter().map(|&(tag, ())| tag);
        let through = tags().filter(|&tag| tag < floor).max().map(|tag| (tag, true));
        let frames = through.into_iter().chain(tags().filter(|&tag| tag > floor).map(|tag| (tag, false)));
        let sent: Vec<_> =
            frames.map(|(tag, multiple)| self.channel.basic_ack(tag, BasicAckOptions { multiple })).collect();
        try_join_all(sent).await.map(drop).map_err(failed)
    }

    async fn confirm(&self) -> Result<(), BusError> {
        // Acks have no answer, but a channel takes its commands in order.
        self.channel.basic_qos(PREFETCH, Default::default()).await.map_err(failed)
    }

    async fn release(&self, _unacked: Vec<()>) {
        // A busy channel keeps acks back until the queue has caught up, and drops them if it closes
        // first. AMQP has no way to ask whether it has.
        let last_ack = *self.last_ack.lock();
        if let Some(at) = last_ack.filter(|_| self.channel.status().connected()) {
            tokio::time::sleep_until(at + LINGER).await;
            let passive = QueueDeclareOptions::durable().passive();
            let _ = self.channel.queue_declare(self.consumer.queue(), passive, FieldTable::default()).await;
        }
        let _ = self.channel.close(200, "done".into()).await;
    }
}

/// lapin cancels a consumer that is dropped while its channel is open. The broker then requeues the
/// messages that were on their way to it ahead of the older ones, and in no order.
impl Drop for QueueReader {
    fn drop(&mut self) {
        let (channel, consumer) = (self.channel.clone(), self.consumer.clone());
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && channel.status().connected()
        {
            runtime.spawn(async move { (channel.close(200, "done".into()).await, consumer) });
        }
    }
}
