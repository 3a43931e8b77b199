//! `type: slack`

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Kind, Node, Rate, Size, Span};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Service;
use super::common::{Draft, Headers, given, http_url};
use crate::address::below;
use crate::oauth::{Defaults, OAuthSettings};
use crate::{Connection, Context};

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "slack", schema: SlackConnection::json_schema, build };

/// A Slack workspace, through the Web API or one incoming webhook.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SlackConnection {
    /// The bot token, which starts with `xoxb-`.
    token: Option<At<Secret>>,
    /// The URL of an incoming webhook, in place of `token`. It posts to one channel, and cannot update a message.
    webhook_url: Option<At<Secret>>,
    /// In place of `token`, for an app with token rotation.
    oauth: Option<At<OAuthSettings>>,
    /// The address of the Web API. The default is `https://slack.com/api`.
    url: Option<At<String>>,
    /// How fast to post to any one channel. The default is `1/s`, which is Slack's limit.
    channel_rate: Option<Rate>,
    /// The most calls to make to Slack in all, such as `100/m`.
    rate_limit: Option<Rate>,
    /// Headers to send with every request.
    headers: Option<Headers>,
    /// How long a call may take. The default is `30s`.
    timeout: Option<At<Span>>,
    /// The largest reply to read. The default is `10MiB`.
    max_reply: Option<Size>,
    /// CA certificates to trust beside the system's, as PEM text: `${file:ca.pem}`.
    ca: Option<At<String>>,
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let SlackConnection { token, webhook_url, oauth, url, channel_rate, rate_limit, headers, timeout, max_reply, ca } =
        node.read(d)?;
    let channel_rate = channel_rate.or(Some(Rate { count: 1, per: Duration::from_secs(1) }));
    let draft = Draft { token, oauth, channel_rate, rate_limit, headers, timeout, max_reply, ca, ..Draft::default() };

    if let Some(webhook) = given(webhook_url.as_ref()) {
        if given(draft.token.as_ref()).is_some() || draft.oauth.is_some() {
            d.error(&webhook.position, "an incoming webhook takes no `token` or `oauth`")
                .help("keep one of them, or make two connections");
        }
        let url = http_url(&At { value: webhook.expose().into(), position: webhook.position.clone() }, d);
        // The URL may have been spelt another way, and the secret is in its path.
        drop(Secret::new(url.as_str()));
        drop(Some(url.path()).filter(|path| path.len() > 20).map(Secret::new));
        return Draft { service: Service::SlackWebhook, ..draft }.build(url, node, context, d);
    }

    if let Some(token) = draft.token.as_ref().filter(|token| token.expose().trim().starts_with("https://")) {
        d.error(&token.position, "this token is a URL")
            .help("for an incoming webhook, write `webhook_url:` in place of `token:`");
    }
    let url = http_url(&url.unwrap_or_else(|| String::from("https://slack.com/api").into()), d);
    let oauth_defaults = Defaults {
        authorize_url: url.join("/oauth/v2/authorize").ok(),
        token_url: Some(below(&url, "oauth.v2.access")),
        scope: Some("chat:write"),
        lacks_pkce: true,
        ..Defaults::default()
    };
    let credentials_help = Some("give it a bot `token`, a `webhook_url` or `oauth`");
    Draft { service: Service::Slack, oauth_defaults, credentials_help, ..draft }.build(url, node, context, d)
}
