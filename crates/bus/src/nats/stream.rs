//! The stream and its consumers, through the JetStream API.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hookspan_connect::nats::{Account, ApiError, JetStream, Reply};
use hookspan_core::BusError;
use hookspan_core::bus::DEDUPE_WINDOW;
use parking_lot::RwLock;
use serde_json::{Value, json};

use crate::Options;
use crate::broker::note_redeclared;
use crate::tenures::{Mark, Tenures};

/// The layout of the stream. Its description carries the number.
const FORMAT: u32 = 1;
const DESCRIPTION: &str = "hookspan bus, format ";

/// A server that cannot set even this aside has promised its room to other streams, which may never use it.
const SMALLEST_LIMIT: u64 = 64 << 20;

/// For an account that takes no stream without a limit.
const SMALLEST_REQUIRED_LIMIT: u64 = 256 << 10;

const CONSUMER_NOT_FOUND: u32 = 10014;
const STREAM_NOT_FOUND: u32 = 10059;

pub(super) struct Stream {
    pub jetstream: JetStream,
    /// As it was at start-up.
    pub account: Account,
    pub name: String,
    pub namespace: String,
    max_bytes: u64,
    replicas: usize,
    was_there: AtomicBool,
    /// When it was made, which tells it from an earlier one with the same name and sequences.
    created: RwLock<String>,
    creating: tokio::sync::Mutex<()>,
}

impl Stream {
    /// Finds or creates the stream, and brings its limits in line with the options.
    pub async fn open(jetstream: JetStream, options: &Options) -> Result<Self, BusError> {
        let replicas = options.replicas.max(1);
        let account = jetstream.account_if_told(replicas).await?;
        let max_bytes = account.fit(options.max_bytes);
        if max_bytes < options.max_bytes {
            tracing::warn!(limit = max_bytes, "the NATS account allows no stream as large as --bus-max-size");
        }
        let stream = Self {
            jetstream,
            account,
            name: format!("{}_events", options.namespace),
            namespace: options.namespace.clone(),
            max_bytes: max_bytes.min(i64::MAX as u64),
            replicas,
            was_there: AtomicBool::new(false),
            created: RwLock::default(),
            creating: tokio::sync::Mutex::default(),
        };
        let is_new = stream.info().await?.is_none();
        let info = stream.ensure().await?;
        stream.check(&info["config"])?;
        let window = Duration::from_nanos(info["config"]["duplicate_window"].as_u64().unwrap_or_default());
        if window < DEDUPE_WINDOW {
            tracing::warn!(
                "NATS remembers ids for {window:?} and not for an hour, so a sender's later repeat runs again: raise \
                 duplicate_window in the server's limits, and then in the stream {}",
                stream.name
            );
        }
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
        let reply = self.jetstream.request(format!("STREAM.INFO.KV_{}_signals", self.namespace), &Value::Null).await;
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
        let mut config = json!({
            "name": self.name,
            "description": format!("{DESCRIPTION}{FORMAT}"),
            "subjects": [self.subject("*")],
            "retention": "workqueue",
            "storage": "file",
            "discard": "new",
            "num_replicas": self.replicas,
            "duplicate_window": nanoseconds(DEDUPE_WINDOW),
        });
        let mut reply = self.create_largest(&config).await?;
        if let Some(window) = reply.as_ref().err().and_then(longest_window) {
            config["duplicate_window"] = nanoseconds(window).into();
            reply = self.create_largest(&config).await?;
        }
        let info = match reply {
            Ok(info) => info,
            // Another replica may have made it, with the last of the account's room.
            Err(error) => return self.info().await?.ok_or_else(|| error.into()),
        };
        match info["config"]["max_bytes"].as_u64() {
            Some(limit) if limit < self.max_bytes => {
                // The state shares the server's storage, and without leases nothing could drain a full bus.
                let limit = limit / 4 * 3;
                tracing::warn!(limit, "NATS cannot reserve --bus-max-size, so the stream is smaller");
                config["max_bytes"] = limit.into();
                Ok(self.call("STREAM.UPDATE", None, config).await??)
            }
            Some(_) => Ok(info),
            None => {
                tracing::warn!("NATS cannot reserve --bus-max-size, so only the server's own limit bounds the stream");
                Ok(info)
            }
        }
    }

    async fn create_largest(&self, config: &Value) -> Result<Reply, BusError> {
        let mut reply = self.jetstream.create_largest(config, self.max_bytes, SMALLEST_LIMIT).await?;
        if reply.as_ref().is_err_and(ApiError::is_short_of_storage) {
            reply = self.call("STREAM.CREATE", None, config.clone()).await?;
        }
        if reply.as_ref().is_err_and(ApiError::requires_size) {
            let most = self.max_bytes.min(SMALLEST_LIMIT);
            reply = self.jetstream.create_largest(config, most, SMALLEST_REQUIRED_LIMIT).await?;
        }
        Ok(reply)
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
        let has_room = info["state"]["bytes"].as_u64().is_some_and(|bytes| bytes < self.max_bytes / 2);
        if config["max_bytes"].as_u64().is_some_and(|limit| limit < self.max_bytes || has_room) {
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

    /// Gives the settings that it got, which the account's and the server's limits have a say in.
    pub async fn create_durable(&self, durable: &str, config: Value) -> Result<Value, BusError> {
        let mut request = json!({"stream_name": self.name, "config": config});
        loop {
            let error = match self.call("CONSUMER.DURABLE.CREATE", Some(durable), request.clone()).await? {
                Ok(mut info) => return Ok(info["config"].take()),
                Err(error) => error,
            };
            let asked = &mut request["config"]["max_ack_pending"];
            let limit = error.limit_of("max ack pending").and_then(|limit| limit.parse::<u64>().ok());
            *asked = limit.filter(|&limit| Some(limit) < asked.as_u64()).ok_or(error)?.into();
        }
    }

    pub async fn settings_of(&self, durable: &str) -> Result<Value, BusError> {
        Ok(self.call("CONSUMER.INFO", Some(durable), Value::Null).await??["config"].take())
    }

    pub async fn delete_durable(&self, durable: &str) -> Result<(), BusError> {
        match self.call("CONSUMER.DELETE", Some(durable), Value::Null).await? {
            Err(error) if error.err_code != CONSUMER_NOT_FOUND => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn call(&self, verb: &str, durable: Option<&str>, body: Value) -> Result<Reply, BusError> {
        let mut call = format!("{verb}.{}", self.name);
        call.extend(durable.map(|durable| format!(".{durable}")));
        self.jetstream.request(call, &body).await
    }
}

/// To the second: the servers of a cluster, and one that has restarted, differ in the rest.
fn created(info: &Value) -> String {
    format!("{:.19}", info["created"].as_str().unwrap_or_default())
}

/// The limit in "duplicates window can not be larger then server limit of 10m0s".
fn longest_window(error: &ApiError) -> Option<Duration> {
    error.limit_of("duplicates window")?.parse::<jiff::SignedDuration>().ok()?.try_into().ok()
}

pub(super) fn nanoseconds(span: Duration) -> u64 {
    u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)
}
