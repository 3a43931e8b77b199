//! `type: cycle`

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Kind, Node, Rate};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde_json::{Map, Value};

use super::draft::Draft;
use super::shared::settings;
use crate::connection::{Connection, Profile};
use crate::oauth::OAuthSettings;
use crate::services::Context;
use crate::written::http_url;

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "cycle", schema: CycleConnection::json_schema, build };

settings! {
    /// Cycle's GraphQL API.
    struct CycleConnection {
        /// The GraphQL endpoint. The default is `https://api.product.cycle.app/graphql`.
        url: Option<At<String>>,
        /// A personal API key.
        token: Option<At<Secret>>,
        /// In place of `token`. It needs `token_url`.
        oauth: Option<At<OAuthSettings>>,
        /// The most calls to make. Cycle allows `2000/h` from one address.
        rate_limit: Option<Rate>,
        /// Where subscriptions connect. The default is `url`.
        websocket_url: Option<At<String>>,
        /// The payload with which a subscription introduces itself. By default it holds `Authorization`.
        connection_init: Option<Map<String, Value>>,
    }
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let settings: CycleConnection = node.read(d)?;
    let draft = Draft {
        profile: Profile::named(KIND.name),
        shared: settings.shared(),
        token: settings.token,
        oauth: settings.oauth,
        credentials_help: Some("give it a `token` or `oauth`"),
        rate_limit: settings.rate_limit,
        websocket_url: settings.websocket_url,
        connection_init: settings.connection_init,
        ..Draft::default()
    };
    let mut url = http_url(&settings.url.unwrap_or_else(|| String::from("https://api.product.cycle.app").into()), d);
    if url.path() == "/" {
        url.set_path("graphql");
    }
    draft.build(url, node, context, d)
}
