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
use self::client::{Complaints, connect_noting};
pub use self::client::{check_credentials, connect};
pub use self::error::{ApiError, unreadable};
use crate::Proof;

const PATIENCE: Duration = Duration::from_secs(5);

/// What JetStream answers to a request.
pub type Reply = Result<Value, ApiError>;

/// Gives the rule that the name of a JetStream domain breaks.
pub fn check_domain(name: &str) -> Result<(), &'static str> {
    let is_token = !name.contains('.') && check_subject(name, false).is_ok();
    if is_token { Ok(()) } else { Err("a name with no dot, space, * or >") }
}

/// Checks a subject to publish to, or with `may_be_wild`, one to read.
pub fn check_subject(subject: &str, may_be_wild: bool) -> Result<(), &'static str> {
    // The line that carries it must fit in the server's `max_control_line`.
    if subject.len() > 1024 || subject.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err("a subject has no spaces, and at most 1,024 bytes");
    }
    let tokens = subject.strip_suffix(".>").filter(|_| may_be_wild).unwrap_or(subject).split('.');
    for token in tokens.filter(|&token| !(may_be_wild && (token == "*" || subject == ">"))) {
        if token.is_empty() {
            return Err("the subject has an empty token");
        } else if token.contains(['*', '>']) {
            return Err(if may_be_wild {
                "* is a whole token, and > the last"
            } else {
                "a subject to publish to has no wildcard"
            });
        }
    }
    Ok(())
}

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
        domain.map_or(Ok(()), check_domain).map_err(|rule| BusError::Refused(format!("--bus-domain takes {rule}")))?;
        Self::connect_with(url, &Proof::read(access)?, domain, purpose).await
    }

    /// As [`Self::connect`], with what its files hold.
    pub async fn connect_with(
        url: &str,
        proof: &Proof,
        domain: Option<&str>,
        purpose: &'static str,
    ) -> Result<Self, BusError> {
        let complaints = Arc::default();
        let client = connect_noting(url, proof, purpose, &complaints).await?;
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

    /// How often the server has denied the user something.
    pub fn denials(&self) -> u64 {
        self.complaints.denials.borrow().0
    }

    /// The last denial, if there have been more than `count`.
    pub fn denied_since(&self, count: u64) -> Option<String> {
        let (all, last) = &*self.complaints.denials.borrow();
        (*all > count).then(|| format!("the NATS user lacks a permission ({last})"))
    }

    /// Waits for [`Self::denied_since`].
    pub async fn denial_after(&self, count: u64) -> String {
        let _ = self.complaints.denials.subscribe().wait_for(|(all, _)| *all > count).await;
        self.denied_since(count).unwrap_or_default()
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
