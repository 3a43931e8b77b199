//! The names and settings of what the bridge declares.

use hookspan_core::{BusError, Uid};
use lapin::types::{AMQPValue, FieldTable, ShortString};

use crate::Options;

#[derive(Clone)]
pub(super) struct Layout {
    pub namespace: String,
    /// Routes a copy to the consumer that its routing key names. The bridge's other queues are bound to it by
    /// their own names, which have a dot.
    pub pipelines: ShortString,
    /// Routes by source, for other programs.
    pub events: ShortString,
    /// An exchange and a queue: see [`super::dropped`].
    pub dropped: ShortString,
    /// See [`super::canary`].
    pub canary: ShortString,
    /// See [`super::overflow`].
    pub overflow: ShortString,
    max_bytes: u64,
    replicas: usize,
}

fn number(number: u64) -> AMQPValue {
    AMQPValue::LongLongInt(i64::try_from(number).unwrap_or(i64::MAX))
}

impl Layout {
    pub fn new(options: &Options) -> Self {
        let name = |rest: &str| format!("{}.{rest}", options.namespace).into();
        Self {
            namespace: options.namespace.clone(),
            pipelines: name("pipelines"),
            events: name("events"),
            dropped: name("dropped"),
            canary: name("dropped.canary"),
            overflow: name("dropped.overflow"),
            max_bytes: options.max_bytes,
            replicas: options.replicas,
        }
    }

    pub fn queue(&self, consumer: &str) -> Result<ShortString, BusError> {
        let name = format!("{}.{consumer}", self.pipelines);
        if name.len() > 255 {
            return Err(BusError::Refused(format!("the queue name {name} is longer than AMQP's 255 bytes")));
        }
        Ok(name.into())
    }

    pub fn consumer_of<'a>(&self, queue: &'a str) -> Option<&'a str> {
        queue.strip_prefix(self.pipelines.as_str())?.strip_prefix('.')
    }

    /// See [`super::presence`].
    pub fn marker(&self, link: Uid) -> String {
        format!("{}.link.{link}", self.namespace)
    }

    /// For a queue that keeps whatever it takes.
    pub fn lasting(&self) -> FieldTable {
        let mut arguments = FieldTable::default();
        arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        // A full queue would otherwise drop its oldest message.
        arguments.insert("x-overflow".into(), AMQPValue::LongString("reject-publish".into()));
        // With no limit, 3.x requeues at the back and 4.x drops a message after 20 deliveries. The
        // "unlimited" of 4.x, -1, makes 3.10 drop it after the first.
        arguments.insert("x-delivery-limit".into(), number(1_000_000_000));
        // A week. Brokers before 3.12 ignore it.
        arguments.insert("x-consumer-timeout".into(), number(7 * 86_400_000));
        if self.replicas > 1 {
            arguments.insert("x-quorum-initial-group-size".into(), number(self.replicas as u64));
        }
        arguments
    }

    pub fn of_no_length(&self) -> FieldTable {
        let mut arguments = self.lasting();
        arguments.insert("x-max-length".into(), number(0));
        arguments
    }

    pub fn of_consumer(&self) -> FieldTable {
        let mut arguments = self.lasting();
        arguments.insert("x-max-length-bytes".into(), number(self.max_bytes));
        arguments.insert("x-dead-letter-exchange".into(), AMQPValue::LongString(self.dropped.as_str().into()));
        arguments.insert("x-dead-letter-strategy".into(), AMQPValue::LongString("at-least-once".into()));
        arguments
    }
}
