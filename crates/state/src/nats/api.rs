//! The JetStream calls on the stream behind one bucket.
//!
//! The client library's own KV calls do not fit: its deletes leave markers, its reads may come from
//! a follower, and it cannot count.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::{HeaderMap, Request, RequestErrorKind};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hookspan_connect::nats::{ApiError, JetStream};
use hookspan_core::{Millis, StoreError};
use hookspan_recovery::SteadyClock;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

const PATIENCE: Duration = Duration::from_millis(2500);

const FULL: &str = "NATS has reached its storage limit";

const ACCOUNT_IS_FULL: u32 = 10002;
const SERVER_IS_FULL: u32 = 10023;
const NO_MESSAGE: u32 = 10037;
const NO_SEQUENCE: u32 = 10043;
pub const NO_STREAM: u32 = 10059;
const WRONG_LAST_SEQUENCE: u32 = 10071;
const RIVAL_IN_FLIGHT: u32 = 10164;

#[derive(Clone)]
pub struct Stream {
    pub jetstream: JetStream,
    pub bucket: String,
    pub replicas: usize,
    /// Where a stream must have a size, it gets one part in this many of the account's storage.
    pub share: u64,
    /// How long a listing of subjects may take.
    pub listing_patience: Duration,
    /// The server's time.
    pub clock: Arc<Mutex<SteadyClock>>,
}

pub struct Message {
    pub sequence: u64,
    pub time: Option<Millis>,
    pub headers: HeaderMap,
    pub data: Bytes,
}

/// The fields of every reply that is used here.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    error: Option<ApiError>,
    seq: u64,
    message: Option<Stored>,
    state: Subjects,
    cluster: Option<Cluster>,
    total: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Stored {
    seq: u64,
    time: String,
    hdrs: String,
    data: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Subjects {
    subjects: BTreeMap<String, IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Cluster {
    leader: String,
}

impl Stream {
    pub fn name(&self) -> String {
        format!("KV_{}", self.bucket)
    }

    /// Gives the message's sequence. With `after`, the subject's last sequence must be that, or 0 for none.
    pub async fn publish(
        &self,
        subject: String,
        mut headers: HeaderMap,
        data: Bytes,
        after: Option<u64>,
    ) -> Result<u64, StoreError> {
        if let Some(after) = after {
            headers.insert("Nats-Expected-Last-Subject-Sequence", after.to_string());
        }
        let reply = self
            .call(self.jetstream.towards_bucket(subject), (!headers.is_empty()).then_some(headers), data, PATIENCE)
            .await?;
        if reply.fails_with(WRONG_LAST_SEQUENCE) || reply.fails_with(RIVAL_IN_FLIGHT) {
            return Err(StoreError::Conflict);
        }
        let is_at_own_limit = reply.error.as_ref().is_some_and(|error| error.description.contains("maximum bytes"));
        if is_at_own_limit || reply.fails_with(ACCOUNT_IS_FULL) || reply.fails_with(SERVER_IS_FULL) {
            return Err(self.full());
        }
        Ok(self.succeeded(reply)?.seq)
    }

    /// The message that `query` names, as the stream's leader has it.
    pub async fn message(&self, query: Value) -> Result<Option<Message>, StoreError> {
        let reply = self.call(self.api("MSG.GET"), None, query.to_string().into(), PATIENCE).await?;
        if reply.fails_with(NO_MESSAGE) {
            return Ok(None);
        }
        let stored = self.succeeded(reply)?.message.ok_or_else(|| self.unavailable("a reply holds no message"))?;
        let decode = |text| BASE64_STANDARD.decode(text).map_err(|error| self.unavailable(error));
        let mut headers = HeaderMap::new();
        for line in String::from_utf8_lossy(&decode(stored.hdrs)?).lines() {
            if let Some((name, value)) = line.split_once(':')
                && let (Ok(name), Ok(value)) =
                    (name.parse::<async_nats::HeaderName>(), value.trim().parse::<async_nats::HeaderValue>())
            {
                headers.insert(name, value);
            }
        }
        Ok(Some(Message {
            sequence: stored.seq,
            time: Millis::parse(&stored.time),
            headers,
            data: decode(stored.data)?.into(),
        }))
    }

    /// Removes one message. False if it was gone already.
    pub async fn remove(&self, sequence: u64) -> Result<bool, StoreError> {
        let body = json!({"seq": sequence, "no_erase": true}).to_string();
        let reply = self.call(self.api("MSG.DELETE"), None, body.into(), PATIENCE).await?;
        // One code stands for every failed delete, so only the text tells this one apart.
        let gone =
            |error: &ApiError| ["no message found", "store EOF"].iter().any(|text| error.description.contains(text));
        if reply.fails_with(NO_SEQUENCE) || reply.error.as_ref().is_some_and(gone) {
            return Ok(false);
        }
        self.succeeded(reply).map(|_| true)
    }

    /// One sorted page of the subjects that match `filter`, and how many match in all.
    pub async fn subjects(&self, filter: &str, offset: usize) -> Result<(Vec<String>, u64), StoreError> {
        let body = json!({"subjects_filter": filter, "offset": offset}).to_string();
        let reply = self.succeeded(self.call(self.api("INFO"), None, body.into(), self.listing_patience).await?)?;
        // With no leader a follower answers, and it may be behind.
        if reply.cluster.is_some_and(|cluster| cluster.leader.is_empty()) {
            return Err(self.unavailable("it has no leader"));
        }
        Ok((reply.state.subjects.into_keys().collect(), reply.total))
    }

    pub fn now(&self) -> Millis {
        self.clock.lock().now()
    }

    pub fn full(&self) -> StoreError {
        self.unavailable(FULL)
    }

    pub fn unavailable(&self, why: impl std::fmt::Display) -> StoreError {
        StoreError::Unavailable(format!("NATS bucket {}: {why}", self.bucket))
    }

    fn api(&self, call: &str) -> String {
        self.jetstream.api(format_args!("STREAM.{call}.{}", self.name()))
    }

    fn succeeded(&self, reply: Reply) -> Result<Reply, StoreError> {
        match reply.error {
            Some(error) => Err(self.unavailable(error.description)),
            None => Ok(reply),
        }
    }

    /// A request that declares the stream again if it has vanished.
    async fn call(
        &self,
        subject: String,
        headers: Option<HeaderMap>,
        body: Bytes,
        patience: Duration,
    ) -> Result<Reply, StoreError> {
        let reply = self.request(subject.clone(), headers.clone(), body.clone(), patience).await?;
        if !reply.fails_with(NO_STREAM) {
            return Ok(reply);
        }
        // 2.9 removes a deleted stream's folder in the background, and with it the files of a new
        // stream that comes too soon.
        tokio::time::sleep(Duration::from_millis(750)).await;
        // Once running, a limit is waited out: an administrator can raise it.
        self.declare().await.map_err(|error| match error {
            StoreError::Refused(why) => StoreError::Unavailable(why),
            other => other,
        })?;
        self.request(subject, headers, body, patience).await
    }

    async fn request(
        &self,
        subject: String,
        headers: Option<HeaderMap>,
        body: Bytes,
        patience: Duration,
    ) -> Result<Reply, StoreError> {
        // The client would queue the request, and send it long after its caller has given up.
        if self.jetstream.require_connection().is_err() {
            return Err(self.unavailable("the connection is down"));
        }
        let request = Request { payload: Some(body), headers, timeout: Some(Some(patience)), inbox: None };
        match self.jetstream.client.send_request(subject, request).await {
            Ok(message) => serde_json::from_slice(&message.payload).map_err(|error| self.unavailable(error)),
            // This is how a publish learns that the stream is gone, or has no leader.
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                let mut error = ApiError::default();
                error.err_code = NO_STREAM;
                error.description = "JetStream does not answer: it is off, or is choosing a leader".into();
                Ok(Reply { error: Some(error), ..Reply::default() })
            }
            Err(error) => Err(self.unavailable(error)),
        }
    }
}

/// Whether it came from [`Stream::full`]. The write was then not made.
pub fn is_full(error: &StoreError) -> bool {
    matches!(error, StoreError::Unavailable(why) if why.ends_with(FULL))
}

impl Reply {
    fn fails_with(&self, code: u32) -> bool {
        self.error.as_ref().is_some_and(|error| error.err_code == code)
    }
}
