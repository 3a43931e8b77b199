//! Writing to another program's broker.

pub(crate) mod amqp;
pub(crate) mod nats;

use std::time::Duration;

use bytes::Bytes;
use hookspan_core::{BusError, Cause, Failure, Uid};
use http::HeaderMap;

/// One message for [`crate::Connection::publish`].
#[derive(Clone)]
#[non_exhaustive]
pub struct Publication {
    pub target: Target,
    /// By which a reader can tell a retry from a new message.
    pub id: Uid,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Publication {
    pub fn new(target: Target, id: Uid, headers: HeaderMap, body: impl Into<Bytes>) -> Self {
        Self { target, id, headers, body: body.into() }
    }
}

#[derive(Clone)]
#[non_exhaustive]
pub enum Target {
    /// With whether a stream stores it, if that is known.
    Subject(String, Option<bool>),
    /// An exchange, and a routing key.
    Exchange(String, String),
}

impl Target {
    /// How it shows in a trace, a dry run and a test.
    pub(crate) fn path(&self) -> String {
        match self {
            Self::Subject(subject, _) => format!("/{subject}"),
            Self::Exchange(exchange, key) if exchange.is_empty() => format!("/{key}"),
            Self::Exchange(exchange, key) => format!("/{exchange}/{key}"),
        }
    }
}

pub(crate) struct Broker {
    pub link: Link,
    pub timeout: Duration,
}

pub(crate) enum Link {
    Nats(nats::Nats),
    Amqp(amqp::Amqp),
}

impl Broker {
    pub async fn publish(&self, message: &Publication) -> Result<(), Failure> {
        let publishing = async {
            match (&self.link, &message.target) {
                (Link::Nats(nats), Target::Subject(subject, is_stored)) => {
                    nats.publish(subject, *is_stored, message).await
                }
                (Link::Amqp(amqp), Target::Exchange(exchange, key)) => amqp.publish(exchange, key, message).await,
                _ => Err(Failure::permanent("this message is for another type of broker")),
            }
        };
        let late =
            |_| Err(Failure::retry(format!("the broker did not confirm within the `timeout` of {:?}", self.timeout)));
        tokio::time::timeout(self.timeout, publishing).await.unwrap_or_else(late)
    }
}

/// Why there is no connection to a broker. Either way, other events would fare no better.
fn unconnected(error: BusError) -> Failure {
    match error {
        BusError::Refused(why) => Failure::credentials(why),
        error => Failure::Unreachable(Cause::new(error)),
    }
}
