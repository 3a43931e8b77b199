//! How a connection proves who it is.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hookspan_config::{At, Diagnostics};
use hookspan_core::Secret;
use http::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;

/// The value of an `Authorization` header. It never prints.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authorization(pub(crate) HeaderValue);

impl Authorization {
    /// None when the token holds a character that no header can.
    pub(crate) fn bearer(token: &str) -> Option<Self> {
        Self::new("Bearer", token)
    }

    pub(crate) fn basic(username: &str, password: &str) -> Option<Self> {
        Self::new("Basic", Secret::new(STANDARD.encode(format!("{username}:{password}"))).expose())
    }

    fn new(scheme: &str, credentials: &str) -> Option<Self> {
        let mut value =
            HeaderValue::try_from(format!("{scheme} {credentials}")).ok().filter(|_| credentials.is_ascii())?;
        value.set_sensitive(true);
        Some(Self(value))
    }

    /// The whole value, such as `Bearer abc`.
    pub fn expose(&self) -> &str {
        self.0.to_str().unwrap_or_default()
    }
}

/// HTTP basic authentication.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Basic {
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
