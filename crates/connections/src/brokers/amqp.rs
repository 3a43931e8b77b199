//! Another program's RabbitMQ.

use hookspan_connect::amqp::{Node, failed, refusal};
use hookspan_core::{BusError, Failure};
use http::header::CONTENT_TYPE;
use lapin::options::BasicPublishOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Connection};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Publication, unconnected};

/// A channel carries one message at a time, so that a return or a refusal is known to be that message's.
const MOST_CHANNELS: usize = 32;

const PERSISTENT: u8 = 2;

/// A message's headers must fit in one frame, or the broker closes the connection.
const LARGEST_HEADERS: usize = 64 * 1024;

pub(crate) struct Amqp {
    nodes: Vec<Node>,
    publishing: tokio::sync::Mutex<Option<Connection>>,
    turns: Semaphore,
    spare: Mutex<Vec<Channel>>,
}

impl Amqp {
    pub fn new(nodes: Vec<Node>) -> Self {
        Self { nodes, publishing: Default::default(), turns: Semaphore::new(MOST_CHANNELS), spare: Mutex::default() }
    }

    /// A new connection, to the first node that takes one.
    pub async fn connect(&self) -> Result<Connection, Failure> {
        let mut last = BusError::Unavailable("the connection has no address".into());
        for node in &self.nodes {
            match node.connect("connection").await {
                Ok(connection) => return Ok(connection),
                Err(error) => last = error,
            }
        }
        Err(unconnected(last))
    }

    pub async fn publish(&self, exchange: &str, key: &str, message: &Publication) -> Result<(), Failure> {
        let (exchange_name, routing_key, properties) = (short(exchange)?, short(key)?, properties(message)?);
        let _turn = self.turns.acquire().await;
        let channel = self.channel().await?;
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let sent = channel.basic_publish(exchange_name, routing_key, mandatory, &message.body, properties);
        let confirm = sent.await.map_err(failure)?.await.map_err(failure)?;
        self.spare.lock().push(channel);
        match (confirm.is_ack(), confirm.take_message()) {
            (true, None) => Ok(()),
            (true, Some(_)) => {
                Err(Failure::retry(format!("no queue takes the routing key {key:?} from the exchange {exchange:?}")))
            }
            (false, _) => Err(Failure::retry("RabbitMQ did not take the message: a queue may be full")),
        }
    }

    async fn channel(&self) -> Result<Channel, Failure> {
        if let Some(spare) = std::iter::from_fn(|| self.spare.lock().pop()).find(|channel| channel.status().connected())
        {
            return Ok(spare);
        }
        let mut publishing = self.publishing.lock().await;
        let connection = match publishing.take().filter(|connection| connection.status().connected()) {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let channel = publishing.insert(connection).create_channel().await.map_err(failure)?;
        channel.confirm_select(Default::default()).await.map_err(failure).map(|()| channel)
    }
}

fn short(text: &str) -> Result<ShortString, Failure> {
    ShortString::try_new(text).map_err(|_| Failure::permanent(format!("this is longer than AMQP's 255 bytes: {text}")))
}

fn properties(message: &Publication) -> Result<BasicProperties, Failure> {
    if message.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>() > LARGEST_HEADERS {
        return Err(Failure::permanent("the message's headers pass the limit of 64KiB"));
    }
    let mut properties =
        BasicProperties::default().with_delivery_mode(PERSISTENT).with_message_id(short(&message.id.to_string())?);
    let mut table = FieldTable::default();
    for (name, value) in &message.headers {
        if name == CONTENT_TYPE {
            properties = properties.with_content_type(short(&String::from_utf8_lossy(value.as_bytes()))?);
        } else {
            table.insert(short(name.as_str())?, AMQPValue::LongString(value.as_bytes().into()));
        }
    }
    Ok(properties.with_headers(table))
}

fn failure(error: lapin::Error) -> Failure {
    let is_too_large = refusal(&error).is_some_and(|refusal| refusal.get_message().as_str().contains("max size"));
    match failed(error) {
        BusError::Refused(why) => Failure::credentials(why),
        error if is_too_large => Failure::permanent(error),
        error => Failure::retry(error),
    }
}
