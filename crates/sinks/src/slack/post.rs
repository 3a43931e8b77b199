//! The `slack.post` step.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Connection, Request};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::{Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::{self, Posted, Receipt};
use super::call::{Call, Sent};
use super::cut::cut;
use super::message::{Draft, Message};
use super::people::People;
use super::threads::{Thread, Threads, channel_key};
use crate::settings::{at_most_one, optional, required};
use crate::{Context, Settings};

/// Slack itself cuts here, wherever that falls.
const LONGEST_TEXT: usize = 40_000;

/// Posts a Slack message. Its output holds `channel` and `ts`, except through an incoming webhook.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SlackPost {
    /// A connection of type `slack`.
    connection: At<String>,
    /// A channel's name or id, or a user's id. Quote a name that starts with `#`.
    channel: Option<Template>,
    /// In place of `channel`: the address of a person, who gets a direct message.
    email: Option<Template>,
    /// The message, in Slack's `mrkdwn`. With `blocks`, it is the text of the notification.
    text: Option<Template>,
    /// Block Kit blocks. One whose text renders blank is left out.
    blocks: Option<At<Tree>>,
    /// The `ts` of the message to reply to. If it renders blank, the message goes to the channel.
    thread_ts: Option<Template>,
    /// In place of `thread_ts`: the first message with this key begins a thread, and later ones reply in it.
    thread_key: Option<Template>,
    /// Whether Slack shows previews of the links in the message.
    #[serde(default)]
    unfurl: bool,
}

enum Destination {
    /// The channel is fixed when the webhook is made.
    Webhook,
    Channel(Template),
    Person(Template, People),
}

struct Post {
    connection: Arc<Connection>,
    destination: Destination,
    message: Message,
    thread_ts: Option<Template>,
    thread_key: Option<Template>,
    unfurl: bool,
}

impl Settings for SlackPost {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let message = Message::new(self.text, self.blocks, node, d);
        at_most_one(node, &["channel", "email"], d);
        at_most_one(node, &["thread_ts", "thread_key"], d);
        let connection = context.connections.resolve(&self.connection, &["slack"], d)?;
        let destination = match (self.channel, self.email) {
            _ if connection.is_slack_webhook() => {
                check_for_webhook(node, d);
                Destination::Webhook
            }
            (Some(channel), _) => Destination::Channel(channel),
            (_, Some(email)) => Destination::Person(email, People::default()),
            (None, None) => {
                d.error(node.get("channel").unwrap_or(node).position(), "this message has no \"channel\" or \"email\"")
                    .help("write `channel: \"#general\"`, with the quotes: YAML takes a bare # for a comment");
                return None;
            }
        };
        let Self { thread_ts, thread_key, unfurl, .. } = self;
        Some(Post { connection, destination, message, thread_ts, thread_key, unfurl })
    }
}

fn check_for_webhook(node: &Node, d: &mut Diagnostics) {
    const HELP: &str = "give the connection a bot \"token\" in place of \"webhook_url\"";
    if let Some(channel) = node.given("channel") {
        d.warning(channel.position(), "an incoming webhook posts to its own channel, whatever is written here")
            .help(format!("remove \"channel\", or {HELP}"));
    }
    for name in ["email", "thread_key"] {
        if let Some(value) = node.given(name) {
            d.error(value.position(), format!("\"{name}\" does not work through an incoming webhook")).help(HELP);
        }
    }
}

impl Post {
    async fn send(&self, channel: &str, message: Draft, context: &StepContext<'_>) -> Result<Sent<Receipt>, Failure> {
        let request = || Request::post("chat.postMessage").made_up(Posted::made_up().to_reply());
        let call = Call { connection: &self.connection, request, pace: Some(&channel_key(channel)) };
        call.send(message, context, Receipt::read).await
    }

    async fn send_in_thread(
        &self,
        threads: Threads<'_>,
        channel: &str,
        mut message: Draft,
        context: &StepContext<'_>,
    ) -> Result<Value, Failure> {
        let begun_by = context.idempotency_key();
        let thread = match threads.find(channel).await? {
            Some(thread) => thread,
            None => {
                let turn = threads.lock().await?;
                let found = async {
                    if let Some(thread) = threads.find(channel).await? {
                        return Ok(Sent::Answered(thread));
                    }
                    let parent = match self.send(channel, message.clone(), context).await? {
                        Sent::Answered(receipt) => receipt.posted,
                        // With no `ts` to remember, the next post begins the thread.
                        Sent::Unanswered(output) => return Ok(Sent::Unanswered(output)),
                    };
                    let thread = Thread { named: channel_key(channel), parent, begun_by };
                    threads.begin(&thread, None).await;
                    Ok::<_, Failure>(Sent::Answered(thread))
                }
                .await;
                turn.release().await;
                match found? {
                    Sent::Answered(thread) => thread,
                    Sent::Unanswered(output) => return Ok(output),
                }
            }
        };
        // This also holds on a retry after a crash, which must not reply to its own message.
        if thread.begun_by == begun_by {
            return Ok(json!(thread.parent));
        }
        message.arguments["thread_ts"] = thread.parent.ts.as_str().into();
        match self.send(channel, message, context).await {
            Ok(sent) => {
                if let Sent::Answered(Receipt { posted, stands_alone: true }) = &sent {
                    let next = Thread { named: thread.named.clone(), parent: posted.clone(), begun_by };
                    threads.begin(&next, Some(&thread)).await;
                }
                Ok(sent.output(|receipt| json!(receipt.posted)))
            }
            Err(Failure::Permanent(cause)) if cause.as_str().contains("thread_not_found") => {
                threads.forget(&thread).await?;
                Err(Failure::retry(format!("{cause}; the next attempt begins a new thread")))
            }
            Err(failure) => Err(failure),
        }
    }
}

#[async_trait]
impl Step for Post {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let scope = &context.scope;
        let mut message = self.message.render(scope, |text| cut(text, LONGEST_TEXT))?;
        message.arguments["unfurl_links"] = self.unfurl.into();
        message.arguments["unfurl_media"] = self.unfurl.into();
        if let Some(ts) = optional(self.thread_ts.as_ref(), scope)? {
            message.arguments["thread_ts"] = ts.into();
        }
        let channel = match &self.destination {
            Destination::Channel(channel) => required("channel", channel, scope)?,
            Destination::Person(email, people) => {
                people.find(&self.connection, &required("email", email, scope)?, context.trace).await?
            }
            Destination::Webhook => {
                let request = || Request::post("").made_up("ok");
                let call = Call { connection: &self.connection, request, pace: Some("") };
                return call.send(message, context, api::webhook).await.map(|sent| sent.output(|()| json!({})));
            }
        };
        message.arguments["channel"] = channel.as_str().into();
        match optional(self.thread_key.as_ref(), scope)? {
            Some(key) => {
                let threads = Threads::of(&key, &self.connection, context.store);
                self.send_in_thread(threads, &channel, message, context).await
            }
            None => Ok(self.send(&channel, message, context).await?.output(|receipt| json!(receipt.posted))),
        }
    }
}
