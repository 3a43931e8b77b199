//! The `slack.update` step.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Connection, Request};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::{Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::api::{Posted, web_api};
use super::call::{Call, with_json};
use super::cut::cut_bytes;
use super::message::{Content, Draft, Message};
use super::threads::Threads;
use crate::settings::{at_most_one, optional, required};
use crate::{Context, Settings};

/// Slack refuses an update with more text. Its reference says characters, and its users have measured bytes.
const MOST_BYTES: usize = 4000;

/// Replaces the content of a message that the app posted. Its output holds `channel` and `ts`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SlackUpdate {
    /// A connection of type `slack`, with a `token`.
    connection: At<String>,
    /// With `ts`, the channel's id, as `slack.post` gave it. With `thread_key`, it is needed only if
    /// the key was used in several channels.
    channel: Option<At<Template>>,
    /// The message's `ts`.
    ts: Option<Template>,
    /// In place of `ts`: update the first message that `slack.post` sent with this key.
    thread_key: Option<Template>,
    /// The new text, in Slack's `mrkdwn`.
    text: Option<Template>,
    /// The new blocks. Without any, the message loses those it had.
    blocks: Option<At<Tree>>,
    /// The new attachments. Without any, the message loses those it had.
    attachments: Option<At<Tree>>,
    /// A bar beside the message: `good`, `warning`, `danger` or a code such as `"#439fe0"`.
    color: Option<Template>,
}

enum Target {
    Message { channel: Template, ts: Template },
    Thread { key: Template, channel: Option<Template> },
}

struct Update {
    connection: Arc<Connection>,
    target: Target,
    message: Message,
}

impl Settings for SlackUpdate {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let Self { text, blocks, attachments, color, .. } = self;
        let message = Message::new(Content { text, blocks, attachments, color }, node, d);
        at_most_one(node, &["ts", "thread_key"], d);
        let connection = context.connections.resolve(&self.connection, &["slack"], d);
        if connection.as_ref().is_some_and(|connection| connection.is_slack_webhook()) {
            d.error(&self.connection.position, "an incoming webhook cannot update a message")
                .help("give the connection a bot \"token\" in place of \"webhook_url\"");
        }
        let target = match (self.thread_key, self.channel, self.ts) {
            (Some(key), channel, _) => Target::Thread { key, channel: channel.map(|channel| channel.value) },
            (None, Some(channel), Some(ts)) => {
                if channel.constant().is_some_and(|name| name.starts_with('#')) {
                    d.warning(&channel.position, "Slack updates a message by its channel's id, and not by its name")
                        .help("use the \"channel\" in the output of the slack.post step");
                }
                Target::Message { channel: channel.value, ts }
            }
            _ => {
                d.error(node.position(), "this step does not say which message to update")
                    .help("add \"channel\" and \"ts\", or \"thread_key\"");
                return None;
            }
        };
        Some(Update { connection: connection?, target, message })
    }
}

impl Update {
    async fn locate(&self, context: &StepContext<'_>) -> Result<Posted, Failure> {
        let scope = &context.scope;
        let (key, channel) = match &self.target {
            Target::Thread { key, channel } => {
                (required("thread_key", key, scope)?, optional(channel.as_ref(), scope)?)
            }
            Target::Message { channel, ts } => {
                return Ok(Posted { channel: required("channel", channel, scope)?, ts: required("ts", ts, scope)? });
            }
        };
        let mut threads = Threads::of(&key, &self.connection, context.store).all().await?;
        threads.retain(|thread| channel.as_ref().is_none_or(|channel| thread.is_in(channel)));
        match &threads[..] {
            [thread] => Ok(thread.parent.clone()),
            // A dry run does not see what earlier runs remembered.
            [] if self.connection.is_offline() => Ok(Posted::made_up()),
            [] => Err(Failure::permanent(format!("no message was posted with the thread_key {key:?}"))),
            several => Err(Failure::permanent(format!(
                "the thread_key {key:?} has a message in {} channels: add \"channel\" to say which",
                several.len()
            ))),
        }
    }
}

#[async_trait]
impl Step for Update {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let message = self.message.render(&context.scope)?;
        let target = self.locate(context).await?;
        replace(&self.connection, &target, message, context).await?;
        Ok(json!(target))
    }
}

/// Puts `message` in the place of all that `target` shows.
pub(super) async fn replace(
    connection: &Connection,
    target: &Posted,
    message: Draft,
    context: &StepContext<'_>,
) -> Result<(), Failure> {
    let request = |body| with_json(Request::post("chat.update").made_up(target.to_reply()), replacing(target, body));
    Call { connection, request, pace: None, gets_reasons: true }.send(message, context, web_api).await.map(drop)
}

fn replacing(target: &Posted, mut body: Map<String, Value>) -> Map<String, Value> {
    if let Some(Value::String(text)) = body.get_mut("text") {
        cut_bytes(text, MOST_BYTES);
    }
    // Slack keeps what an update does not name, except that text takes the place of blocks.
    if body.contains_key("attachments") && !body.contains_key("text") {
        body.insert("text".into(), "".into());
        body.entry("blocks").or_insert(json!([]));
    }
    body.entry("attachments").or_insert(json!([]));
    body.insert("channel".into(), target.channel.as_str().into());
    body.insert("ts".into(), target.ts.as_str().into());
    // Unlike a post, an update is by default read as if a person had typed it.
    body.insert("parse".into(), "none".into());
    body
}
