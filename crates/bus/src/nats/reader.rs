//! Reading a consumer's events through a JetStream pull consumer, here called a durable.
//!
//! The stream holds exactly what is unacked, whether or not a durable exists. So each ordered
//! subscription deletes the durable before it and makes a new one: it begins with what the last
//! owner left, it needs no ack timeout, and the last owner's pulls and acks go nowhere. Shared
//! subscriptions use one durable together, and keep telling the server which messages they hold.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_nats::{Message, Request, StatusCode, Subject};
use bytes::Bytes;
use futures_util::StreamExt;
use hookspan_core::bus::WINDOW;
use hookspan_core::{BusError, Delivery, Uid};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::Instant;

use super::stream::{Stream, nanoseconds};
use crate::broker::note_redeclared;
use crate::feed::{Feed, Reader};

/// The most that a durable has unacked, over all replicas, unless the server or the account allows less.
const MOST_UNACKED: u64 = 32 * WINDOW as u64;

/// A dead replica's share goes to the others after this long.
const SHARED_ACK_WAIT: Duration = Duration::from_secs(10);
const ORDERED_ACK_WAIT: Duration = Duration::from_secs(10 * 365 * 86_400);

const PULL_BYTES: usize = 4 << 20;
const PULL_LIFETIME: Duration = Duration::from_secs(2);

/// The server ends every pull with a status. After this many seconds with none, the pull is lost.
const SILENT_SECONDS: u32 = 6;

pub(super) struct Puller {
    stream: Arc<Stream>,
    durable: String,
    shared: bool,
    /// The most messages to ask for at a time.
    batch: usize,
    /// The last message that an earlier durable can have delivered.
    inherited: u64,
    /// How often the client had connected when this began.
    connects: u64,
    last_ack: Mutex<Option<Subject>>,
}

/// A request for messages that the server has not finished with.
struct Pull {
    asked: usize,
    left: usize,
    silent_seconds: u32,
}

impl Puller {
    pub async fn attach(stream: Arc<Stream>, consumer: &str, shared: bool, was_read: bool) -> Result<Self, BusError> {
        let connects = stream.jetstream.client.statistics().connects.load(Ordering::Relaxed);
        let info = stream.ensure().await?;
        let before = stream.durables(consumer).await?;
        let (settings, durable) = match before.iter().find(|durable| shared && durable.contains("~shared-")) {
            Some(durable) => (stream.settings_of(durable).await?, durable.clone()),
            None => {
                for durable in &before {
                    // During a rolling update the two kinds would otherwise keep deleting each other.
                    if shared && is_read(&stream, durable).await {
                        return Err(BusError::Unavailable(format!("another replica still reads {consumer} in order")));
                    }
                    stream.delete_durable(durable).await?;
                }
                let durable = match shared {
                    // Replicas agree on this name, and acks for an earlier stream's messages miss it.
                    true => format!("{consumer}~shared-{:.8}", Uid::of(&[&info["created"].to_string()]).to_string()),
                    false => format!("{consumer}~{:.16}", Uid::random().to_string()),
                };
                let config = json!({
                    "durable_name": durable,
                    "filter_subject": stream.subject(consumer),
                    "deliver_policy": "all",
                    "ack_policy": "explicit",
                    "ack_wait": nanoseconds(if shared { SHARED_ACK_WAIT } else { ORDERED_ACK_WAIT }),
                    "max_ack_pending": MOST_UNACKED,
                });
                let settings = stream.create_durable(&durable, config).await?;
                if before.is_empty() && was_read {
                    note_redeclared("consumer", consumer);
                }
                (settings, durable)
            }
        };
        // A replica that is slow should not sit on much that others could run.
        let wanted = if shared { 64 } else { 256 };
        let batch =
            settings["max_batch"].as_u64().filter(|&most| most > 0).map_or(wanted, |most| wanted.min(most as usize));
        let inherited = stream.ensure().await?["state"]["last_seq"].as_u64().unwrap_or(u64::MAX);
        Ok(Self { stream, durable, shared, batch, inherited, connects, last_ack: Mutex::default() })
    }

    async fn receive(&self, feed: &Feed<Subject>) -> Result<Infallible, BusError> {
        let client = &self.stream.jetstream.client;
        let inbox = if self.shared { client.new_inbox() } else { inbox_of(&self.stream, &self.durable) };
        let mut messages = client.subscribe(inbox.clone()).await.map_err(lost)?;
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let (batch, next) = (self.batch, format!("CONSUMER.MSG.NEXT.{}.{}", self.stream.name, self.durable));
        let (mut pull, mut is_oversize, mut delivered) = (None::<Pull>, false, 0);
        loop {
            if pull.is_none() && feed.is_below(batch, PULL_BYTES) {
                let (asked, bytes) = if is_oversize { (1, 0) } else { (batch, PULL_BYTES) };
                let request = json!({"batch": asked, "max_bytes": bytes, "expires": nanoseconds(PULL_LIFETIME)});
                let subject = self.stream.jetstream.api(&next);
                client.publish_with_reply(subject, inbox.clone(), request.to_string().into()).await.map_err(lost)?;
                (pull, is_oversize) = (Some(Pull { asked, left: asked, silent_seconds: 0 }), false);
            }
            let message = tokio::select! {
                biased;
                message = messages.next() => message.ok_or_else(|| lost("the connection is closed"))?,
                () = feed.drained(), if pull.is_none() => continue,
                _ = seconds.tick() => {
                    self.require_same_connection()?;
                    if let Some(pull) = &mut pull {
                        pull.silent_seconds += 1;
                        if pull.silent_seconds > SILENT_SECONDS {
                            return Err(lost("its consumer does not answer"));
                        }
                    }
                    continue;
                }
            };
            if message.status.is_some() {
                // Newer servers also mark a pull that they have filled, which is counted out already.
                if message.description.as_deref() != Some("Batch Completed") {
                    is_oversize = end_of_pull(&message, pull.take())?;
                }
            } else if *message.subject == *inbox {
                // This is `is_read` asking.
                if let Some(reply) = message.reply {
                    self.send(reply, b"").await?;
                }
            } else {
                delivered += 1;
                self.take(message, delivered, feed)?;
                pull = pull.filter(|pull| pull.left > 1).map(|pull| Pull {
                    left: pull.left - 1,
                    silent_seconds: 0,
                    ..pull
                });
            }
        }
    }

    /// Puts this subscription's `nth` message in the feed.
    fn take(&self, message: Message, nth: u64, feed: &Feed<Subject>) -> Result<(), BusError> {
        let numbered = message.reply.and_then(|reply| Some((numbers(&reply)?, reply)));
        let Some(([deliveries, tag, place], reply)) = numbered else {
            return Err(lost("a message has no ack subject"));
        };
        if !self.shared && (place != nth || deliveries > 1) {
            return Err(lost("a message went missing or came twice"));
        }
        // Whatever an earlier durable left unacked is at the front of this one.
        let redelivered = deliveries > 1 || (tag <= self.inherited && place <= MOST_UNACKED);
        feed.push(Delivery { event: feed.echoes.decode(message.payload)?, tag, redelivered }, reply, true);
        Ok(())
    }

    async fn keep_alive(&self, feed: &Feed<Subject>) {
        if !self.shared {
            return;
        }
        loop {
            let began = Instant::now();
            tokio::time::sleep(SHARED_ACK_WAIT / 4).await;
            for reply in feed.unacked() {
                let _ = self.send(reply, b"+WPI").await;
            }
            if began.elapsed() > SHARED_ACK_WAIT {
                feed.fail(lost("this process was held up for longer than the ack wait"));
            }
        }
    }

    async fn send(&self, subject: Subject, body: &'static [u8]) -> Result<(), BusError> {
        self.stream.jetstream.client.publish(subject, Bytes::from_static(body)).await.map_err(lost)
    }

    fn require_same_connection(&self) -> Result<(), BusError> {
        self.stream.jetstream.require_connection()?;
        let connects = self.stream.jetstream.client.statistics().connects.load(Ordering::Relaxed);
        if connects == self.connects { Ok(()) } else { Err(lost("the connection was cut")) }
    }
}

impl Reader<Subject> for Puller {
    async fn run(&self, feed: &Feed<Subject>) {
        let receive = async {
            let Err(error) = self.receive(feed).await;
            feed.fail(error);
        };
        tokio::join!(receive, self.keep_alive(feed));
    }

    async fn ack(&self, acks: Vec<(u64, Subject)>, _floor: u64) -> Result<(), BusError> {
        *self.last_ack.lock() = acks.last().map(|(_, reply)| reply.clone());
        for (_, reply) in acks {
            // An empty body is an ack.
            self.send(reply, b"").await?;
        }
        Ok(())
    }

    async fn confirm(&self) -> Result<(), BusError> {
        self.require_same_connection()?;
        // The server takes a durable's acks in order, so the answer to the last covers them all.
        let Some(last) = self.last_ack.lock().take() else { return Ok(()) };
        self.stream.jetstream.client.send_request(last, Request::new().timeout(None)).await.map_err(lost)?;
        self.require_same_connection()
    }

    async fn release(&self, unacked: Vec<Subject>) {
        if self.shared && self.require_same_connection().is_ok() {
            for reply in unacked {
                let _ = self.send(reply, b"-NAK").await;
            }
        }
    }
}

/// Where an ordered subscription gets its messages.
pub(super) fn inbox_of(stream: &Stream, durable: &str) -> String {
    format!("{}.readers.{durable}", stream.namespace)
}

/// Whether a live process reads an ordered durable.
async fn is_read(stream: &Stream, durable: &str) -> bool {
    stream.jetstream.client.request(inbox_of(stream, durable), Bytes::new()).await.is_ok()
}

/// Reads the status that ends a pull, and says whether the next message is too large for any.
fn end_of_pull(message: &Message, pull: Option<Pull>) -> Result<bool, BusError> {
    let description = message.description.as_deref().unwrap_or("its consumer is gone");
    let is_out_of_bytes = description.contains("MaxBytes");
    if message.status != Some(StatusCode::TIMEOUT) && !is_out_of_bytes {
        return Err(lost(description));
    }
    let Some(pull) = pull else { return Ok(false) };
    let unsent =
        message.headers.as_ref().and_then(|headers| headers.get("Nats-Pending-Messages")?.as_str().parse().ok());
    if unsent.is_some_and(|unsent: usize| unsent < pull.left) {
        return Err(lost("a message went missing"));
    }
    Ok(is_out_of_bytes && pull.left == pull.asked)
}

/// From an ack subject: how often the message was delivered, its place in the stream, and its
/// place among the durable's deliveries.
fn numbers(reply: &str) -> Option<[u64; 3]> {
    // The longer form has a domain and an account before the stream's name.
    let mut tokens = reply.split('.').skip(if reply.split('.').count() == 9 { 4 } else { 6 });
    let mut next = || tokens.next()?.parse().ok();
    Some([next()?, next()?, next()?])
}

fn lost(why: impl std::fmt::Display) -> BusError {
    BusError::Unavailable(format!("the subscription to NATS has ended: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_ack_subject_are_read() {
        for reply in
            ["$JS.ACK.s.c.2.70.9.1700.0", "$JS.ACK._.hash.s.c.2.70.9.1700.0", "$JS.ACK.d.hash.s.c.2.70.9.1700.0.x"]
        {
            assert_eq!(numbers(reply), Some([2, 70, 9]), "{reply}");
        }
        assert_eq!(numbers("_INBOX.x"), None);
    }
}
