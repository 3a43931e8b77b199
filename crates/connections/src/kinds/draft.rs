//! From what a type makes of its settings to a connection.

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Node, Rate};
use hookspan_core::Secret;
use serde_json::{Map, Value};
use url::Url;

use super::shared::Shared;
use crate::auth::{Authorization, Basic};
use crate::client::Client;
use crate::connection::{Connection, Credentials, Profile};
use crate::health::Health;
use crate::limits::{Limits, Spacing, micros};
use crate::oauth::{Defaults, OAuth, OAuthSettings};
use crate::services::Context;
use crate::signing::Signer;
use crate::written::{given, parse_url, redact_if_secret};

/// A connection as one type's settings describe it.
#[derive(Default)]
pub(super) struct Draft {
    pub profile: Profile,
    pub shared: Shared,
    pub graphql_url: Option<Url>,
    pub websocket_url: Option<At<String>>,
    pub connection_init: Option<Map<String, Value>>,
    pub token: Option<At<Secret>>,
    pub basic: Option<At<Basic>>,
    pub oauth: Option<At<OAuthSettings>>,
    pub oauth_defaults: Defaults,
    /// What to say if there are no credentials, for a service that needs some.
    pub credentials_help: Option<&'static str>,
    pub signer: Signer,
    pub rate_limit: Option<Rate>,
    pub channel_rate: Option<Rate>,
}

impl Draft {
    pub fn build(self, url: Url, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
        let Context { name, services } = context;
        let client = Arc::new(self.shared.client(d));
        let auth = self.auth(&client, node, context, d);
        let headers = self.shared.headers(matches!(auth, Some(Credentials::Fixed(_) | Credentials::OAuth(_))), d);
        let graphql_url = self.graphql_url.unwrap_or_else(|| url.clone());
        let websocket_url = match &self.websocket_url {
            Some(given) => parse_url(given, &["wss", "ws", "https", "http"], d),
            None => graphql_url.clone(),
        };
        self.connection_init.iter().for_each(redact_secrets);
        let gap = |rate: Rate| micros(rate.per).div_ceil(rate.count.into());
        let spacing = Spacing { rate: self.rate_limit.map(gap), pace: self.channel_rate.map(gap) };
        Some(Arc::new(Connection {
            name: name.clone(),
            profile: self.profile,
            services: services.clone(),
            url,
            graphql_url,
            websocket_url: as_websocket(websocket_url),
            connection_init: self.connection_init,
            headers,
            auth: auth?,
            signer: self.signer,
            limits: Limits::new(name, node.fingerprint(), spacing, services),
            client,
            health: Health::new(name),
        }))
    }

    fn auth(&self, client: &Arc<Client>, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Credentials> {
        match (given(self.token.as_ref()), &self.basic, &self.oauth) {
            (None, None, None) => {
                if let Some(help) = self.credentials_help {
                    match &self.token {
                        Some(token) => d.error(&token.position, "the token is empty"),
                        None => d.error(node.position(), "this connection has no credentials"),
                    }
                    .help(help);
                }
                Some(Credentials::None)
            }
            (Some(token), None, None) => {
                let text = token.expose().trim_start_matches("Bearer ").trim_start();
                let bearer = Authorization::bearer(Secret::new(text).expose()).or_else(|| {
                    d.error(&token.position, "the token holds a line break or a character that is not ASCII");
                    None
                });
                bearer.map(Credentials::Fixed)
            }
            (None, Some(basic), None) => basic.authorization(d).map(Credentials::Fixed),
            (None, None, Some(oauth)) => {
                let provider = oauth.check(&oauth.position, &self.oauth_defaults, d)?;
                Some(Credentials::OAuth(Arc::new(OAuth::new(
                    &context.name,
                    provider,
                    client.clone(),
                    &context.services,
                ))))
            }
            (token, basic, oauth) => {
                let keys = [("`token`", token.is_some()), ("`basic`", basic.is_some()), ("`oauth`", oauth.is_some())];
                let keys: Vec<_> = keys.into_iter().filter_map(|(key, set)| set.then_some(key)).collect();
                let at = token.as_ref().map(|token| &token.position).or(basic.as_ref().map(|basic| &basic.position))?;
                d.error(at, format!("this connection has {}", keys.join(" and "))).help("keep one of them");
                None
            }
        }
    }
}

fn as_websocket(mut url: Url) -> Url {
    let scheme = if matches!(url.scheme(), "https" | "wss") { "wss" } else { "ws" };
    // It can fail only for a scheme other than these four.
    let _ = url.set_scheme(scheme);
    url
}

fn redact_secrets(fields: &Map<String, Value>) {
    for (name, value) in fields {
        match value {
            Value::String(text) => redact_if_secret(name, text),
            Value::Object(fields) => redact_secrets(fields),
            _ => {}
        }
    }
}
