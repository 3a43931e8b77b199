//! The sender's side of each scheme, for `hookspan send` and for registration.

use base64::prelude::{BASE64_STANDARD, Engine};
use hookspan_core::{Millis, Secret, Uid};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Encoding, GITLAB_TOKEN, Verifier, standard_names};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

impl Verifier {
    /// The path at which the source listens. It may hold the secret.
    pub fn path(&self, source: &str) -> String {
        match self {
            Self::Path(tokens) => {
                // Encoded, it is other text, which must be redacted too.
                let secret = Secret::new(utf8_percent_encode(tokens.first(), RESERVED).to_string());
                format!("/hooks/{source}/{}", secret.expose())
            }
            _ => format!("/hooks/{source}"),
        }
    }

    /// Adds the headers with which a request passes.
    pub fn sign(&self, headers: &mut HeaderMap, body: &[u8]) -> Result<(), String> {
        let now = (Millis::now().0 / 1000).to_string();
        let added = match self {
            Self::Open | Self::Path(_) => vec![],
            Self::Header(tokens, name) => vec![(name.as_str(), tokens.first().into())],
            Self::Token(tokens) => vec![("authorization", format!("Bearer {}", tokens.first()))],
            Self::Gitlab(tokens, ..) => vec![(GITLAB_TOKEN, tokens.first().into())],
            Self::Body(keys, layout) | Self::Gitea(keys, layout) => {
                let signature = match layout.encoding {
                    Encoding::Hex => hex::encode(keys.sign(&[body])),
                    Encoding::Base64 => BASE64_STANDARD.encode(keys.sign(&[body])),
                };
                vec![(layout.header.as_str(), format!("{}{signature}", layout.prefix))]
            }
            Self::Stripe(keys, _) => {
                let signature = hex::encode(keys.sign(&[now.as_bytes(), b".", body]));
                vec![("stripe-signature", format!("t={now},v1={signature}"))]
            }
            Self::Slack(keys, _) => {
                let signature = hex::encode(keys.sign(&[b"v0:", now.as_bytes(), b":", body]));
                vec![("x-slack-signature", format!("v0={signature}")), ("x-slack-request-timestamp", now)]
            }
            Self::Standard(keys, _) => {
                let [id_name, timestamp_name, signature_name] = standard_names(headers);
                let given = headers.get(id_name).and_then(|id| id.to_str().ok());
                let id = given.map_or_else(|| format!("msg_{}", Uid::random()), String::from);
                let signature = BASE64_STANDARD.encode(keys.sign(&[id.as_bytes(), b".", now.as_bytes(), b".", body]));
                vec![(id_name, id), (timestamp_name, now), (signature_name, format!("v1,{signature}"))]
            }
        };
        for (name, value) in added {
            let pair = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            let (name, value) = pair.ok_or_else(|| format!("the {name} header cannot hold the configured value"))?;
            headers.insert(name, value);
        }
        Ok(())
    }
}
