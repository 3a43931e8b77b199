//! `type: bluescape`

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Kind, Node, Rate};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use url::Url;

use super::draft::Draft;
use super::shared::settings;
use crate::address::below;
use crate::connection::{Connection, Profile};
use crate::oauth::{Defaults, Encoding, OAuthSettings};
use crate::services::Context;
use crate::written::http_url;

pub(super) const KIND: Kind<Context, Arc<Connection>> =
    Kind { name: "bluescape", schema: BluescapeConnection::json_schema, build };

settings! {
    /// A Bluescape instance.
    struct BluescapeConnection {
        /// The instance's API host. The default is `https://api.apps.us.bluescape.com`.
        url: Option<At<String>>,
        /// Which API carries traits, member look-ups and OAuth. The default is `v3`.
        api: Option<Api>,
        /// An access token, in place of `oauth`. Bluescape's last about two weeks.
        token: Option<At<Secret>>,
        /// The Bluescape application to log in with. Its URLs follow from `url` and `api`.
        oauth: Option<At<OAuthSettings>>,
        /// The mutation that writes traits on v3. The default is `updateTraits`.
        traits_mutation: Option<TraitMutation>,
        /// Where subscriptions connect. The default is `/v3/graphql` on the API host.
        websocket_url: Option<At<String>>,
        /// The most calls to make, such as `10/s`. Bluescape does not publish its limit.
        rate_limit: Option<Rate>,
        /// The payload with which a subscription introduces itself. By default it holds `Authorization`.
        connection_init: Option<Map<String, Value>>,
    }
}

/// A generation of Bluescape's API.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Api {
    /// GraphQL.
    #[default]
    V3,
    /// REST. Bluescape has announced its end.
    V2,
}

/// The GraphQL mutation that writes traits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum TraitMutation {
    /// The current one.
    #[default]
    UpdateTraits,
    /// That of early v3 instances.
    AddTraits,
}

impl TraitMutation {
    pub fn name(self) -> &'static str {
        match self {
            Self::UpdateTraits => "updateTraits",
            Self::AddTraits => "addTraits",
        }
    }
}

/// What the Bluescape steps ask of their connection.
impl Connection {
    pub fn api(&self) -> Api {
        self.profile.details.get().copied().unwrap_or_default()
    }

    pub fn trait_mutation(&self) -> TraitMutation {
        self.profile.details.get().copied().unwrap_or_default()
    }
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let settings: BluescapeConnection = node.read(d)?;
    let shared = settings.shared();
    let url = settings.url.unwrap_or_else(|| String::from("https://api.apps.us.bluescape.com").into());
    let (url, api) = (without_version(http_url(&url, d)), settings.api.unwrap_or_default());
    let draft = Draft {
        profile: Profile::named(KIND.name).with(api).with(settings.traits_mutation.unwrap_or_default()),
        shared,
        graphql_url: Some(below(&url, "v3/graphql")),
        token: settings.token,
        oauth: settings.oauth,
        oauth_defaults: oauth_defaults(&url, api),
        credentials_help: Some("give it `oauth` with the application's `client_id` and `client_secret`, or a `token`"),
        rate_limit: settings.rate_limit,
        websocket_url: settings.websocket_url,
        connection_init: settings.connection_init,
        ..Draft::default()
    };
    draft.build(url, node, context, d)
}

/// Bluescape's pages give the address with a version, and people paste it so.
fn without_version(mut url: Url) -> Url {
    let path = url.path().trim_end_matches('/').to_owned();
    url.set_path(["/v3/graphql", "/v3", "/v2"].iter().find_map(|version| path.strip_suffix(version)).unwrap_or(&path));
    url
}

fn oauth_defaults(url: &Url, api: Api) -> Defaults {
    let bluescape = Defaults { is_bluescape: true, ..Defaults::default() };
    match api {
        Api::V3 => Defaults {
            authorize_url: Some(below(url, "v3/oauth2/authorize")),
            token_url: Some(below(url, "v3/oauth2/token")),
            scope: Some("v2legacy offline_access"),
            ..bluescape
        },
        Api::V2 => {
            // Its tokens come from a sibling host, where the instance follows Bluescape's naming.
            let mut token_url = below(url, "api/v2/oauth2/token");
            let sibling = url.domain().filter(|host| host.starts_with("api.")).map(|host| format!("identity-{host}"));
            let named = sibling.is_none_or(|host| token_url.set_host(Some(&host)).is_ok());
            Defaults {
                authorize_url: Some(below(url, "authorize")),
                token_url: named.then_some(token_url),
                encoding: Encoding::Json,
                lacks_pkce: true,
                ..bluescape
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn oauth_urls_stay_on_the_configured_instance() {
        for (url, api, authorize, token) in [
            (
                "https://api.x.test/v3/",
                Api::V3,
                "https://api.x.test/v3/oauth2/authorize",
                "https://api.x.test/v3/oauth2/token",
            ),
            (
                "https://api.x.test",
                Api::V2,
                "https://api.x.test/authorize",
                "https://identity-api.x.test/api/v2/oauth2/token",
            ),
            ("http://board:81/v2", Api::V2, "http://board:81/authorize", "http://board:81/api/v2/oauth2/token"),
        ] {
            let defaults = oauth_defaults(&without_version(url.parse().unwrap()), api);
            assert_eq!(
                [defaults.authorize_url.unwrap().as_str(), defaults.token_url.unwrap().as_str()],
                [authorize, token]
            );
        }
    }
}
