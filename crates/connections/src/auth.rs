//! How a connection proves who it is.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hookspan_core::Secret;
use http::HeaderValue;

use crate::oauth::OAuth;

pub(crate) enum Credentials {
    None,
    Fixed(Authorization),
    OAuth(Arc<OAuth>),
}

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
