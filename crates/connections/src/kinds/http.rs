//! `type: http`

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Kind, Node, OneOrMany, Rate};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde_json::{Map, Value};

use super::draft::Draft;
use super::shared::settings;
use crate::auth::Basic;
use crate::connection::{Connection, Profile};
use crate::oauth::OAuthSettings;
use crate::services::Context;
use crate::signing::Signer;
use crate::written::{given, http_url};

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "http", schema: HttpConnection::json_schema, build };

settings! {
    /// Any HTTP or GraphQL API.
    struct HttpConnection {
        /// Every request goes to this address, or below it. For GraphQL, it is the endpoint.
        url: At<String>,
        /// Sent as `Authorization: Bearer`.
        token: Option<At<Secret>>,
        /// A user name and a password, in place of `token`.
        basic: Option<At<Basic>>,
        /// OAuth 2, in place of `token`.
        oauth: Option<At<OAuthSettings>>,
        /// Signs each request as Standard Webhooks: `whsec_` and base64. A list signs with each, for rotation.
        signing_secret: Option<At<OneOrMany<At<Secret>>>>,
        /// The most calls to make, such as `10/s`. They are evenly spaced, across all replicas.
        rate_limit: Option<Rate>,
        /// Where subscriptions connect. The default is `url`.
        websocket_url: Option<At<String>>,
        /// The payload with which a subscription introduces itself. By default it holds `Authorization`.
        connection_init: Option<Map<String, Value>>,
    }
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let settings: HttpConnection = node.read(d)?;
    let draft = Draft {
        profile: Profile::named(KIND.name),
        shared: settings.shared(),
        token: settings.token,
        basic: settings.basic,
        oauth: settings.oauth,
        signer: settings.signing_secret.map(|secrets| signer(&secrets, d)).unwrap_or_default(),
        rate_limit: settings.rate_limit,
        websocket_url: settings.websocket_url,
        connection_init: settings.connection_init,
        ..Draft::default()
    };
    draft.build(http_url(&settings.url, d), node, context, d)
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
