//! The `nats.publish` and `amqp.publish` steps.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connect::nats::check_subject;
use hookspan_connections::{Connection, HeaderMap, HeaderName, HeaderValue, Publication, Target};
use hookspan_core::{Failure, Scope, Step, StepContext};
use hookspan_template::{Escape, Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::http::{header, render_header};
use crate::settings::{Pairs, at_most_one};
use crate::{Context, Settings};

/// Publishes to another program's NATS. Where a stream stores the subject, it waits for the receipt.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NatsPublish {
    /// A connection of type `nats`.
    connection: At<String>,
    /// The subject. In a value, each dot, wildcard and space becomes `_`, so that it stays within its token.
    subject: At<Template>,
    /// Whether a stream must store the message. By default the server is asked whether one has the subject.
    jetstream: Option<bool>,
    /// A body to send as JSON.
    json: Option<Tree>,
    /// A body to send as it is rendered, in place of `json`.
    body: Option<Template>,
    /// The message's headers. `Nats-Msg-Id` is the same on each retry, unless it is given here.
    headers: Option<Pairs<Template>>,
}

/// Publishes a persistent message to another program's RabbitMQ, and waits until a queue has it.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AmqpPublish {
    /// A connection of type `amqp`.
    connection: At<String>,
    /// The exchange. The default is `""`, which routes to the queue that `routing_key` names.
    #[serde(default)]
    exchange: String,
    /// The routing key.
    routing_key: Option<Template>,
    /// A body to send as JSON.
    json: Option<Tree>,
    /// A body to send as it is rendered, in place of `json`.
    body: Option<Template>,
    /// The message's headers, with their names in lower case. Its `message_id` is the same on each retry.
    headers: Option<Pairs<Template>>,
}

enum Address {
    Subject(Template, Option<bool>),
    Exchange(String, Option<Template>),
}

enum Body {
    Json(Tree),
    Text(Template),
}

struct Content {
    body: Body,
    headers: Vec<(HeaderName, Template)>,
}

struct Publish {
    connection: Arc<Connection>,
    address: Address,
    content: Content,
}

impl Settings for NatsPublish {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        if let Some(Err(problem)) = self.subject.constant().map(|subject| check_subject(subject.trim(), false))
            && !self.subject.is_placeholder()
        {
            d.error(&self.subject.position, problem);
        }
        let content = Content::new(self.json, self.body, self.headers, node, d);
        let connection = context.connections.resolve(&self.connection, &["nats"], d)?;
        Some(Publish { connection, address: Address::Subject(self.subject.value, self.jetstream), content: content? })
    }
}

impl Settings for AmqpPublish {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        if self.exchange.trim().is_empty() && self.routing_key.is_none() {
            d.error(node.position(), "this message has no \"exchange\" or \"routing_key\"")
                .help("to write to a queue, give its name as \"routing_key\"");
        }
        if let Some(exchange) = node.get("exchange").filter(|_| self.exchange.contains("{{")) {
            d.error(exchange.position(), "\"exchange\" is not a template")
                .help("let the event choose the \"routing_key\"");
        }
        let content = Content::new(self.json, self.body, self.headers, node, d);
        let connection = context.connections.resolve(&self.connection, &["amqp"], d)?;
        Some(Publish {
            connection,
            address: Address::Exchange(self.exchange.trim().into(), self.routing_key),
            content: content?,
        })
    }
}

impl Content {
    fn new(
        json: Option<Tree>,
        text: Option<Template>,
        headers: Option<Pairs<Template>>,
        node: &Node,
        d: &mut Diagnostics,
    ) -> Option<Self> {
        at_most_one(node, &["json", "body"], d);
        let headers =
            headers.into_iter().flat_map(|pairs| pairs.0).filter_map(|(name, value)| header(&name, value, d)).collect();
        let Some(body) = json.map(Body::Json).or(text.map(Body::Text)) else {
            d.error(node.position(), "this message has no content")
                .help("add \"json\" or \"body\": `json: \"{{data}}\"` sends the payload");
            return None;
        };
        Some(Self { body, headers })
    }

    fn render(&self, scope: &Scope) -> Result<(HeaderMap, Vec<u8>), Failure> {
        let (kind, body) = match &self.body {
            Body::Json(tree) => ("application/json", tree.to_json(scope)?),
            Body::Text(text) => ("text/plain; charset=utf-8", text.render(scope, Escape::None)?.into()),
        };
        let mut headers =
            HeaderMap::from_iter([(HeaderName::from_static("content-type"), HeaderValue::from_static(kind))]);
        for (name, template) in &self.headers {
            headers.insert(name, render_header(name, template, scope)?);
        }
        Ok((headers, body))
    }
}

#[async_trait]
impl Step for Publish {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let scope = &context.scope;
        let target = match &self.address {
            Address::Subject(subject, is_stored) => {
                Target::Subject(subject.render_subject(scope)?.trim().into(), *is_stored)
            }
            Address::Exchange(exchange, key) => {
                let key = key.as_ref().map(|key| key.render(scope, Escape::None)).transpose()?;
                Target::Exchange(exchange.clone(), key.unwrap_or_default())
            }
        };
        let (headers, body) = self.content.render(scope)?;
        let message = Publication::new(target, context.idempotency_key(), headers, body);
        self.connection.publish(&message, context.trace).await.map(|()| json!({}))
    }
}
