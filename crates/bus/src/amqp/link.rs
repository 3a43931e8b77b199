//! A working pair of connections, and the exchanges and queues that are declared through it.

use std::time::Duration;

use hookspan_connect::amqp::{NOT_FOUND, Node, RESOURCE_LOCKED, failed, has_code};
use hookspan_core::{BusError, Uid};
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Connection, ExchangeKind, Queue};
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use super::layout::Layout;
use super::publisher::PERSISTENT;
use crate::broker::within;

pub(super) const PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Link {
    /// Names its marker.
    pub id: Uid,
    /// A broker that is short of memory or disk stops reading from connections that publish. Acks
    /// must get through then, so they have their own.
    pub publishing: Connection,
    pub reading: Connection,
    pub layout: Layout,
    /// lapin stops its heartbeat once a connection is closing, so a mute node would leave its readers waiting.
    pub closed: CancellationToken,
    admin: Mutex<Option<Channel>>,
}

impl Link {
    pub async fn open(node: &Node, layout: &Layout) -> Result<Self, BusError> {
        let (reading, publishing) = (node.connect("reading").await?, node.connect("publishing").await?);
        let link = Self {
            id: Uid::random(),
            publishing,
            reading,
            layout: layout.clone(),
            closed: CancellationToken::new(),
            admin: Mutex::default(),
        };
        link.declare_exchanges().await?;
        link.mark(&layout.marker(link.id)).await?;
        Ok(link)
    }

    pub fn is_connected(&self) -> bool {
        self.publishing.status().connected() && self.reading.status().connected()
    }

    pub async fn close(&self) {
        self.closed.cancel();
        let close = |connection| Connection::close(connection, 200, "closing".into());
        let both = async { tokio::join!(close(&self.reading), close(&self.publishing)) };
        let _ = tokio::time::timeout(Duration::from_secs(2), both).await;
    }

    /// Makes a queue that lasts as long as this link, and can be [probed](super::presence::probe). It is
    /// false if another connection has it.
    pub async fn mark(&self, queue: &str) -> Result<bool, BusError> {
        let declare = |channel: Channel| async move {
            match channel.queue_declare(queue.into(), QueueDeclareOptions::exclusive(), FieldTable::default()).await {
                Err(error) if has_code(&error, RESOURCE_LOCKED) => Ok(false),
                other => other.map(|_| true),
            }
        };
        let is_own = self.with_channel(declare).await?;
        if is_own {
            self.bind_to(&self.layout.pipelines, queue.into(), queue).await?;
        }
        Ok(is_own)
    }

    pub async fn declare_exchanges(&self) -> Result<(), BusError> {
        self.declare_exchange(&self.layout.pipelines, ExchangeKind::Direct).await?;
        self.declare_exchange(&self.layout.events, ExchangeKind::Topic).await
    }

    pub async fn declare_dropped(&self) -> Result<(), BusError> {
        let name = &self.layout.dropped;
        self.declare_exchange(name, ExchangeKind::Fanout).await?;
        self.declare(name, self.layout.lasting()).await?;
        self.bind_to(name, name.clone(), "").await
    }

    /// Says whether it was there already.
    pub async fn declare_canary(&self) -> Result<bool, BusError> {
        self.declare_by_name(&self.layout.canary, self.layout.lasting()).await
    }

    pub async fn declare_overflow(&self) -> Result<(), BusError> {
        self.declare_by_name(&self.layout.overflow, self.layout.of_no_length()).await.map(drop)
    }

    /// Puts an empty message in a queue that is bound by its own name, and says whether the queue took it.
    pub async fn leave_in(&self, queue: &ShortString) -> lapin::Result<bool> {
        let (channel, exchange) = (self.publishing.create_channel().await?, self.layout.pipelines.clone());
        channel.confirm_select(Default::default()).await?;
        let lasting = BasicProperties::default().with_delivery_mode(PERSISTENT);
        Ok(channel.basic_publish(exchange, queue.clone(), Default::default(), &[], lasting).await?.await?.is_ack())
    }

    /// A consumer's queue as it is now, if it exists.
    pub async fn inspect(&self, consumer: &str) -> Result<Option<Queue>, BusError> {
        self.find(self.layout.queue(consumer)?).await
    }

    /// Only for a queue that is missing: one that exists may have other arguments, which is an error.
    pub async fn create_queue(&self, consumer: &str) -> Result<(), BusError> {
        self.declare_dropped().await?;
        self.create(self.layout.queue(consumer)?, self.layout.of_consumer()).await
    }

    pub async fn bind(&self, consumer: &str) -> Result<(), BusError> {
        self.declare_exchanges().await?;
        self.bind_to(&self.layout.pipelines, self.layout.queue(consumer)?, consumer).await
    }

    pub async fn delete_queue(&self, consumer: &str) -> Result<(), BusError> {
        let queue = self.layout.queue(consumer)?;
        self.with_channel(|channel| async move { channel.queue_delete(queue, Default::default()).await.map(drop) })
            .await
    }

    async fn declare_exchange(&self, name: &ShortString, kind: ExchangeKind) -> Result<(), BusError> {
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        let declare = |channel: Channel| async move {
            channel.exchange_declare(name.clone(), kind, durable, FieldTable::default()).await
        };
        self.with_channel(declare).await
    }

    async fn declare_by_name(&self, queue: &ShortString, arguments: FieldTable) -> Result<bool, BusError> {
        let was_there = self.declare(queue, arguments).await?;
        self.bind_to(&self.layout.pipelines, queue.clone(), queue.as_str()).await.map(|()| was_there)
    }

    /// Says whether it was there already.
    async fn declare(&self, queue: &ShortString, arguments: FieldTable) -> Result<bool, BusError> {
        let was_there = self.find(queue.clone()).await?.is_some();
        if !was_there {
            self.create(queue.clone(), arguments).await?;
        }
        Ok(was_there)
    }

    pub async fn find(&self, queue: ShortString) -> Result<Option<Queue>, BusError> {
        let find = |channel: Channel| async move {
            match channel.queue_declare(queue, QueueDeclareOptions::durable().passive(), FieldTable::default()).await {
                Err(error) if has_code(&error, NOT_FOUND) => Ok(None),
                other => other.map(Some),
            }
        };
        self.with_channel(find).await
    }

    async fn create(&self, queue: ShortString, arguments: FieldTable) -> Result<(), BusError> {
        let create = |channel: Channel| async move {
            channel.queue_declare(queue, QueueDeclareOptions::durable(), arguments).await.map(drop)
        };
        self.with_channel(create).await
    }

    async fn bind_to(&self, exchange: &ShortString, queue: ShortString, key: &str) -> Result<(), BusError> {
        let bind = |channel: Channel| async move {
            channel.queue_bind(queue, exchange.clone(), key.into(), Default::default(), FieldTable::default()).await
        };
        self.with_channel(bind).await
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
