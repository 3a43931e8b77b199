//! The settings that every type of HTTP connection has.

use std::collections::BTreeMap;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Size, Span};
use hookspan_connect::tls;
use hookspan_core::Secret;
use http::header::{AUTHORIZATION, HOST};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::client::Client;
use crate::request::RESERVED;
use crate::written::{given, redact_if_secret};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REPLY: u64 = 10 << 20;

pub(super) type Headers = BTreeMap<At<String>, At<String>>;

/// Declares a type's settings, followed by the shared ones. The config reader has no `flatten`, since it
/// must know all of a struct's keys to suggest one.
macro_rules! settings {
    ($(#[$about:meta])* struct $name:ident { $($own:tt)* }) => {
        $(#[$about])*
        #[derive(serde::Deserialize, schemars::JsonSchema)]
        #[serde(deny_unknown_fields)]
        struct $name {
            $($own)*
            /// Headers to send with every request, such as an API key.
            headers: Option<$crate::kinds::shared::Headers>,
            /// How long a call may take, its reply included. The default is `30s`.
            timeout: Option<hookspan_config::At<hookspan_config::Span>>,
            /// The largest reply to read, also once it is decompressed. The default is `10MiB`.
            max_reply: Option<hookspan_config::Size>,
            /// Certificates to trust beside the system's, as PEM text: `${file:ca.pem}`. Each is a CA's, or the
            /// server's own.
            ca: Option<hookspan_config::At<String>>,
            /// A client certificate to show, followed by its chain, as PEM text: `${file:client.pem}`.
            cert: Option<hookspan_config::At<String>>,
            /// The client certificate's private key, as PEM text, unless `cert` holds that too.
            cert_key: Option<hookspan_config::At<hookspan_core::Secret>>,
            /// Whether to use HTTP/2 where an `https` server offers it. The default is `true`.
            http2: Option<bool>,
        }

        impl $name {
            fn shared(&self) -> $crate::kinds::shared::Shared {
                $crate::kinds::shared::Shared {
                    headers: self.headers.clone().unwrap_or_default(),
                    timeout: self.timeout.clone(),
                    max_reply: self.max_reply,
                    certificates: $crate::kinds::shared::Certificates {
                        ca: self.ca.clone(),
                        cert: self.cert.clone(),
                        cert_key: self.cert_key.clone(),
                    },
                    http2: self.http2,
                }
            }
        }
    };
}
pub(super) use settings;

#[derive(Default)]
pub(super) struct Shared {
    pub headers: Headers,
    pub timeout: Option<At<Span>>,
    pub max_reply: Option<Size>,
    pub certificates: Certificates,
    pub http2: Option<bool>,
}

#[derive(Default)]
pub(super) struct Certificates {
    pub ca: Option<At<String>>,
    pub cert: Option<At<String>>,
    pub cert_key: Option<At<Secret>>,
}

pub(super) fn timeout(written: Option<&At<Span>>, usual: Duration, d: &mut Diagnostics) -> Duration {
    if let Some(timeout) = written.filter(|timeout| timeout.0.is_zero()) {
        d.error(&timeout.position, "a timeout of zero would fail every call")
            .help(format!("leave it out for {}", Span(usual)));
    }
    written.map_or(usual, |timeout| timeout.0)
}

impl Certificates {
    /// None if none is given.
    pub fn tls(&self, d: &mut Diagnostics) -> Option<tls::Settings> {
        let help = |name| format!("give the PEM text itself: write `{name}: ${{file:PATH}}` to read it from a file");
        let is_given = |pem: &&At<String>| !pem.trim().is_empty();
        let mut tls = tls::Settings::default();
        if let Some(ca) = self.ca.as_ref().filter(|ca| is_given(ca) && !ca.is_placeholder())
            && tls.trust(ca.as_bytes()).is_err()
        {
            d.error(&ca.position, "\"ca\" holds no certificate").help(help("ca"));
        }
        match (self.cert.as_ref().filter(is_given), given(self.cert_key.as_ref())) {
            (None, None) => {}
            (None, Some(key)) => {
                d.error(&key.position, "\"cert_key\" is given without its \"cert\"");
            }
            (Some(cert), key) if cert.is_placeholder() || key.as_ref().is_some_and(At::is_placeholder) => {}
            (Some(cert), key) => {
                // A certificate that holds its key is a secret too.
                let key =
                    key.unwrap_or_else(|| At { value: Secret::new(cert.as_str()), position: cert.position.clone() });
                if let Err(unusable) = tls.identify(cert.as_bytes(), key.expose().as_bytes()) {
                    let (name, what, text, at) = match unusable.is_key {
                        true => ("cert_key", "client key", key.expose(), &key.position),
                        false => ("cert", "client certificate", cert.as_str(), &cert.position),
                    };
                    let error = d.error(at, format!("this gives no {what}: {}", unusable.why));
                    if !text.contains("-----BEGIN") {
                        error.help(help(name));
                    }
                }
            }
        }
        self.ca.iter().chain(&self.cert).any(|pem| is_given(&pem)).then_some(tls)
    }
}

impl Shared {
    pub fn client(&self, d: &mut Diagnostics) -> Client {
        let (timeout, tls) = (timeout(self.timeout.as_ref(), TIMEOUT, d), self.certificates.tls(d).unwrap_or_default());
        Client::new(timeout, self.max_reply.map_or(MAX_REPLY, |size| size.0), tls, self.http2.unwrap_or(true))
    }

    pub fn headers(&self, has_credentials: bool, d: &mut Diagnostics) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (key, text) in &self.headers {
            match (HeaderName::try_from(key.trim()), HeaderValue::try_from(text.trim())) {
                (Err(_), _) => {
                    d.error(&key.position, format!("\"{}\" is not a header name", key.value));
                }
                (_, Err(_)) => {
                    d.error(&text.position, "a header cannot hold a line break or a control character");
                }
                (Ok(name), _) if RESERVED.contains(&name) && name != HOST => {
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
                    redact_if_secret(name.as_str(), text);
                    headers.insert(name, value);
                }
            }
        }
        headers
    }
}
