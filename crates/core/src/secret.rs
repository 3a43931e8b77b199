//! Secrets, and keeping them out of text.
//!
//! A secret can come back in places that no type can guard, such as a service's error message. So
//! the process remembers each one it has held, and [`redact`] runs over all text that leaves it.

use std::borrow::Cow;
use std::collections::VecDeque;

use parking_lot::RwLock;
use secrecy::{ExposeSecret, SecretString};

/// What stands where a secret was.
pub const REDACTED: &str = "[redacted]";

/// Blanking anything shorter would make ordinary text unreadable, and would point at the secret.
const SHORTEST: usize = 6;

/// Rotating tokens would otherwise grow the list for ever.
const MOST_TOKENS: usize = 256;

struct Known {
    configured: Vec<SecretString>,
    tokens: VecDeque<SecretString>,
}

static KNOWN: RwLock<Known> = RwLock::new(Known { configured: Vec::new(), tokens: VecDeque::new() });

impl Known {
    fn iter(&self) -> impl Iterator<Item = &str> {
        self.configured.iter().chain(&self.tokens).map(ExposeSecret::expose_secret)
    }

    fn lacks(&self, text: &str) -> bool {
        text.len() >= SHORTEST && self.iter().all(|known| known != text)
    }
}

/// A token, password or signing key. It never prints.
#[derive(Clone)]
pub struct Secret(SecretString);

impl Secret {
    /// A configured secret, redacted for as long as the process lives.
    pub fn new(text: impl Into<String>) -> Self {
        let secret = Self(text.into().into());
        let mut known = KNOWN.write();
        if known.lacks(secret.expose()) {
            known.configured.push(secret.0.clone());
        }
        secret
    }

    /// A token that a service issued and will replace. The most recent ones are redacted.
    pub fn issued(text: impl Into<String>) -> Self {
        let secret = Self(text.into().into());
        let mut known = KNOWN.write();
        if known.lacks(secret.expose()) {
            if known.tokens.len() == MOST_TOKENS {
                known.tokens.pop_front();
            }
            known.tokens.push_back(secret.0.clone());
        }
        secret
    }

    pub fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    pub fn is_empty(&self) -> bool {
        self.expose().is_empty()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(REDACTED)
    }
}

impl<'de> serde::Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(rename = "Secret")]
        struct Marked(String);
        // The name tells a deserializer that this value must not appear in its messages.
        Marked::deserialize(deserializer).map(|marked| Self::new(marked.0))
    }
}

impl schemars::JsonSchema for Secret {
    fn schema_name() -> Cow<'static, str> {
        "Secret".into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut schemars::SchemaGenerator) -> schemars::Schema {
        String::json_schema(generator)
    }
}

/// Replaces every known secret in `text`.
pub fn redact(text: &str) -> Cow<'_, str> {
    let known = KNOWN.read();
    let mut found: Vec<&str> = known.iter().filter(|secret| text.contains(secret)).collect();
    // Longest first, so that a secret which contains another goes whole.
    found.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    found.into_iter().fold(Cow::Borrowed(text), |text, secret| text.replace(secret, REDACTED).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_that_contains_another_is_removed_whole() {
        let _ = (Secret::new("xoxb-inner"), Secret::issued("xoxb-inner-and-more"));
        assert_eq!(redact("bad token xoxb-inner-and-more!"), "bad token [redacted]!");
    }

    #[test]
    fn a_secret_never_prints() {
        assert_eq!(format!("{:?}", Secret::new("abc")), REDACTED);
    }
}
