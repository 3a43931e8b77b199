//! `type: slack`

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Kind, Node, Rate};
use hookspan_core::{Failure, Secret};
use http::HeaderValue;
use schemars::JsonSchema;
use url::Url;

use super::draft::Draft;
use super::shared::settings;
use crate::address::below;
use crate::connection::{Connection, Profile};
use crate::oauth::{Defaults, OAuthSettings};
use crate::request::Request;
use crate::services::Context;
use crate::written::{given, http_url};

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "slack", schema: SlackConnection::json_schema, build };

/// Where Slack and GovSlack take answers to commands and interactions.
const RESPONSE_ORIGINS: [&str; 2] = ["https://hooks.slack.com", "https://hooks.slack-gov.com"];

settings! {
    /// A Slack workspace, through the Web API or one incoming webhook.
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
    }
}

/// Marks a connection that has a `webhook_url`.
#[derive(Clone)]
struct IncomingWebhook;

impl Connection {
    pub fn is_slack_webhook(&self) -> bool {
        self.profile.details.get::<IncomingWebhook>().is_some()
    }

    /// A POST to an event's `response_url`, which must be at Slack or at the host of the connection's `url`.
    /// It is sent with none of the connection's credentials or headers.
    pub fn slack_response(&self, response_url: &str) -> Result<Request, Failure> {
        let url = checked_response_url(response_url, &self.url).map_err(Failure::permanent)?;
        Ok(Request { secret_url: Some(url.into()), ..Request::post("") })
    }
}

fn checked_response_url(text: &str, own: &Url) -> Result<Url, String> {
    let url = Url::parse(text).map_err(|error| format!("the response_url is not a URL: {error}"))?;
    if !matches!(url.scheme(), "http" | "https") || !url.username().is_empty() || url.password().is_some() {
        return Err("the response_url is not a plain http or https URL".into());
    }
    let origin = url.origin().ascii_serialization();
    if !RESPONSE_ORIGINS.contains(&origin.as_str()) && url.origin() != own.origin() {
        return Err(format!("the response_url is at {origin}, which is neither Slack nor the connection's `url`"));
    }
    Ok(url)
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let settings: SlackConnection = node.read(d)?;
    let draft = Draft {
        shared: settings.shared(),
        token: settings.token,
        oauth: settings.oauth,
        channel_rate: settings.channel_rate.or(Some(Rate { count: 1, per: Duration::from_secs(1) })),
        rate_limit: settings.rate_limit,
        ..Draft::default()
    };

    if let Some(webhook) = given(settings.webhook_url.as_ref()) {
        if given(draft.token.as_ref()).is_some() || draft.oauth.is_some() {
            d.error(&webhook.position, "an incoming webhook takes no `token` or `oauth`")
                .help("keep one of them, or make two connections");
        }
        let url = http_url(&At { value: webhook.expose().into(), position: webhook.position.clone() }, d);
        // The URL may have been spelt another way, and the secret is in its path.
        drop(Secret::new(url.as_str()));
        drop(Some(url.path()).filter(|path| path.len() > 20).map(Secret::new));
        return Draft { profile: Profile::named(KIND.name).with(IncomingWebhook), ..draft }
            .build(url, node, context, d);
    }

    if let Some(token) = draft.token.as_ref().filter(|token| token.expose().trim().starts_with("https://")) {
        d.error(&token.position, "this token is a URL")
            .help("for an incoming webhook, write `webhook_url:` in place of `token:`");
    }
    let url = http_url(&settings.url.unwrap_or_else(|| String::from("https://slack.com/api").into()), d);
    let oauth_defaults = Defaults {
        authorize_url: url.join("/oauth/v2/authorize").ok(),
        token_url: Some(below(&url, "oauth.v2.access")),
        scope: Some("chat:write"),
        lacks_pkce: true,
        ..Defaults::default()
    };
    let credentials_help = Some("give it a bot `token`, a `webhook_url` or `oauth`");
    let profile = Profile {
        rests_by_route: true,
        // Slack warns of JSON that has no charset.
        json_type: Some(HeaderValue::from_static("application/json; charset=utf-8")),
        ..Profile::named(KIND.name)
    };
    Draft { profile, oauth_defaults, credentials_help, ..draft }.build(url, node, context, d)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_goes_only_to_slack_or_to_the_connections_host() {
        let check = |url| checked_response_url(url, &"http://proxy.test:8080/api".parse().unwrap());
        for url in ["https://hooks.slack.com/s3", "https://HOOKS.slack-gov.com:443/s3", "http://proxy.test:8080/s3"] {
            assert!(check(url).is_ok(), "{url}");
        }
        for url in [
            "http://hooks.slack.com/s3",
            "https://hooks.slack.com:8443/s3",
            "https://hooks.slack.com.other.test/s3",
            "https://hooks.slack.com@other.test/s3",
            "https://user@hooks.slack.com/s3",
            "blob:https://hooks.slack.com/s3",
            "http://proxy.test/s3",
            "/s3",
        ] {
            assert!(!check(url).unwrap_err().contains("s3"), "{url}");
        }
    }
}
