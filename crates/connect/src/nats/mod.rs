//! NATS, and JetStream on it.
//!
//! Requests are plain JSON with only the fields that 2.9.10 knows: it ignores others in silence,
//! and 2.12 refuses them.

mod account;
mod client;
mod error;
mod subscriptions;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{Client, Request, RequestError, RequestErrorKind};
use hookspan_core::{Access, BusError};
use serde::Deserialize;
use serde_json::Value;

pub use self::account::Account;
pub use self::client::connect;
use self::client::{Complaints, connect_noting};
pub use self::error::{ApiError, unreadable};

const PATIENCE: Duration = Duration::from_secs(5);

/// What JetStream answers to a request.
pub type Reply = Result<Value, ApiError>;

/// A connection, and the JetStream that it leads to.
#[derive(Clone)]
pub struct JetStream {
    pub client: Client,
    domain: Option<String>,
    complaints: Arc<Complaints>,
}

impl JetStream {
    /// As [`connect`]. With no `domain`, it is the JetStream of the server that answers.
    pub async fn connect(
        url: &str,
        access: &Access,
        domain: Option<&str>,
        purpose: &'static str,
    ) -> Result<Self, BusError> {
        if domain.is_some_and(|name| name.is_empty() || name.contains(|c: char| c.is_whitespace() || ".*>".contains(c)))
        {
            return Err(BusError::Refused("--bus-domain takes a name with no dot, space, * or >".into()));
        }
        let complaints = Arc::default();
        let client = connect_noting(url, access, purpose, &complaints).await?;
        Ok(Self { client, domain: domain.map(Into::into), complaints })
    }

    /// What the subjects of its API begin with.
    pub fn prefix(&self) -> String {
        self.domain.as_ref().map_or_else(|| "$JS.API".into(), |domain| format!("$JS.{domain}.API"))
    }

    pub fn api(&self, call: impl Display) -> String {
        format!("{}.{call}", self.prefix())
    }

    /// Where to publish a message for a `$KV` subject, which does not pass from one domain to another.
    pub fn towards_bucket(&self, subject: String) -> String {
        if self.domain.is_some() { self.api(subject) } else { subject }
    }

    pub fn require_connection(&self) -> Result<(), BusError> {
        match self.client.connection_state() {
            State::Connected => Ok(()),
            _ => Err(BusError::Unavailable("NATS is not connected".into())),
        }
    }

    /// What the server has last denied the user, since this was last asked. A denied request gets no answer.
    pub fn take_denial(&self) -> Option<BusError> {
        let denial = self.complaints.denial.lock().take()?;
        Some(BusError::Refused(format!(
            "the NATS user lacks a permission ({denial}): allow it NAMESPACE.>, {}.>, $JS.ACK.>, $KV.> and _INBOX.>",
            self.prefix()
        )))
    }

    /// It fails if the request gets no answer.
    pub async fn request(&self, call: impl Display, body: &Value) -> Result<Reply, BusError> {
        self.require_connection()?;
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request = Request::new().payload(body.into()).timeout(Some(PATIENCE));
        let reply = self.client.send_request(self.api(call), request).await.map_err(|error| self.unanswered(&error))?;
        let reply: Value = serde_json::from_slice(&reply.payload).map_err(unreadable)?;
        match reply.get("error") {
            Some(error) => ApiError::deserialize(error).map(Err).map_err(unreadable),
            None => Ok(Ok(reply)),
        }
    }

    /// Creates a stream with a `max_bytes` of `most`, or of the first half, quarter and so on down to `least`
    /// that there is room for. A server sets a stream's whole limit aside.
    pub async fn create_largest(&self, config: &Value, most: u64, least: u64) -> Result<Reply, BusError> {
        let (mut config, mut size) = (config.clone(), most.min(i64::MAX as u64));
        let call = format!("STREAM.CREATE.{}", config["name"].as_str().unwrap_or_default());
        loop {
            config["max_bytes"] = size.into();
            match self.request(&call, &config).await? {
                Err(error) if error.is_short_of_storage() && size / 2 >= least => size /= 2,
                reply => return Ok(reply),
            }
        }
    }

    fn unanswered(&self, error: &RequestError) -> BusError {
        match (error.kind(), &self.domain) {
            // The link of a leaf node may be down, so this is no refusal.
            (RequestErrorKind::NoResponders, Some(domain)) => {
                BusError::Unavailable(format!("no JetStream answers in the domain {domain}: check --bus-domain"))
            }
            (RequestErrorKind::NoResponders, None) if !self.client.server_info().jetstream => BusError::Refused(
                "the NATS server has no JetStream: start it with -js, or name that of another with --bus-domain".into(),
            ),
            _ => BusError::Unavailable(format!("JetStream does not answer: {error}")),
        }
    }
}
