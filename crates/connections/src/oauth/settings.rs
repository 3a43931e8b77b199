//! The `oauth:` settings of a connection.

use std::collections::BTreeMap;

use hookspan_config::{At, Diagnostics, Position};
use hookspan_core::Secret;
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::Provider;
use crate::written::{given, http_url};

const REDIRECT_URI: &str = "http://127.0.0.1:8765/callback";

/// OAuth 2. Tokens are kept in the state store, and refreshed before they expire.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "OAuth")]
pub(crate) struct OAuthSettings {
    /// The application's id at the provider.
    client_id: At<String>,
    /// The application's secret. A public client has none.
    client_secret: Option<At<Secret>>,
    /// A starting value, in place of `hookspan login`. A new one replaces the stored login; an unchanged one does not.
    refresh_token: Option<At<Secret>>,
    /// How tokens are got. The default is `authorization_code`; it is `client_credentials` when there is no
    /// `authorize_url` and no `refresh_token`, and `implicit` on Bluescape v2 without a `client_secret`.
    grant: Option<Grant>,
    /// The redirect URL that the application has at the provider. The default is `http://127.0.0.1:8765/callback`.
    redirect_uri: Option<At<String>>,
    /// The scopes to ask for, written as the provider wants them.
    scope: Option<String>,
    /// The page where a person logs in. Slack and Bluescape connections have a default.
    authorize_url: Option<At<String>>,
    /// The token endpoint. Slack and Bluescape connections have a default.
    token_url: Option<At<String>>,
    /// More parameters for the login page and for token requests, such as `audience` or `resource`.
    params: Option<BTreeMap<String, String>>,
    /// How token requests are encoded. The default is `form`, and `json` on Bluescape v2.
    encoding: Option<Encoding>,
    /// Where the client's id and secret go in a token request. The default is `body`.
    client_auth: Option<ClientAuth>,
    /// Whether a login uses PKCE. It does by default, except on Slack and Bluescape v2.
    pkce: Option<bool>,
}

/// An OAuth flow.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Grant {
    /// A person logs in once, and a refresh token keeps the login alive.
    AuthorizationCode,
    /// A person logs in again whenever the token expires.
    Implicit,
    /// The application acts as itself, and nobody logs in.
    ClientCredentials,
}

/// The body of a token request.
#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "TokenEncoding")]
pub(crate) enum Encoding {
    #[default]
    Form,
    Json,
}

/// Where the client's id and secret go.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ClientAuth {
    /// Among the request's fields.
    #[default]
    Body,
    /// In an `Authorization: Basic` header.
    Basic,
}

/// What a type of connection knows of its provider.
#[derive(Default)]
pub(crate) struct Defaults {
    pub authorize_url: Option<Url>,
    pub token_url: Option<Url>,
    pub scope: Option<&'static str>,
    pub encoding: Encoding,
    pub lacks_pkce: bool,
    pub is_bluescape: bool,
}

impl OAuthSettings {
    pub fn check(&self, at: &Position, defaults: &Defaults, d: &mut Diagnostics) -> Option<Provider> {
        let mut url = |written: &Option<At<String>>| written.as_ref().map(|written| http_url(written, d));
        let authorize_url = url(&self.authorize_url).or_else(|| defaults.authorize_url.clone());
        let token_url = url(&self.token_url).or_else(|| defaults.token_url.clone());
        let client_secret = given(self.client_secret.as_ref()).map(|secret| secret.value);
        let seed = given(self.refresh_token.as_ref());

        let grant = self.grant.unwrap_or(match (&authorize_url, &self.refresh_token) {
            (None, None) => Grant::ClientCredentials,
            (_, None) if defaults.is_bluescape && defaults.lacks_pkce && client_secret.is_none() => Grant::Implicit,
            _ => Grant::AuthorizationCode,
        });
        if self.client_id.trim().is_empty() {
            d.error(&self.client_id.position, "the client id is empty");
        }
        if let Some(seed) = seed.as_ref().filter(|_| grant != Grant::AuthorizationCode) {
            d.error(&seed.position, "only `grant: authorization_code` uses a refresh token");
        }
        match grant {
            Grant::ClientCredentials if client_secret.is_none() => {
                d.error(at, "client credentials need a `client_secret`")
                    .help("for a login by a person, give an `authorize_url`");
            }
            Grant::AuthorizationCode | Grant::Implicit if authorize_url.is_none() && self.refresh_token.is_none() => {
                d.error(at, "a login needs an `authorize_url`")
                    .help("the provider's documentation calls it the authorization endpoint");
            }
            _ => {}
        }
        if let Some(uri) =
            self.redirect_uri.as_ref().filter(|uri| !uri.is_placeholder() && Url::parse(uri.trim()).is_err())
        {
            d.error(&uri.position, "this is not a whole URL").help(format!("leave it out for {REDIRECT_URI}"));
        }
        // The implicit flow never calls it, and needs only a name for its provider.
        let Some(token_url) = token_url.or_else(|| authorize_url.clone().filter(|_| grant == Grant::Implicit)) else {
            d.error(at, "`oauth` needs a `token_url` here")
                .help("the provider's documentation calls it the token endpoint");
            return None;
        };

        let default_scope = defaults.scope.filter(|_| grant != Grant::ClientCredentials);
        Some(Provider {
            grant,
            client_id: self.client_id.trim().into(),
            client_secret,
            seed: seed.map(|seed| seed.value),
            // As written: providers compare the text, and parsing would add a slash.
            redirect_uri: self.redirect_uri.as_ref().map_or(REDIRECT_URI, |uri| uri.trim()).into(),
            scope: self
                .scope
                .as_deref()
                .or(default_scope)
                .map(str::trim)
                .filter(|scope| !scope.is_empty())
                .map(Into::into),
            params: self.params.clone().unwrap_or_default(),
            authorize_url,
            token_url,
            encoding: self.encoding.unwrap_or(defaults.encoding),
            client_auth: self.client_auth.unwrap_or_default(),
            pkce: self.pkce.unwrap_or(!defaults.lacks_pkce),
            is_bluescape: defaults.is_bluescape,
        })
    }
}
