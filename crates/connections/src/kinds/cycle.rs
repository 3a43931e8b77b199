//! `type: cycle`

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Kind, Node, Rate, Size, Span};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Service;
use super::common::{Draft, Headers, http_url};
use crate::oauth::OAuthSettings;
use crate::{Connection, Context};

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "cycle", schema: CycleConnection::json_schema, build };

/// Cycle's GraphQL API.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CycleConnection {
    /// The GraphQL endpoint. The default is `https://api.product.cycle.app/graphql`.
    url: Option<At<String>>,
    /// A personal API key.
    token: Option<At<Secret>>,
    /// In place of `token`. It needs `token_url`.
    oauth: Option<At<OAuthSettings>>,
    /// The most calls to make. Cycle allows `2000/h` from one address.
    rate_limit: Option<Rate>,
    /// How long a call may take. The default is `30s`.
    timeout: Option<At<Span>>,
    /// Where subscriptions connect. The default is `url`.
    websocket_url: Option<At<String>>,
    /// The largest reply to read. The default is `10MiB`.
    max_reply: Option<Size>,
    /// Headers to send with every request.
    headers: Option<Headers>,
    /// CA certificates to trust beside the system's, as PEM text: `${file:ca.pem}`.
    ca: Option<At<String>>,
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let CycleConnection { url, token, oauth, rate_limit, timeout, websocket_url, max_reply, headers, ca } =
        node.read(d)?;
    let mut url = http_url(&url.unwrap_or_else(|| String::from("https://api.product.cycle.app").into()), d);
    if url.path() == "/" {
        url.set_path("graphql");
    }
    let draft =
        Draft { service: Service::Cycle, credentials_help: Some("give it a `token` or `oauth`"), ..Draft::default() };
    Draft { token, oauth, rate_limit, timeout, websocket_url, max_reply, headers, ca, ..draft }
        .build(url, node, context, d)
}
