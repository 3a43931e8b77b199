//! The settings that the types share, and their checks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Node, Rate, Size, Span};
use hookspan_core::Secret;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use url::Url;

use super::Service;
use super::http::Basic;
use crate::auth::Credentials;
use crate::connection::RESERVED;
use crate::health::Health;
use crate::limits::{Limits, Spacing, micros};
use crate::network::Network;
use crate::oauth::{Defaults, OAuth, OAuthSettings};
use crate::signing::Signer;
use crate::{Authorization, Connection, Context};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY: u64 = 10 << 20;

/// A header or a query parameter whose name holds one of these is a secret.
const SECRET_NAMES: &[&str] = &["auth", "cookie", "credential", "key", "pass", "secret", "session", "sig", "token"];

pub(super) type Headers = BTreeMap<At<String>, At<String>>;

/// A connection as one type's settings describe it.
#[derive(Default)]
pub(super) struct Draft {
    pub service: Service,
    pub graphql_url: Option<Url>,
    pub websocket_url: Option<At<String>>,
    pub token: Option<At<Secret>>,
    pub basic: Option<At<Basic>>,
    pub oauth: Option<At<OAuthSettings>>,
    pub oauth_defaults: Defaults,
    /// What to say if there are no credentials, for a service that needs some.
    pub credentials_help: Option<&'static str>,
    pub headers: Option<Headers>,
    pub signer: Signer,
    pub rate_limit: Option<Rate>,
    pub channel_rate: Option<Rate>,
    pub timeout: Option<At<Span>>,
    pub max_reply: Option<Size>,
    pub ca: Option<At<String>>,
}

impl Draft {
    pub fn build(self, url: Url, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
        let Context { name, services } = context;
        if let Some(timeout) = self.timeout.as_ref().filter(|timeout| timeout.0.is_zero()) {
            d.error(&timeout.position, "a timeout of zero would fail every call").help("leave it out for 30s");
        }
        let network = Arc::new(Network::new(
            self.timeout.as_ref().map_or(TIMEOUT, |timeout| timeout.0),
            self.max_reply.map_or(MAX_REPLY, |size| size.0),
            private_roots(self.ca.as_ref(), d),
        ));
        let auth = self.auth(&network, node, context, d);
        let headers = headers(
            &self.headers.unwrap_or_default(),
            matches!(auth, Some(Credentials::Fixed(_) | Credentials::OAuth(_))),
            d,
        );
        let graphql_url = self.graphql_url.unwrap_or_else(|| url.clone());
        let websocket_url = match &self.websocket_url {
            Some(given) => parse_url(given, &["wss", "ws", "https", "http"], d),
            None => graphql_url.clone(),
        };
        let gap = |rate: Rate| micros(rate.per).div_ceil(rate.count.into());
        let spacing = Spacing { rate: self.rate_limit.map(gap), pace: self.channel_rate.map(gap) };
        Some(Arc::new(Connection {
            name: name.clone(),
            service: self.service,
            services: services.clone(),
            url,
            graphql_url,
            websocket_url: as_websocket(websocket_url),
            headers,
            auth: auth?,
            signer: self.signer,
            limits: Limits::new(name, node.fingerprint(), spacing, services),
            network,
            health: Health::new(name),
        }))
    }

    fn auth(&self, network: &Arc<Network>, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Credentials> {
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
                    network.clone(),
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

/// A secret without the spaces around it. An empty one, as from `${NAME:-}`, counts as left out.
pub(crate) fn given(secret: Option<&At<Secret>>) -> Option<At<Secret>> {
    let secret = secret?;
    let value = Secret::new(secret.expose().trim());
    (!value.is_empty() || secret.is_placeholder()).then(|| At { value, position: secret.position.clone() })
}

pub(crate) fn http_url(text: &At<String>, d: &mut Diagnostics) -> Url {
    parse_url(text, &["https", "http"], d)
}

/// After a mistake, or for an unset variable, it gives a stand-in so that checking can go on.
fn parse_url(text: &At<String>, schemes: &[&str], d: &mut Diagnostics) -> Url {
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

fn stand_in() -> Url {
    Url::parse("https://unset.invalid").expect("a constant URL")
}

fn as_websocket(mut url: Url) -> Url {
    let scheme = if matches!(url.scheme(), "https" | "wss") { "wss" } else { "ws" };
    // It can fail only for a scheme other than these four.
    let _ = url.set_scheme(scheme);
    url
}

fn headers(written: &Headers, has_credentials: bool, d: &mut Diagnostics) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (key, text) in written {
        match (HeaderName::try_from(key.trim()), HeaderValue::try_from(text.trim())) {
            (Err(_), _) => drop(d.error(&key.position, format!("\"{}\" is not a header name", key.value))),
            (_, Err(_)) => drop(d.error(&text.position, "a header cannot hold a line break or a control character")),
            (Ok(name), _) if RESERVED.contains(&name) && name != http::header::HOST => {
                d.error(&key.position, format!("the header {name} is set by hookspan itself"));
            }
            (Ok(AUTHORIZATION), _) if has_credentials => {
                d.error(&key.position, "this connection's credentials already set the Authorization header")
                    .help("keep one of them");
            }
            (Ok(name), Ok(value)) => {
                if text.contains("{{") {
                    d.warning(&text.position, "a connection's header is sent as written")
                        .help("templates work in a step's `headers`");
                }
                // Of `Token abc`, a service may quote the second word alone.
                redact_if_secret(name.as_str(), text.split_whitespace().last().unwrap_or_default());
                headers.insert(name, value);
            }
        }
    }
    headers
}

/// Not every value can count as a secret: `X-Team: design` would blank that word in every event.
fn redact_if_secret(name: &str, value: &str) {
    let name = name.to_ascii_lowercase();
    let looks_random = value.len() >= 12 && value.contains(|c: char| c.is_ascii_digit());
    if looks_random || SECRET_NAMES.iter().any(|word| name.contains(word)) {
        drop(Secret::new(value));
    }
}

fn private_roots(pem: Option<&At<String>>, d: &mut Diagnostics) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    if let Some(pem) = pem.filter(|pem| !pem.is_placeholder() && !pem.trim().is_empty()) {
        let (added, _) = roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        if added == 0 {
            d.error(&pem.position, "\"ca\" holds no certificate")
                .help("give the certificate itself, in PEM form: write `ca: ${file:PATH}` to read it from a file");
        }
    }
    roots
}
