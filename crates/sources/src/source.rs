//! A configured source.

use std::sync::Arc;

use hookspan_config::Node;
use hookspan_core::Event;
use http::{HeaderMap, Request};

use crate::Context;
use crate::feed::Runner;
use crate::webhook::{Post, Reading, Webhook};

/// One entry under `sources:`.
pub struct Source {
    name: String,
    type_name: &'static str,
    pub(crate) input: Input,
    /// Whether its first secret stands in for a variable that is not set.
    lacks_secret: bool,
}

pub(crate) enum Input {
    Webhook(Box<Webhook>),
    Feed(Box<Runner>),
}

impl Source {
    pub(crate) fn new(node: &Node, context: &Context, type_name: &'static str, input: Input) -> Arc<Self> {
        let secret = node.get("secret").map(|secret| secret.items().and_then(<[_]>::first).unwrap_or(secret));
        let lacks_secret = secret.is_some_and(|secret| secret.position().is_placeholder());
        Arc::new(Self { name: context.name.clone(), type_name, input, lacks_secret })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn type_name(&self) -> &'static str {
        self.type_name
    }

    pub(crate) fn webhook(&self) -> Option<&Webhook> {
        match &self.input {
            Input::Webhook(webhook) => Some(webhook),
            Input::Feed(_) => None,
        }
    }

    /// The lease on the work that one replica does for it, if it has any.
    pub(crate) fn lease_name(&self) -> Option<String> {
        match &self.input {
            Input::Webhook(webhook) => webhook.registration.as_ref().map(|_| format!("registration/{}", self.name)),
            // Replicas of 0.1.0 know it by this name.
            Input::Feed(_) => Some(format!("subscription/{}", self.name)),
        }
    }

    /// A command to paste, for a source that needs no secret.
    pub fn example_curl(&self, base_url: &str) -> Option<String> {
        self.webhook().filter(|webhook| webhook.verifier.is_open())?;
        let url = format!("{}/hooks/{}", base_url.trim_end_matches('/'), self.name);
        // A shell would take the brackets of an IPv6 address for a pattern.
        let url = if url.contains('[') { format!("'{url}'") } else { url };
        Some(format!(r#"curl {url} -H 'Content-Type: application/json' -d '{{"message":"hello"}}'"#))
    }

    /// Whether its events carry the `payload` that they were split from.
    pub fn keeps_payload(&self) -> bool {
        self.webhook().is_some_and(Webhook::keeps_payload)
    }

    /// The events that a payload would make. Nothing is verified.
    pub fn events_of(&self, payload: &[u8], headers: &HeaderMap) -> Result<Vec<Event>, String> {
        self.events_of_request(payload, headers, "")
    }

    /// As [`Self::events_of`], for a payload that is posted to a URL with this query.
    pub fn events_of_request(&self, payload: &[u8], headers: &HeaderMap, query: &str) -> Result<Vec<Event>, String> {
        match &self.input {
            Input::Webhook(webhook) => {
                let request = Request::post(format!("/?{query}")).body(()).map_err(|error| error.to_string())?;
                let (mut head, ()) = request.into_parts();
                head.headers.clone_from(headers);
                if webhook.handshake(&head, payload).is_some() {
                    return Ok(Vec::new());
                }
                match webhook.read(&self.name, payload, &head, None).map_err(|refusal| refusal.reason)? {
                    Reading::Events(events, _) => Ok(events),
                    Reading::Handshake(_) => Ok(Vec::new()),
                }
            }
            Input::Feed(feed) => Ok(feed.try_out(&self.name, payload, headers)?.into_iter().collect()),
        }
    }

    /// The request in which the provider would send `body`, signed with the first secret.
    pub fn post(&self, body: Vec<u8>, headers: HeaderMap) -> Result<Post, String> {
        match self.webhook() {
            Some(_) if self.lacks_secret => {
                Err(format!("the secret of source \"{}\" names a variable or a file that is not there", self.name))
            }
            Some(webhook) => webhook.post(&self.name, body, headers),
            None => Err(format!("source \"{}\" is a {}, which takes no webhooks", self.name, self.type_name)),
        }
    }
}
