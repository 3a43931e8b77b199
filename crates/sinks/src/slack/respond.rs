//! The `slack.respond` step.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::Connection;
use hookspan_core::{Failure, Scope, Step, StepContext};
use hookspan_template::{Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api;
use super::call::{Call, with_json};
use super::message::{Content, Draft, Message};
use crate::settings::{optional, required};
use crate::{Context, Settings};

/// Answers a slash command or an interaction, at the event's `response_url`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SlackRespond {
    /// A connection of type `slack`. Its token and headers are not sent.
    connection: At<String>,
    /// The answer, in Slack's `mrkdwn`.
    text: Option<Template>,
    /// Block Kit blocks, as in `slack.post`.
    blocks: Option<At<Tree>>,
    /// Attachments, as in `slack.post`.
    attachments: Option<At<Tree>>,
    /// A bar beside the answer, as in `slack.post`.
    color: Option<Template>,
    /// Whether everyone in the channel sees the answer, and not only the person who asked.
    #[serde(default)]
    in_channel: bool,
    /// Whether the answer takes the place of the message that the button is in.
    #[serde(default)]
    replace_original: bool,
    /// Whether that message is deleted. The step then needs no content.
    #[serde(default)]
    delete_original: bool,
    /// With `in_channel`: the `ts` of the message to reply to.
    thread_ts: Option<Template>,
    /// Where to answer, if that is not in the event's `response_url` or first in its `response_urls`.
    response_url: Option<Template>,
}

struct Respond {
    connection: Arc<Connection>,
    /// None if it only deletes.
    message: Option<Message>,
    in_channel: bool,
    replace_original: bool,
    delete_original: bool,
    thread_ts: Option<Template>,
    response_url: Option<Template>,
}

impl Settings for SlackRespond {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let Self { text, blocks, attachments, color, .. } = self;
        let Self { in_channel, replace_original, delete_original, thread_ts, response_url, .. } = self;
        if let Some(delete) = node.given("delete_original").filter(|_| delete_original && replace_original) {
            d.error(delete.position(), "a message cannot be both replaced and deleted").help("remove one");
        }
        if let Some(thread) = node.given("thread_ts").filter(|_| !in_channel || replace_original) {
            d.error(thread.position(), "only a new answer that everyone sees can go in a thread")
                .help("set `in_channel: true`, and leave out \"replace_original\"");
        }
        let content = Content { text, blocks, attachments, color };
        let message = (!(delete_original && content.is_empty())).then(|| Message::new(content, node, d));
        let connection = context.connections.resolve(&self.connection, &["slack"], d)?;
        Some(Respond { connection, message, in_channel, replace_original, delete_original, thread_ts, response_url })
    }
}

impl Respond {
    fn url(&self, scope: &Scope) -> Result<String, Failure> {
        if let Some(template) = &self.response_url {
            return required("response_url", template, scope);
        }
        let url = scope.data.and_then(|data| {
            // A modal has a list of them.
            let of_modal = || data.at("response_urls").to_value()[0]["response_url"].as_str().map(str::to_owned);
            data.at("response_url").as_str().map(str::to_owned).or_else(of_modal)
        });
        url.ok_or_else(|| {
            Failure::permanent(
                "this event has no response_url: Slack gives one to commands, and to buttons in messages",
            )
        })
    }
}

#[async_trait]
impl Step for Respond {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let scope = &context.scope;
        let blank = self.connection.slack_response(&self.url(scope)?)?.made_up("ok");
        let mut message =
            self.message.as_ref().map_or_else(|| Ok(Draft::default()), |message| message.render(scope))?;
        // Left unsaid, it depends on what is being answered.
        message.set("replace_original", self.replace_original);
        if self.delete_original {
            message.set("delete_original", true);
        }
        if self.in_channel {
            message.set("response_type", "in_channel");
        }
        if let Some(ts) = optional(self.thread_ts.as_ref(), scope)? {
            message.set("thread_ts", ts);
        }
        let request = |body| with_json(blank.clone(), body);
        let call = Call { connection: &self.connection, request, pace: None, gets_reasons: false };
        Ok(call.send(message, context, api::webhook).await?.output(|()| json!({})))
    }
}
