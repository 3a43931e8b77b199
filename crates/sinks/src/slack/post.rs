//! The `slack.post` step.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Connection, Request};
use hookspan_core::{Failure, Scope, Step, StepContext};
use hookspan_template::{Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::{self, Posted, Receipt};
use super::call::{Call, Sent, with_json};
use super::message::{Content, Draft, Message};
use super::people::People;
use super::sender::Sender;
use super::threads::{Thread, Threads, channel_key};
use super::update::replace;
use crate::settings::{at_most_one, optional, required};
use crate::{Context, Settings};

/// Posts a Slack message. Its output holds `channel`, `ts` and `thread_ts`, except through an incoming webhook.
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
    /// Attachments, which show below the message. One with nothing to show is left out.
    attachments: Option<At<Tree>>,
    /// A bar beside the message: `good`, `warning`, `danger` or a code such as `"#439fe0"`.
    color: Option<Template>,
    /// The name to post under. Like an icon, it needs the scope `chat:write.customize`.
    username: Option<Template>,
    /// The emoji to show in place of the app's icon, such as `":fire:"`.
    icon_emoji: Option<Template>,
    /// In place of `icon_emoji`: the address of an image.
    icon_url: Option<Template>,
    /// The `ts` of the message to reply to. If it renders blank, the message goes to the channel.
    thread_ts: Option<Template>,
    /// In place of `thread_ts`: the first message with this key begins a thread, and later ones reply in it.
    thread_key: Option<Template>,
    /// What a later message with the same `thread_key` does.
    #[serde(default)]
    #[schemars(extend("default" = "reply"))]
    existing: Existing,
    /// Whether a reply in a thread also shows in the channel.
    #[serde(default)]
    reply_broadcast: bool,
    /// Whether Slack shows previews of the links in the message.
    #[serde(default)]
    unfurl: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(inline)]
enum Existing {
    #[default]
    Reply,
    Update,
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
    sender: Sender,
    thread_ts: Option<Template>,
    thread_key: Option<Template>,
    existing: Existing,
    reply_broadcast: bool,
    unfurl: bool,
}

impl Settings for SlackPost {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        self.check_threading(node, d);
        let Self { text, blocks, attachments, color, username, icon_emoji, icon_url, .. } = self;
        let message = Message::new(Content { text, blocks, attachments, color }, node, d);
        let sender = Sender { username, icon_emoji, icon_url };
        sender.check(node, d);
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
        let Self { thread_ts, thread_key, existing, reply_broadcast, unfurl, .. } = self;
        Some(Post {
            connection,
            destination,
            message,
            sender,
            thread_ts,
            thread_key,
            existing,
            reply_broadcast,
            unfurl,
        })
    }
}

impl SlackPost {
    fn check_threading(&self, node: &Node, d: &mut Diagnostics) {
        if let Some(existing) = node.given("existing").filter(|_| self.thread_key.is_none()) {
            d.error(existing.position(), "\"existing\" needs a \"thread_key\"")
                .help("add one that is the same for the events of one message, such as \"{{event.subject}}\"");
        }
        let replies = self.thread_ts.is_some() || (self.thread_key.is_some() && self.existing == Existing::Reply);
        if let Some(broadcast) = node.given("reply_broadcast").filter(|_| self.reply_broadcast && !replies) {
            d.warning(
                broadcast.position(),
                "\"reply_broadcast\" has no effect, since this step never replies in a thread",
            )
            .help("remove it");
        }
    }
}

fn check_for_webhook(node: &Node, d: &mut Diagnostics) {
    const HELP: &str = "give the connection a bot \"token\" in place of \"webhook_url\"";
    if let Some(channel) = node.given("channel") {
        d.warning(channel.position(), "an incoming webhook posts to its own channel, whatever is written here")
            .help(format!("remove \"channel\", or {HELP}"));
    }
    for (name, value) in
        ["username", "icon_emoji", "icon_url"].iter().filter_map(|name| Some((name, node.given(name)?)))
    {
        d.warning(value.position(), format!("an app's incoming webhook ignores \"{name}\"")).help(HELP);
    }
    for name in ["email", "thread_key"] {
        if let Some(value) = node.given(name) {
            d.error(value.position(), format!("\"{name}\" does not work through an incoming webhook")).help(HELP);
        }
    }
}

impl Post {
    /// Adds the arguments that only a new message has.
    fn as_new(&self, mut message: Draft, thread_ts: Option<&str>, scope: &Scope) -> Result<Draft, Failure> {
        message.set("unfurl_links", self.unfurl);
        message.set("unfurl_media", self.unfurl);
        if let Some(ts) = thread_ts {
            message.set("thread_ts", ts);
            message.arguments.extend(self.reply_broadcast.then(|| ("reply_broadcast".into(), true.into())));
        }
        self.sender.add_to(&mut message, scope)?;
        Ok(message)
    }

    async fn send(
        &self,
        channel: &str,
        thread_ts: Option<&str>,
        message: Draft,
        context: &StepContext<'_>,
    ) -> Result<Sent<Receipt>, Failure> {
        let mut message = self.as_new(message, thread_ts, &context.scope)?;
        message.set("channel", channel);
        let request = |body| with_json(Request::post("chat.postMessage").made_up(Posted::made_up().to_reply()), body);
        let call =
            Call { connection: &self.connection, request, pace: Some(&channel_key(channel)), gets_reasons: true };
        call.send(message, context, Receipt::read).await
    }

    async fn send_with_key(
        &self,
        threads: Threads<'_>,
        channel: &str,
        message: Draft,
        context: &StepContext<'_>,
    ) -> Result<Value, Failure> {
        loop {
            let thread = match self.find_or_begin(&threads, channel, &message, context).await? {
                Sent::Answered(thread) => thread,
                Sent::Unanswered(output) => return Ok(output),
            };
            // This also holds on a retry after a crash, which must not reply to its own message.
            if thread.begun_by == context.idempotency_key() {
                return Ok(thread.parent.output(None));
            }
            if self.existing == Existing::Reply {
                return self.reply(&threads, &thread, channel, message, context).await;
            }
            match replace(&self.connection, &thread.parent, message.clone(), context).await {
                Err(Failure::Permanent(cause)) if cause.as_str().contains("message_not_found") => {
                    threads.forget(&thread).await?;
                }
                outcome => return outcome.map(|()| thread.parent.output(None)),
            }
        }
    }

    /// The key's thread in this channel. If there is none, `message` begins it.
    async fn find_or_begin(
        &self,
        threads: &Threads<'_>,
        channel: &str,
        message: &Draft,
        context: &StepContext<'_>,
    ) -> Result<Sent<Thread>, Failure> {
        if let Some(thread) = threads.find(channel).await? {
            return Ok(Sent::Answered(thread));
        }
        let turn = threads.lock().await?;
        let found = async {
            if let Some(thread) = threads.find(channel).await? {
                return Ok(Sent::Answered(thread));
            }
            let parent = match self.send(channel, None, message.clone(), context).await? {
                Sent::Answered(receipt) => receipt.posted,
                // With no `ts` to remember, the next post begins the thread.
                Sent::Unanswered(output) => return Ok(Sent::Unanswered(output)),
            };
            let thread = Thread { named: channel_key(channel), parent, begun_by: context.idempotency_key() };
            threads.begin(&thread, None).await;
            Ok(Sent::Answered(thread))
        }
        .await;
        turn.release().await;
        found
    }

    async fn reply(
        &self,
        threads: &Threads<'_>,
        thread: &Thread,
        channel: &str,
        message: Draft,
        context: &StepContext<'_>,
    ) -> Result<Value, Failure> {
        let thread_ts = Some(thread.parent.ts.as_str());
        match self.send(channel, thread_ts, message, context).await {
            Ok(sent) => {
                if let Sent::Answered(Receipt { posted, stands_alone: true, .. }) = &sent {
                    let begun_by = context.idempotency_key();
                    let next = Thread { named: thread.named.clone(), parent: posted.clone(), begun_by };
                    threads.begin(&next, Some(thread)).await;
                }
                Ok(sent.output(|receipt| receipt.output(thread_ts)))
            }
            Err(Failure::Permanent(cause)) if cause.as_str().contains("thread_not_found") => {
                threads.forget(thread).await?;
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
        let (message, thread_ts) = (self.message.render(scope)?, optional(self.thread_ts.as_ref(), scope)?);
        let thread_ts = thread_ts.as_deref();
        let channel = match &self.destination {
            Destination::Channel(channel) => required("channel", channel, scope)?,
            Destination::Person(email, people) => {
                people.find(&self.connection, &required("email", email, scope)?, context.trace).await?
            }
            Destination::Webhook => {
                let request = |body| with_json(Request::post("").made_up("ok"), body);
                let call = Call { connection: &self.connection, request, pace: Some(""), gets_reasons: false };
                let sent = call.send(self.as_new(message, thread_ts, scope)?, context, api::webhook).await?;
                return Ok(sent.output(|()| json!({})));
            }
        };
        match optional(self.thread_key.as_ref(), scope)? {
            Some(key) => {
                let threads = Threads::of(&key, &self.connection, context.store);
                self.send_with_key(threads, &channel, message, context).await
            }
            None => Ok(self.send(&channel, thread_ts, message, context).await?.output(|sent| sent.output(thread_ts))),
        }
    }
}
