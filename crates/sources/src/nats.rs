//! The `nats.consume` source.

use std::sync::Arc;
use std::time::Duration;

use async_nats::Subscriber;
use async_trait::async_trait;
use futures_util::stream::ReadyChunks;
use futures_util::{FutureExt, StreamExt};
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connect::nats::{JetStream, check_subject};
use hookspan_connections::Connection;
use hookspan_core::{Attributes, Millis, Uid};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use crate::Context;
use crate::feed::message::{self, Message};
use crate::feed::{Feed, Item, Outlet, Setback, Settings};
use crate::health::Reason;
use crate::overrides::Overrides;
use crate::poll::First;

const BATCH: usize = 256;
const BATCH_BYTES: usize = 16 << 20;

/// How long one request for messages lasts, and how much longer its end may take to be heard.
const PULL: Duration = Duration::from_secs(1);
const LATE: Duration = Duration::from_secs(5);

/// About as long as a dead replica keeps its lease.
const ACK_WAIT: Duration = Duration::from_secs(10);

const CONSUMER_NOT_FOUND: u32 = 10014;

/// Reads another program's NATS subject. A message's subject is the event's `type` and `subject`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NatsConsume {
    /// A connection of type `nats`.
    connection: At<String>,
    /// The subject to read, with `*` and `>` as wildcards. With a `stream`, the default is all of its subjects.
    subject: Option<At<String>>,
    /// The JetStream stream that holds the messages. Without one, what is sent while the bridge is away is lost.
    stream: Option<At<String>>,
    /// The name of the stream's pull consumer, which is made if it is missing. The default is `hookspan-SOURCE`.
    durable: Option<At<String>>,
    /// What becomes of the messages that the stream holds when the consumer is made. The default is `emit`.
    first: Option<At<First>>,
    /// Whether a message that is not JSON becomes text, in place of a dead letter.
    #[serde(default)]
    text: bool,
    #[serde(default)]
    event: Overrides,
}

struct Consume {
    connection: Arc<Connection>,
    /// Empty for all of a stream.
    subject: String,
    durable: Option<Durable>,
    takes_text: bool,
}

struct Durable {
    stream: String,
    name: String,
    first: First,
}

impl Settings for NatsConsume {
    const TYPE: &'static str = "nats.consume";

    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)> {
        if let Some(subject) = self.subject.as_ref().filter(|subject| !subject.is_placeholder())
            && let Err(problem) = check_subject(subject.trim(), true)
        {
            d.error(&subject.position, problem);
        }
        for name in [&self.stream, &self.durable].into_iter().flatten().filter(|name| !name.is_placeholder()) {
            if name.contains(['.', '/', '\\']) || check_subject(name.trim(), false).is_err() {
                d.error(&name.position, "the name of a stream or a consumer is one word, with no dot, slash, * or >");
            }
        }
        if self.stream.is_none() {
            if self.subject.is_none() {
                d.error(node.position(), "this source needs a \"subject\", a \"stream\" or both");
            }
            for (name, value) in ["durable", "first"].into_iter().filter_map(|name| Some((name, node.given(name)?))) {
                d.error(value.position(), format!("\"{name}\" has no effect without \"stream\""));
            }
        }
        let trimmed = |text: At<String>| text.trim().to_owned();
        let durable = self.stream.map(|stream| Durable {
            stream: trimmed(stream),
            name: self.durable.map_or_else(|| format!("hookspan-{}", context.name), trimmed),
            first: self.first.map_or(First::Emit, |first| first.value),
        });
        let connection = context.connections.resolve(&self.connection, &["nats"], d)?;
        let subject = self.subject.map(trimmed).unwrap_or_default();
        Some((Consume { connection, subject, durable, takes_text: self.text }, self.event))
    }
}

#[async_trait]
impl Feed for Consume {
    fn usual_type(&self) -> &str {
        &self.subject
    }

    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        let nats = self.connection.nats().await?;
        match &self.durable {
            Some(durable) if !outlet.options.dry_run => self.pull(durable, &nats, outlet).await,
            // A dry run overhears what goes into the stream, and leaves the consumer to the real bridge.
            Some(_) if self.subject.is_empty() => outlet.sit_out("a dry run needs a \"subject\" to listen to").await,
            _ => self.listen(&nats, outlet).await,
        }
    }
}

fn lost(cause: impl std::fmt::Display) -> Setback {
    Setback::new(Reason::Connection, cause)
}

async fn subscribe(nats: &JetStream, subject: String) -> Result<ReadyChunks<Subscriber>, Setback> {
    nats.require_connection().map_err(lost)?;
    Ok(nats.client.subscribe(subject).await.map_err(lost)?.ready_chunks(BATCH))
}

impl Consume {
    async fn listen(&self, nats: &JetStream, outlet: &Outlet<'_>) -> Result<(), Setback> {
        let denials = nats.denials();
        let mut messages = subscribe(nats, self.subject.clone()).await?;
        let items = |batch: Vec<_>| batch.iter().map(|message| self.item(message, None, outlet)).collect();
        nats.client.flush().await.map_err(lost)?;
        outlet.show_up();
        while let Some(waited) = outlet.idle(timeout(PULL, messages.next())).await {
            match waited {
                Ok(batch) => outlet.deliver(items(batch.ok_or_else(|| lost("NATS has ended the subscription"))?)).await,
                Err(_) => {
                    nats.require_connection().map_err(lost)?;
                    if let Some(denial) = nats.denied_since(denials).filter(|denial| denial.contains("Subscription")) {
                        return Err(Setback::new(Reason::Credentials, denial));
                    }
                }
            }
        }
        while let Some(batch) = messages.next().now_or_never().flatten() {
            outlet.deliver(items(batch)).await;
        }
        Ok(())
    }

    async fn pull(&self, durable: &Durable, nats: &JetStream, outlet: &Outlet<'_>) -> Result<(), Setback> {
        let info = durable.ensure(&self.subject, nats).await?;
        // What an earlier reader left unacked comes again after the ack wait. Nothing newer may pass it.
        let ack_wait = Duration::from_nanos(info["config"]["ack_wait"].as_u64().unwrap_or_default());
        if info["num_ack_pending"] != 0 && outlet.idle(sleep(ack_wait.min(3 * ACK_WAIT))).await.is_none() {
            return Ok(());
        }
        let inbox = nats.client.new_inbox();
        let mut messages = subscribe(nats, inbox.clone()).await?;
        let most_bytes = BATCH_BYTES.max(2 * nats.client.max_payload());
        let request = json!({"batch": BATCH, "max_bytes": most_bytes, "expires": PULL.as_nanos() as u64}).to_string();
        let next = nats.api(format_args!("CONSUMER.MSG.NEXT.{}.{}", durable.stream, durable.name));
        outlet.show_up();
        // A request is read to its end, so that a stop leaves nothing unacked.
        while !outlet.is_closing() {
            nats.client.publish_with_reply(next.clone(), inbox.clone(), request.clone().into()).await.map_err(lost)?;
            let mut due = BATCH;
            while due > 0 {
                let batch = timeout(PULL + LATE, messages.next()).await.ok().flatten();
                let (ends, batch): (Vec<_>, Vec<_>) = batch
                    .ok_or_else(|| lost("JetStream does not answer"))?
                    .into_iter()
                    .partition(|one| one.status.is_some());
                let items = batch.iter().map(|message| self.item(message, Some(&durable.stream), outlet));
                outlet.deliver(items.collect()).await;
                for ack in batch.iter().filter_map(|message| message.reply.clone()) {
                    nats.client.publish(ack, "+ACK".into()).await.map_err(lost)?;
                }
                due = if ends.is_empty() { due.saturating_sub(batch.len()) } else { 0 };
                ends.iter().try_for_each(check_end)?;
            }
        }
        nats.client.flush().await.map_err(lost)
    }

    fn item(&self, message: &async_nats::Message, stream: Option<&str>, outlet: &Outlet) -> Item {
        let subject = message.subject.to_string();
        let mut attributes =
            Attributes { id: Uid::random().to_string(), kind: subject.clone(), subject, ..Attributes::default() };
        let mut origin = String::new();
        if let Some((stream, (sequence, nanos))) = stream.zip(message.reply.as_deref().and_then(place_in_stream)) {
            (attributes.id, attributes.time) = (format!("{stream}-{sequence}"), Millis(nanos / 1_000_000).to_string());
            // A stream that is made again counts from 1 again.
            origin = nanos.to_string();
        }
        let named = message.headers.iter().flat_map(|headers| headers.iter());
        let headers = message::headers(
            named.flat_map(|(name, values)| values.iter().map(move |value| (name.as_ref(), value.to_string()))),
        );
        Message { attributes, origin, headers, body: &message.payload }.into_item(outlet, self.takes_text)
    }
}

/// A request ends with 408 when its time is up, and with 409 when its bytes are.
fn check_end(end: &async_nats::Message) -> Result<(), Setback> {
    let (status, said) = (end.status.map_or(0, u16::from), end.description.as_deref().unwrap_or("no such consumer"));
    let is_usual = matches!(status, 404 | 408) || said.contains("Exceeds MaxBytes") || said.contains("Batch Completed");
    if is_usual { Ok(()) } else { Err(lost(format_args!("JetStream ends the reading: {said}"))) }
}

/// A message's sequence and time, from `$JS.ACK.[DOMAIN.ACCOUNT.]STREAM.CONSUMER.COUNT.SEQUENCE.OWN.TIME.…`.
fn place_in_stream(ack: &str) -> Option<(u64, u64)> {
    let tokens: Vec<_> = ack.split('.').collect();
    let numbers = tokens.get(if tokens.len() == 9 { 5.. } else { 7.. })?;
    numbers.first()?.parse().ok().zip(numbers.get(2)?.parse().ok())
}

impl Durable {
    /// Gives what JetStream knows of the consumer, once it is there and reads `subject`.
    async fn ensure(&self, subject: &str, nats: &JetStream) -> Result<Value, Setback> {
        let Self { stream, name, first } = self;
        let refused =
            |why: &str| Setback::new(Reason::Query, format_args!("the consumer {name} of the stream {stream}: {why}"));
        let mut config = match nats
            .request(format!("CONSUMER.INFO.{stream}.{name}"), &Value::Null)
            .await
            .map_err(lost)?
        {
            Ok(info) if info["config"]["ack_policy"] == "none" || !info["config"]["deliver_subject"].is_null() => {
                return Err(refused("it is not a pull consumer with acks"));
            }
            Ok(info) if info["config"]["filter_subject"].as_str().unwrap_or_default() == subject => return Ok(info),
            // It accepts the change, and then delivers nothing.
            Ok(_) if !nats.client.is_server_compatible(2, 10, 0) => {
                return Err(refused("it has another subject, which needs NATS 2.10 to change: name a new \"durable\""));
            }
            Ok(mut info) => info["config"].take(),
            Err(error) if error.err_code == CONSUMER_NOT_FOUND => {
                let policy = if *first == First::Skip { "new" } else { "all" };
                json!({"durable_name": name, "ack_policy": "explicit", "deliver_policy": policy, "ack_wait": ACK_WAIT.as_nanos() as u64})
            }
            Err(error) => return Err(refused(&error.description)),
        };
        config["filter_subject"] = subject.into();
        let body = json!({"stream_name": stream, "config": config});
        let made = nats.request(format!("CONSUMER.DURABLE.CREATE.{stream}.{name}"), &body).await.map_err(lost)?;
        made.map_err(|error| refused(&error.description))
    }
}
