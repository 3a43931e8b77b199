//! The stream and its consumers, through the JetStream API.
//!
//! Requests are plain JSON with only the fields that 2.9.10 knows: it ignores others in silence,
//! and 2.12 refuses them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, Request, RequestErrorKind};
use hookspan_core::BusError;
use hookspan_core::bus::DEDUPE_WINDOW;
use parking_lot::RwLock;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Options;
use crate::broker::{note_redeclared, within};
use crate::tenures::{Mark, Tenures};

/// The layout of the stream. Its description carries the number.
const FORMAT: u32 = 1;
const DESCRIPTION: &str = "hookspan bus, format ";

const PATIENCE: Duration = Duration::from_secs(5);

/// A server that cannot set even this aside has promised its room to other streams, which may never use it.
const SMALLEST_LIMIT: i64 = 64 << 20;

const NO_SUITABLE_PEERS: u32 = 10005;
const CONSUMER_NOT_FOUND: u32 = 10014;
const NOT_ENABLED_FOR_ACCOUNT: u32 = 10039;
const INSUFFICIENT_STORAGE: u32 = 10047;
const STREAM_NOT_FOUND: u32 = 10059;
const SUBJECTS_OVERLAP: u32 = 10065;
const NOT_CLUSTERED: u32 = 10074;
const NOT_ENABLED: u32 = 10076;

#[derive(Debug, Deserialize)]
pub(super) struct ApiError {
    #[serde(default)]
    pub err_code: u32,
    #[serde(default)]
    pub description: String,
}

impl From<ApiError> for BusError {
    fn from(ApiError { err_code, description }: ApiError) -> Self {
        let text = format!("NATS answers: {description}");
        match err_code {
            NOT_CLUSTERED => Self::Refused(format!("{text}; lower --bus-replicas")),
            SUBJECTS_OVERLAP => Self::Refused(format!("{text}; choose another --namespace")),
            NOT_ENABLED | NOT_ENABLED_FOR_ACCOUNT => Self::Refused(text),
            _ => Self::Unavailable(text),
        }
    }
}

pub(super) struct Stream {
    pub client: Client,
    pub name: String,
    pub namespace: String,
    max_bytes: i64,
    replicas: usize,
    was_there: AtomicBool,
    /// When it was made, which tells it from an earlier one with the same name and sequences.
    created: RwLock<String>,
    creating: tokio::sync::Mutex<()>,
}

impl Stream {
    /// Finds or creates the stream, and brings its limits in line with the options.
    pub async fn open(client: Client, options: &Options) -> Result<Self, BusError> {
        let stream = Self {
            client,
            name: format!("{}_events", options.namespace),
            namespace: options.namespace.clone(),
            max_bytes: i64::try_from(options.max_bytes).unwrap_or(i64::MAX),
            replicas: options.replicas.max(1),
            was_there: AtomicBool::new(false),
            created: RwLock::default(),
            creating: tokio::sync::Mutex::default(),
        };
        let is_new = stream.info().await?.is_none();
        let info = stream.ensure().await?;
        stream.check(&info["config"])?;
        // A new stream is as large as the server allows already.
        if !is_new {
            stream.resize(&info).await?;
        }
        Ok(stream)
    }

    /// Where a consumer's events are stored.
    pub fn subject(&self, consumer: &str) -> String {
        [&self.namespace, ".pipelines.", consumer].concat()
    }

    pub fn require_connection(&self) -> Result<(), BusError> {
        match self.client.connection_state() {
            State::Connected => Ok(()),
            _ => Err(BusError::Unavailable("NATS is not connected".into())),
        }
    }

    /// What the server says of the stream, which is created if it is missing.
    pub async fn ensure(&self) -> Result<Value, BusError> {
        if let Some(info) = self.info().await? {
            return Ok(info);
        }
        if self.was_there.load(Ordering::Relaxed) {
            // 2.9 removes a deleted stream's folder in the background, and with it the files of a new
            // stream that comes too soon.
            tokio::time::sleep(Duration::from_millis(750)).await;
        }
        let _creating = self.creating.lock().await;
        if let Some(info) = self.info().await? {
            return Ok(info);
        }
        let info = self.create().await?;
        *self.created.write() = created(&info);
        if self.was_there.swap(true, Ordering::Relaxed) {
            note_redeclared("stream", &self.name);
        }
        Ok(info)
    }

    /// Where the stream ends now.
    pub async fn mark(&self) -> Result<Mark, BusError> {
        let info = self.ensure().await?;
        Ok(Mark::InStream { created: created(&info), last: info["state"]["last_seq"].as_u64().unwrap_or_default() })
    }

    /// Whether their positions are this stream's sequences.
    pub fn is_stream_of(&self, tenures: &Tenures) -> bool {
        tenures.is_in_stream(&self.created.read())
    }

    /// Whether the state's buckets may be on these servers, and so share their room.
    pub async fn has_state_beside(&self) -> bool {
        let reply = self.request(format!("$JS.API.STREAM.INFO.KV_{}_signals", self.namespace), Value::Null).await;
        !matches!(reply, Ok(Err(error)) if error.err_code == STREAM_NOT_FOUND)
    }

    async fn info(&self) -> Result<Option<Value>, BusError> {
        match self.call("STREAM.INFO", None, Value::Null).await? {
            Err(error) if error.err_code == STREAM_NOT_FOUND => Ok(None),
            reply => {
                let info = reply?;
                self.was_there.store(true, Ordering::Relaxed);
                *self.created.write() = created(&info);
                Ok(Some(info))
            }
        }
    }

    async fn create(&self) -> Result<Value, BusError> {
        let config = |max_bytes: i64| {
            json!({
                "name": self.name,
                "description": format!("{DESCRIPTION}{FORMAT}"),
                "subjects": [self.subject("*")],
                "retention": "workqueue",
                "storage": "file",
                "discard": "new",
                "max_bytes": max_bytes,
                "num_replicas": self.replicas,
                "duplicate_window": nanoseconds(DEDUPE_WINDOW),
            })
        };
        // A server sets a stream's whole limit aside, and may not have that much.
        let mut limit = self.max_bytes;
        let info = loop {
            match self.call("STREAM.CREATE", None, config(limit)).await? {
                Err(error) if limit > 0 && (error.err_code == INSUFFICIENT_STORAGE || is_short_of_storage(&error)) => {
                    limit = if limit / 2 >= SMALLEST_LIMIT { limit / 2 } else { -1 };
                }
                reply => break reply?,
            }
        };
        if limit == self.max_bytes {
            return Ok(info);
        }
        if limit < 0 {
            tracing::warn!("NATS cannot reserve --bus-max-size, so only the server's own limit bounds the stream");
            return Ok(info);
        }
        // The state shares the server's storage, and without leases nothing could drain a full bus.
        let limit = limit / 4 * 3;
        tracing::warn!(limit, "NATS cannot reserve --bus-max-size, so the stream is smaller");
        Ok(self.call("STREAM.UPDATE", None, config(limit)).await??)
    }

    /// Refuses a stream that a newer release made, or that would drop events.
    fn check(&self, config: &Value) -> Result<(), BusError> {
        let name = &self.name;
        let format =
            config["description"].as_str().and_then(|text| text.strip_prefix(DESCRIPTION)?.parse::<u32>().ok());
        if let Some(format) = format.filter(|&format| format > FORMAT) {
            return Err(BusError::Refused(format!(
                "the NATS stream {name} has format {format}, and this release of hookspan reads up to format \
                 {FORMAT}: upgrade hookspan"
            )));
        }
        let needed = [
            ("subjects", json!([self.subject("*")])),
            ("retention", json!("workqueue")),
            ("discard", json!("new")),
            ("max_age", json!(0)),
            ("max_msgs_per_subject", json!(-1)),
        ];
        match needed.iter().find(|(key, value)| config[key] != *value) {
            Some((key, value)) => Err(BusError::Refused(format!(
                "the NATS stream {name} has {key} {}, and would lose events: set it to {value}, or choose another \
                 --namespace",
                config[key]
            ))),
            None => Ok(()),
        }
    }

    async fn resize(&self, info: &Value) -> Result<(), BusError> {
        let mut config = info["config"].clone();
        // A limit below what the stream holds would make the server drop the oldest events.
        let has_room = info["state"]["bytes"].as_i64().is_some_and(|bytes| bytes < self.max_bytes / 2);
        let limit = config["max_bytes"].as_i64().unwrap_or(-1);
        if limit > 0 && (limit < self.max_bytes || has_room) {
            config["max_bytes"] = self.max_bytes.into();
        }
        if config["num_replicas"].as_u64() < Some(self.replicas as u64) {
            config["num_replicas"] = self.replicas.into();
        }
        if config != info["config"]
            && let Err(error) = self.call("STREAM.UPDATE", None, config).await?
        {
            tracing::warn!(error = error.description, "the NATS stream keeps its size and its number of replicas");
        }
        Ok(())
    }

    /// How many events the stream holds, for each consumer that has any.
    pub async fn backlogs(&self) -> Result<BTreeMap<String, u64>, BusError> {
        let info = self.call("STREAM.INFO", None, json!({"subjects_filter": self.subject("*")})).await??;
        let subjects = info["state"]["subjects"].as_object().into_iter().flatten();
        Ok(subjects
            .filter_map(|(subject, count)| Some((subject.rsplit_once('.')?.1.into(), count.as_u64()?)))
            .collect())
    }

    pub async fn purge(&self, consumer: &str) -> Result<(), BusError> {
        self.call("STREAM.PURGE", None, json!({"filter": self.subject(consumer)})).await??;
        Ok(())
    }

    /// The JetStream consumers that read for one of ours. Each is named `CONSUMER~SUFFIX`.
    pub async fn durables(&self, consumer: &str) -> Result<Vec<String>, BusError> {
        let mut all: Vec<String> = Vec::new();
        loop {
            let page = self.call("CONSUMER.NAMES", None, json!({"offset": all.len()})).await??;
            let names = page["consumers"].as_array().map_or(&[][..], Vec::as_slice);
            all.extend(names.iter().map(|name| name.as_str().unwrap_or_default().to_owned()));
            if names.is_empty() || page["total"].as_u64() <= Some(all.len() as u64) {
                all.retain(|name| name.split_once('~').is_some_and(|(owner, _)| owner == consumer));
                return Ok(all);
            }
        }
    }

    pub async fn create_durable(&self, durable: &str, config: Value) -> Result<(), BusError> {
        let request = json!({"stream_name": self.name, "config": config});
        self.call("CONSUMER.DURABLE.CREATE", Some(durable), request).await??;
        Ok(())
    }

    pub async fn delete_durable(&self, durable: &str) -> Result<(), BusError> {
        match self.call("CONSUMER.DELETE", Some(durable), Value::Null).await? {
            Err(error) if error.err_code != CONSUMER_NOT_FOUND => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// The outer error is a request that got no answer. The inner one is the server's.
    async fn call(&self, verb: &str, durable: Option<&str>, body: Value) -> Result<Result<Value, ApiError>, BusError> {
        let mut subject = format!("$JS.API.{verb}.{}", self.name);
        subject.extend(durable.map(|durable| format!(".{durable}")));
        self.request(subject, body).await
    }

    async fn request(&self, subject: String, body: Value) -> Result<Result<Value, ApiError>, BusError> {
        self.require_connection()?;
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = self.client.send_request(subject, Request::new().payload(body.into()).timeout(None));
        let explain = |error: async_nats::RequestError| match error.kind() {
            RequestErrorKind::NoResponders if !self.client.server_info().jetstream => {
                BusError::Refused("the NATS server has no JetStream: start it with -js".into())
            }
            _ => BusError::Unavailable(format!("JetStream does not answer: {error}")),
        };
        let reply = within(PATIENCE, "JetStream", async { request.await.map_err(explain) }).await?;
        let reply: Value = serde_json::from_slice(&reply.payload).map_err(unreadable)?;
        match reply.get("error") {
            Some(error) => ApiError::deserialize(error).map(Err).map_err(unreadable),
            None => Ok(Ok(reply)),
        }
    }
}

/// To the second: the servers of a cluster, and one that has restarted, differ in the rest.
fn created(info: &Value) -> String {
    format!("{:.19}", info["created"].as_str().unwrap_or_default())
}

fn is_short_of_storage(error: &ApiError) -> bool {
    error.err_code == NO_SUITABLE_PEERS && error.description.contains("storage")
}

pub(super) fn unreadable(error: serde_json::Error) -> BusError {
    BusError::Unavailable(format!("JetStream's answer cannot be read: {error}"))
}

pub(super) fn nanoseconds(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}
