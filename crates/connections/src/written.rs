//! Reading the secrets and URLs in a connection's settings.

use hookspan_config::{At, Diagnostics};
use hookspan_core::Secret;
use url::Url;

use crate::address::stand_in;

/// A header or a query parameter whose name holds one of these is a secret.
const SECRET_NAMES: &[&str] = &["auth", "cookie", "credential", "key", "pass", "secret", "session", "sig", "token"];

/// A secret without the spaces around it. An empty one, as from `${NAME:-}`, counts as left out.
pub(crate) fn given(secret: Option<&At<Secret>>) -> Option<At<Secret>> {
    let secret = secret?;
    let value = Secret::new(secret.expose().trim());
    (!value.is_empty() || secret.is_placeholder()).then(|| At { value, position: secret.position.clone() })
}

pub(crate) fn http_url(text: &At<String>, d: &mut Diagnostics) -> Url {
    parse_url(text, &["https", "http"], d)
}

pub(crate) fn parse_url(text: &At<String>, schemes: &[&str], d: &mut Diagnostics) -> Url {
    let (problem, help) = match Url::parse(text.trim()) {
        _ if text.is_placeholder() => return stand_in(),
        _ if text.contains("{{") => (
            "a connection's URL cannot hold a template".into(),
            "an event never chooses the host: put the rest in the step's `path`".into(),
        ),
        Ok(url) if !url.username().is_empty() || url.password().is_some() => (
            "this URL holds a user name or a password".into(),
            "give credentials as settings of their own, such as `basic` or `token`".into(),
        ),
        Ok(mut url) if schemes.contains(&url.scheme()) => {
            let pairs = url.query().unwrap_or_default().split('&').filter_map(|pair| pair.split_once('='));
            pairs.for_each(|(name, value)| redact_if_secret(name, value));
            url.set_fragment(None);
            return url;
        }
        Ok(_) | Err(url::ParseError::RelativeUrlWithoutBase) => (
            format!("this URL must start with {}:// or {}://", schemes[0], schemes[1]),
            format!("write the whole address, such as {}://api.example.com", schemes[0]),
        ),
        Err(error) => (format!("this is not a URL: {error}"), "check the host and the port".to_owned()),
    };
    d.error(&text.position, problem).help(help);
    stand_in()
}

/// Not every value can count as a secret: `X-Team: design` would blank that word in every event.
pub(crate) fn redact_if_secret(name: &str, value: &str) {
    // Of `Token abc`, a service may quote the second word alone.
    let (name, value) = (name.to_ascii_lowercase(), value.split_whitespace().last().unwrap_or_default());
    let looks_random = value.len() >= 12 && value.contains(|c: char| c.is_ascii_digit());
    if looks_random || SECRET_NAMES.iter().any(|word| name.contains(word)) {
        drop(Secret::new(value));
    }
}
