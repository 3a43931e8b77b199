//! A working pair of connections, and the exchanges and queues that are declared through it.

use std::time::Duration;

use hookspan_core::{BusError, Uid};
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, Connection, ExchangeKind, Queue};
use tokio::sync::Mutex;

use super::connect::{NOT_FOUND, Node, RESOURCE_LOCKED, failed, has_code};
use crate::Options;
use crate::broker::{second_replica, within};

const PATIENCE: Duration = Duration::from_secs(10);

/// The names and settings of what the bridge declares.
#[derive(Clone)]
pub(super) struct Layout {
    namespace: String,
    /// Routes a copy to the consumer that its routing key names.
    pub pipelines: ShortString,
    /// Routes by source, for other programs.
    pub events: ShortString,
    queue_arguments: FieldTable,
}

impl Layout {
    pub fn new(options: &Options) -> Self {
        let number = |number: u64| AMQPValue::LongLongInt(i64::try_from(number).unwrap_or(i64::MAX));
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        // A full queue would otherwise drop its oldest message.
        arguments.insert("x-overflow".into(), AMQPValue::LongString("reject-publish".into()));
        arguments.insert("x-max-length-bytes".into(), number(options.max_bytes));
        // With no limit, 3.x requeues at the back and 4.x drops a message after 20 deliveries. The
        // "unlimited" of 4.x, -1, makes 3.10 drop it after the first.
        arguments.insert("x-delivery-limit".into(), number(1_000_000_000));
        // A week. Brokers before 3.12 ignore it.
        arguments.insert("x-consumer-timeout".into(), number(7 * 86_400_000));
        if options.replicas > 1 {
            arguments.insert("x-quorum-initial-group-size".into(), number(options.replicas as u64));
        }
        let namespace = options.namespace.clone();
        let (pipelines, events) = (format!("{namespace}.pipelines").into(), format!("{namespace}.events").into());
        Self { namespace, pipelines, events, queue_arguments: arguments }
    }

    pub fn queue(&self, consumer: &str) -> Result<ShortString, BusError> {
        let name = format!("{}.{consumer}", self.pipelines);
        if name.len() > 255 {
            return Err(BusError::Refused(format!("the queue name {name} is longer than AMQP's 255 bytes")));
        }
        Ok(name.into())
    }
}

pub(super) struct Link {
    /// A broker that is short of memory or disk stops reading from connections that publish. Acks
    /// must get through then, so they have their own.
    pub publishing: Connection,
    pub reading: Connection,
    layout: Layout,
    admin: Mutex<Option<Channel>>,
}

impl Link {
    /// With a `sole` replica's id, it also claims the namespace.
    pub async fn open(node: &Node, layout: &Layout, sole: Option<Uid>) -> Result<Self, BusError> {
        let (reading, publishing) = (node.connect("reading").await?, node.connect("publishing").await?);
        let link = Self { publishing, reading, layout: layout.clone(), admin: Mutex::default() };
        if let Some(id) = sole {
            link.claim_namespace(id).await?;
        }
        link.declare_exchanges().await?;
        Ok(link)
    }

    pub fn is_connected(&self) -> bool {
        self.publishing.status().connected() && self.reading.status().connected()
    }

    pub async fn close(&self) {
        let close = |connection| Connection::close(connection, 200, "closing".into());
        let both = async { tokio::join!(close(&self.reading), close(&self.publishing)) };
        let _ = tokio::time::timeout(Duration::from_secs(2), both).await;
    }

    /// The broker deletes an exclusive queue with its connection. One that bears this replica's id
    /// tells its own last run, which the broker has yet to give up on, from another replica.
    async fn claim_namespace(&self, id: Uid) -> Result<(), BusError> {
        let namespace = &self.layout.namespace;
        if !self.lock(&format!("{namespace}.lock.{id}")).await? {
            return Err(BusError::Unavailable("RabbitMQ still holds this bridge's last connection".into()));
        }
        // The last run's two queues do not vanish in the same instant.
        for _ in 0..10 {
            if self.lock(&format!("{namespace}.lock")).await? {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        Err(second_replica(namespace, "Give all replicas the same --state postgres://…"))
    }

    async fn lock(&self, queue: &str) -> Result<bool, BusError> {
        let declare = |channel: Channel| async move {
            match channel.queue_declare(queue.into(), QueueDeclareOptions::exclusive(), FieldTable::default()).await {
                Err(error) if has_code(&error, RESOURCE_LOCKED) => Ok(false),
                other => other.map(|_| true),
            }
        };
        self.with_channel(declare).await
    }

    pub async fn declare_exchanges(&self) -> Result<(), BusError> {
        let Layout { pipelines, events, .. } = &self.layout;
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        let declare = |channel: Channel| async move {
            channel.exchange_declare(pipelines.clone(), ExchangeKind::Direct, durable, FieldTable::default()).await?;
            channel.exchange_declare(events.clone(), ExchangeKind::Topic, durable, FieldTable::default()).await
        };
        self.with_channel(declare).await
    }

    /// A consumer's queue as it is now, if it exists.
    pub async fn inspect(&self, consumer: &str) -> Result<Option<Queue>, BusError> {
        let queue = self.layout.queue(consumer)?;
        let inspect = |channel: Channel| async move {
            match channel.queue_declare(queue, QueueDeclareOptions::durable().passive(), FieldTable::default()).await {
                Err(error) if has_code(&error, NOT_FOUND) => Ok(None),
                other => other.map(Some),
            }
        };
        self.with_channel(inspect).await
    }

    /// Only for a queue that is missing: one that exists may have other arguments, which is an error.
    pub async fn create_queue(&self, consumer: &str) -> Result<(), BusError> {
        let (queue, arguments) = (self.layout.queue(consumer)?, self.layout.queue_arguments.clone());
        let create = |channel: Channel| async move {
            channel.queue_declare(queue, QueueDeclareOptions::durable(), arguments).await.map(drop)
        };
        self.with_channel(create).await
    }

    pub async fn bind(&self, consumer: &str) -> Result<(), BusError> {
        self.declare_exchanges().await?;
        let (queue, exchange) = (self.layout.queue(consumer)?, self.layout.pipelines.clone());
        let bind = |channel: Channel| async move {
            channel.queue_bind(queue, exchange, consumer.into(), Default::default(), FieldTable::default()).await
        };
        self.with_channel(bind).await
    }

    pub async fn delete_queue(&self, consumer: &str) -> Result<(), BusError> {
        let queue = self.layout.queue(consumer)?;
        self.with_channel(|channel| async move { channel.queue_delete(queue, Default::default()).await.map(drop) })
            .await
    }

    /// The broker closes a channel with each refusal, so callers take turns on one that is kept open.
    async fn with_channel<T, F>(&self, work: impl FnOnce(Channel) -> F) -> Result<T, BusError>
    where
        F: Future<Output = lapin::Result<T>>,
    {
        let mut kept = self.admin.lock().await;
        within(PATIENCE, "RabbitMQ", async {
            let channel = match kept.take().filter(|channel| channel.status().connected()) {
                Some(channel) => channel,
                None => self.reading.create_channel().await.map_err(failed)?,
            };
            let result = work(channel.clone()).await.map_err(failed)?;
            *kept = Some(channel);
            Ok(result)
        })
        .await
    }
}
