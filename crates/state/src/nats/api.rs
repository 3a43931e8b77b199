//! The JetStream calls on the stream behind one bucket.
//!
//! The client library's own KV calls do not fit: its deletes leave markers, its reads may come from
//! a follower, and it cannot count.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, HeaderMap, Request, RequestErrorKind};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use hookspan_core::{Millis, StoreError};
use hookspan_recovery::SteadyClock;
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use crate::FORMAT;

const PATIENCE: Duration = Duration::from_millis(2500);

/// The stream's description is this, and then the format version.
const DESCRIPTION: &str = "hookspan state, format ";

const FULL: &str = "NATS has reached its storage limit";

const ACCOUNT_IS_FULL: u32 = 10002;
const NO_PEERS_YET: u32 = 10005;
const SERVER_IS_FULL: u32 = 10023;
const NO_MESSAGE: u32 = 10037;
const NO_SEQUENCE: u32 = 10043;
const NAME_IN_USE: u32 = 10058;
const NO_STREAM: u32 = 10059;
const WRONG_LAST_SEQUENCE: u32 = 10071;
const NOT_CLUSTERED: u32 = 10074;
const RIVAL_IN_FLIGHT: u32 = 10164;

#[derive(Clone)]
pub struct Stream {
    pub client: Client,
    pub bucket: String,
    pub replicas: usize,
    /// How long a listing of subjects may take.
    pub listing_patience: Duration,
    /// The server's time.
    pub clock: Arc<Mutex<SteadyClock>>,
}

/// The account's file storage, in bytes of one copy.
#[derive(Clone, Copy, Default)]
pub struct Account {
    pub used: u64,
    pub limit: Option<u64>,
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
    config: Value,
    state: Subjects,
    cluster: Option<Cluster>,
    total: u64,
    storage: u64,
    limits: Limits,
    /// An account's limits for each number of copies, as `R3`, in place of the plain ones.
    tiers: BTreeMap<String, Reply>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Limits {
    max_storage: i64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ApiError {
    code: u32,
    err_code: u32,
    description: String,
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

    /// Creates the stream if it is not there, and checks it if it is.
    pub async fn declare(&self) -> Result<(), StoreError> {
        let api = async |call: &str, body: &Value| {
            self.request(self.api(call), None, body.to_string().into(), 2 * PATIENCE).await
        };
        let mut reply = api("INFO", &json!({})).await?;
        if reply.fails_with(NO_STREAM) {
            reply = api("CREATE", &self.config()).await?;
        }
        if reply.fails_with(NAME_IN_USE) {
            reply = api("INFO", &json!({})).await?;
        }
        let mut config = self.declared(reply)?;
        let what = format!("the NATS bucket {}", self.bucket);
        if let Some(format) = config["description"].as_str().and_then(|text| text.strip_prefix(DESCRIPTION)) {
            crate::check_format(&what, format.parse().unwrap_or(u32::MAX))?;
        }
        if config["max_msgs_per_subject"] != 1 || config["max_age"] != 0 || config["deny_delete"] == true {
            return Err(StoreError::Refused(format!(
                "{what} was not made by hookspan, and would lose or hoard records: remove it, or choose \
                 another --namespace"
            )));
        }
        if config["num_replicas"].as_u64() < Some(self.replicas as u64) {
            config["num_replicas"] = self.replicas.into();
            self.declared(api("UPDATE", &config).await?)?;
        }
        Ok(())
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
        let reply = self.call(subject, (!headers.is_empty()).then_some(headers), data, PATIENCE).await?;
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

    pub async fn account(&self) -> Result<Account, StoreError> {
        let reply = self.succeeded(self.request("$JS.API.INFO".into(), None, Bytes::new(), PATIENCE).await?)?;
        let copies = self.replicas as u64;
        // Every copy counts as used. A tier's limit is for one copy, and the plain one for all.
        let (usage, per) = reply.tiers.get(&format!("R{copies}")).map_or((&reply, copies), |tier| (tier, 1));
        let limit = u64::try_from(usage.limits.max_storage).ok().filter(|&limit| limit > 0);
        Ok(Account { used: usage.storage / copies, limit: limit.map(|limit| limit / per) })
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

    fn config(&self) -> Value {
        json!({
            "name": self.name(),
            "description": format!("{DESCRIPTION}{FORMAT}"),
            "subjects": [format!("$KV.{}.>", self.bucket)],
            "storage": "file",
            "num_replicas": self.replicas,
            "max_msgs_per_subject": 1,
            "discard": "new",
            "allow_rollup_hdrs": true,
            "allow_direct": false,
        })
    }

    fn api(&self, call: &str) -> String {
        format!("$JS.API.STREAM.{call}.{}", self.name())
    }

    fn declared(&self, reply: Reply) -> Result<Value, StoreError> {
        match &reply.error {
            Some(error) if error.err_code == NOT_CLUSTERED || (error.code == 400 && error.err_code != NO_PEERS_YET) => {
                Err(StoreError::Refused(format!("NATS refuses the bucket {}: {}", self.bucket, error.description)))
            }
            _ => Ok(self.succeeded(reply)?.config),
        }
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
        self.declare().await?;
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
        if self.client.connection_state() != State::Connected {
            return Err(self.unavailable("the connection is down"));
        }
        let request = Request { payload: Some(body), headers, timeout: Some(Some(patience)), inbox: None };
        match self.client.send_request(subject, request).await {
            Ok(message) => serde_json::from_slice(&message.payload).map_err(|error| self.unavailable(error)),
            // This is how a publish learns that the stream is gone, or has no leader.
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                let description = "JetStream does not answer: it is off, or is choosing a leader".into();
                Ok(Reply { error: Some(ApiError { code: 503, err_code: NO_STREAM, description }), ..Reply::default() })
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
