//! `type: http`

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Kind, Node, OneOrMany, Rate, Size, Span};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::common::{Draft, Headers, given, http_url};
use crate::oauth::OAuthSettings;
use crate::signing::Signer;
use crate::{Authorization, Connection, Context};

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "http", schema: HttpConnection::json_schema, build };

/// Any HTTP or GraphQL API.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct HttpConnection {
    /// Every request goes to this address, or below it. For GraphQL, it is the endpoint.
    url: At<String>,
    /// Sent as `Authorization: Bearer`.
    token: Option<At<Secret>>,
    /// A user name and a password, in place of `token`.
    basic: Option<At<Basic>>,
    /// OAuth 2, in place of `token`.
    oauth: Option<At<OAuthSettings>>,
    /// Headers to send with every request, such as an API key.
    headers: Option<Headers>,
    /// Signs each request as Standard Webhooks: `whsec_` and base64. A list signs with each, for rotation.
    signing_secret: Option<At<OneOrMany<At<Secret>>>>,
    /// The most calls to make, such as `10/s`. They are evenly spaced, across all replicas.
    rate_limit: Option<Rate>,
    /// How long a call may take, its reply included. The default is `30s`.
    timeout: Option<At<Span>>,
    /// The largest reply to read. The default is `10MiB`.
    max_reply: Option<Size>,
    /// CA certificates to trust beside the system's, as PEM text: `${file:ca.pem}`.
    ca: Option<At<String>>,
    /// Where subscriptions connect. The default is `url`.
    websocket_url: Option<At<String>>,
}

/// HTTP basic authentication.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Basic {
    /// The user name.
    username: At<String>,
    /// The password. Leave it out for a service that takes an API key as the user name.
    password: Option<Secret>,
}

impl Basic {
    pub fn authorization(&self, d: &mut Diagnostics) -> Option<Authorization> {
        if self.username.contains(':') {
            d.error(&self.username.position, "a user name cannot hold a colon")
                .help("put what follows it in `password`");
        }
        let password = self.password.as_ref().map_or("", Secret::expose);
        if password.is_empty() {
            drop(Secret::new(self.username.as_str()));
        }
        Authorization::basic(&self.username, password)
    }
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let HttpConnection {
        url,
        token,
        basic,
        oauth,
        headers,
        signing_secret,
        rate_limit,
        timeout,
        max_reply,
        ca,
        websocket_url,
    } = node.read(d)?;
    let signer = signing_secret.map(|secrets| signer(&secrets, d)).unwrap_or_default();
    let draft = Draft {
        token,
        basic,
        oauth,
        headers,
        signer,
        rate_limit,
        timeout,
        max_reply,
        ca,
        websocket_url,
        ..Draft::default()
    };
    draft.build(http_url(&url, d), node, context, d)
}

fn signer(written: &At<OneOrMany<At<Secret>>>, d: &mut Diagnostics) -> Signer {
    let mut signer = Signer::default();
    let secrets: Vec<_> = written.iter().filter_map(|secret| given(Some(secret))).collect();
    if secrets.is_empty() {
        d.error(&written.position, "the signing secret is empty")
            .help("leave the setting out to send unsigned requests");
    }
    for secret in secrets.iter().filter(|secret| !secret.is_placeholder()) {
        if let Err(problem) = signer.add(secret) {
            d.error(&secret.position, problem).help("make one with: echo whsec_$(openssl rand -base64 32)");
        }
    }
    signer
}
