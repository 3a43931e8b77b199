//! The `slack.call` step.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node, OneOrMany};
use hookspan_connections::{Connection, Reply, Request};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::Tree;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::call::Sent;
use super::threads::channel_key;
use super::{api, arguments};
use crate::{Context, Settings};

/// Calls any method of Slack's Web API. Its output is Slack's reply.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SlackCall {
    /// A connection of type `slack`, with a `token`.
    connection: At<String>,
    /// The method's name, such as `reactions.add`.
    method: At<String>,
    /// Its arguments, by name. They are sent as a form, which every method takes.
    json: Option<At<Tree>>,
    /// Slack's error codes that count as success, such as `already_reacted`.
    ok_errors: Option<OneOrMany<String>>,
}

struct Method {
    connection: Arc<Connection>,
    name: String,
    arguments: Vec<(String, Tree)>,
    ok_errors: Vec<String>,
}

impl Settings for SlackCall {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let name = self.method.trim().to_owned();
        let is_word = |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !(self.method.is_placeholder() || (name.contains('.') && name.split('.').all(is_word))) {
            d.error(&self.method.position, "this is not the name of a Slack method")
                .help("write one such as reactions.add");
        }
        let arguments = match self.json.map(|json| (json.value, json.position)) {
            None => Vec::new(),
            Some((Tree::Map(arguments), _)) => arguments,
            Some((_, position)) => {
                d.error(&position, "\"json\" is a map of the method's arguments")
                    .help("name each one, as in `channel: \"{{data.channel}}\"`");
                Vec::new()
            }
        };
        node.given("json").into_iter().for_each(|written| check_arguments(written, d));
        let connection = context.connections.resolve(&self.connection, &["slack"], d)?;
        if connection.is_slack_webhook() {
            d.error(&self.connection.position, "an incoming webhook cannot call a method")
                .help("give the connection a bot \"token\" in place of \"webhook_url\"");
        }
        let ok_errors = self.ok_errors.iter().flat_map(|codes| codes.iter()).map(|code| code.trim().into()).collect();
        Some(Method { connection, name, arguments, ok_errors })
    }
}

fn check_arguments(written: &Node, d: &mut Diagnostics) {
    for (name, harmless) in [("link_names", "false"), ("parse", "none")] {
        if let Some(value) = written.given(name).filter(|value| !value.is_word(harmless)) {
            d.error(value.position(), format!("with \"{name}\", an event's text could mention people"))
                .help("remove it, and write mentions as <@U012AB3CD> or <!here>");
        }
    }
    if let Some(token) = written.given("token") {
        d.error(token.position(), "the token comes from the connection")
            .help("for another token, make another connection");
    }
}

impl Method {
    fn read(&self, reply: &Reply) -> Result<Value, Failure> {
        api::web_api(reply).or_else(|failure| {
            let is_expected = |body: &Value| self.ok_errors.iter().any(|code| body["error"] == **code);
            reply.json().ok().filter(is_expected).ok_or(failure)
        })
    }
}

#[async_trait]
impl Step for Method {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let mut form = arguments::render(&self.arguments, &context.scope)?;
        let given = |wanted: &str| form.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value);
        let mut request = Request::post(&self.name).made_up(r#"{"ok":true}"#);
        match (self.name.as_str(), given("channel")) {
            ("chat.postMessage", Some(channel)) => request = request.paced(channel_key(channel)),
            // By default it is read as if a person had typed it.
            ("chat.update", _) if given("parse").is_none() => form.push(("parse", "none".into())),
            _ => {}
        }
        let sent = self
            .connection
            .exchange(request.form(form), context.trace, |answer| Sent::of(answer, |reply| self.read(reply)));
        Ok(sent.await?.output(|reply| reply))
    }
}
