//! Telling a sender's request from anyone else's.
//!
//! Every check runs over the bytes as they arrived, before anything is decompressed or parsed, and
//! compares in constant time. A signature is checked before its timestamp, so that "too old" is only
//! ever said of a request that the sender did make.

pub mod headers;
pub mod keys;
mod sign;

use std::borrow::Cow;
use std::time::Duration;

use hookspan_core::Millis;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderName};
use percent_encoding::{percent_decode, percent_decode_str};
use schemars::JsonSchema;
use serde::Deserialize;

pub use keys::{Keys, Secrets, Tokens};

const MISMATCH: &str = "the signature does not match: the sender has another secret, or the body changed on the way";
const GITLAB_TOKEN: &str = "x-gitlab-token";

pub enum Verifier {
    Open,
    /// A secret in the path, and nowhere else.
    Path(Tokens),
    /// A secret in a header of the operator's choice.
    Header(Tokens, HeaderName),
    /// A secret wherever the sender can put one.
    Token(Tokens),
    /// A signature of the body alone.
    Body(Keys, Layout),
    /// The same, except that of a form it signs the JSON inside.
    Gitea(Keys, Layout),
    Stripe(Keys, Duration),
    Slack(Keys, Duration),
    Standard(Keys, Duration),
    /// GitLab's secret token, or its signing token.
    Gitlab(Tokens, Keys, Duration),
}

/// Where a signature of the body stands, and how it is written.
pub struct Layout {
    pub header: HeaderName,
    pub other_header: Option<&'static str>,
    pub prefix: String,
    pub encoding: Encoding,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "SignatureEncoding")]
pub enum Encoding {
    #[default]
    Hex,
    Base64,
}

impl Layout {
    pub fn new(header: &'static str, prefix: &str, encoding: Encoding) -> Self {
        Self { header: HeaderName::from_static(header), other_header: None, prefix: prefix.into(), encoding }
    }

    /// For a sender that has two names for the header.
    pub fn or(self, other: &'static str) -> Self {
        Self { other_header: Some(other), ..self }
    }

    fn read(&self, headers: &HeaderMap, length: usize) -> Result<Vec<Vec<u8>>, Denial> {
        let Self { header, other_header, prefix, .. } = self;
        let header = other_header.filter(|other| headers.contains_key(*other)).unwrap_or(header.as_str());
        required(headers, header)?;
        let lines = headers.get_all(header).iter().filter_map(|line| line.to_str().ok());
        let signatures: Vec<_> = lines.flat_map(|line| headers::digests(line, prefix, length)).collect();
        if signatures.is_empty() {
            return Err(
                format!("the {header} header is not {prefix}SIGNATURE, with {length} bytes in hex or base64").into()
            );
        }
        Ok(signatures)
    }
}

/// Why a request does not pass.
pub enum Denial {
    /// It shows no secret or signature.
    Missing(String),
    Wrong(String),
}

impl From<String> for Denial {
    fn from(reason: String) -> Self {
        Self::Wrong(reason)
    }
}

impl From<&str> for Denial {
    fn from(reason: &str) -> Self {
        Self::Wrong(reason.into())
    }
}

impl From<Denial> for String {
    fn from((Denial::Missing(reason) | Denial::Wrong(reason)): Denial) -> Self {
        reason
    }
}

impl Verifier {
    pub fn is_open(&self) -> bool {
        matches!(self, Self::Open)
    }

    /// Whether the path may go on after the source's name.
    pub fn reads_path(&self) -> bool {
        matches!(self, Self::Path(_) | Self::Token(_))
    }

    /// The parameter of the query that may hold the secret.
    pub fn query_parameter(&self) -> Option<&'static str> {
        matches!(self, Self::Token(_)).then_some("token")
    }

    /// Checks what can be checked without the body. `rest` is the path after the source's name.
    pub fn check_head(&self, head: &Parts, rest: &str) -> Result<(), Denial> {
        let in_path = || (!rest.is_empty()).then(|| percent_decode_str(rest).collect::<Vec<u8>>());
        let in_header = |name: &str| {
            let value = head.headers.get(name);
            [value.map(|value| value.as_bytes().into()), value.and_then(|v| headers::authorization(v.to_str().ok()?))]
        };
        match self {
            Self::Path(tokens) => any_token(tokens, in_path(), "at the end of the URL"),
            Self::Header(tokens, name) => {
                any_token(tokens, in_header(name.as_str()).into_iter().flatten(), format_args!("in the {name} header"))
            }
            Self::Token(tokens) => {
                let pairs = head.uri.query().unwrap_or_default().split('&');
                let in_query =
                    pairs.filter_map(|pair| Some(percent_decode_str(pair.strip_prefix("token=")?).collect()));
                let given = in_header(AUTHORIZATION.as_str()).into_iter().flatten().chain(in_path()).chain(in_query);
                any_token(tokens, given, "in the Authorization header, at the end of the URL or in ?token=")
            }
            _ => Ok(()),
        }
    }

    /// Checks the signature, for a scheme that has one.
    pub fn check_body(&self, headers: &HeaderMap, body: &[u8]) -> Result<(), Denial> {
        match self {
            Self::Open | Self::Path(_) | Self::Header(..) | Self::Token(_) => Ok(()),
            Self::Body(keys, layout) => signed(keys, &[body], &layout.read(headers, keys.length())?),
            Self::Gitea(keys, layout) => {
                let signatures = layout.read(headers, keys.length())?;
                signed(keys, &[body], &signatures).or_else(|denial| match body.strip_prefix(b"payload=") {
                    Some(field) if !field.contains(&b'&') => {
                        let spaced: Vec<_> = field.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
                        signed(keys, &[&Cow::from(percent_decode(&spaced))], &signatures)
                    }
                    _ => Err(denial),
                })
            }
            Self::Stripe(keys, tolerance) => {
                let header = headers::stripe(required(headers, "stripe-signature")?);
                let header = header.ok_or("the stripe-signature header is not t=SECONDS,v1=HEX")?;
                signed(keys, &[header.timestamp.as_bytes(), b".", body], &header.signatures)?;
                recent(header.timestamp, *tolerance)
            }
            Self::Slack(keys, tolerance) => {
                let signature = required(headers, "x-slack-signature")?.strip_prefix("v0=");
                let signature = signature.and_then(|text| headers::digest(text, keys.length()));
                let signature = signature.ok_or("the x-slack-signature header is not v0=HEX")?;
                let timestamp = required(headers, "x-slack-request-timestamp")?;
                signed(keys, &[b"v0:", timestamp.as_bytes(), b":", body], &[signature])?;
                recent(timestamp, *tolerance)
            }
            Self::Standard(keys, tolerance) => standard(keys, *tolerance, headers, body),
            Self::Gitlab(tokens, keys, tolerance) => {
                let token = headers.get(GITLAB_TOKEN).map(|token| token.as_bytes().into());
                match any_token(tokens, token, "in the x-gitlab-token header") {
                    Err(_) if headers.contains_key("webhook-signature") => standard(keys, *tolerance, headers, body),
                    checked => checked,
                }
            }
        }
    }
}

/// The names of the id, timestamp and signature headers: Svix's if only those were sent.
pub fn standard_names(headers: &HeaderMap) -> [&'static str; 3] {
    if !headers.contains_key("webhook-signature")
        && (headers.contains_key("svix-signature") || headers.contains_key("svix-id"))
    {
        ["svix-id", "svix-timestamp", "svix-signature"]
    } else {
        ["webhook-id", "webhook-timestamp", "webhook-signature"]
    }
}

fn standard(keys: &Keys, tolerance: Duration, headers: &HeaderMap, body: &[u8]) -> Result<(), Denial> {
    let [id, timestamp, signature] = standard_names(headers);
    let signatures = headers::standard(required(headers, signature)?);
    if signatures.is_empty() {
        return Err(format!("the {signature} header holds no v1,BASE64 signature").into());
    }
    let (id, timestamp) = (required(headers, id)?, required(headers, timestamp)?);
    signed(keys, &[id.as_bytes(), b".", timestamp.as_bytes(), b".", body], &signatures)?;
    recent(timestamp, tolerance)
}

fn required<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str, Denial> {
    let value = headers.get(name).ok_or_else(|| Denial::Missing(format!("the {name} header is missing")))?;
    value.to_str().map_err(|_| format!("the {name} header is not ASCII").into())
}

fn signed(keys: &Keys, parts: &[&[u8]], signatures: &[Vec<u8>]) -> Result<(), Denial> {
    if keys.signed(parts, signatures) { Ok(()) } else { Err(MISMATCH.into()) }
}

fn any_token(
    tokens: &Tokens,
    given: impl IntoIterator<Item = Vec<u8>>,
    place: impl std::fmt::Display,
) -> Result<(), Denial> {
    match given.into_iter().map(|token| tokens.contains(&token)).max() {
        Some(true) => Ok(()),
        Some(false) => Err("the secret is wrong".into()),
        None => Err(Denial::Missing(format!("the secret is missing: it belongs {place}"))),
    }
}

fn recent(seconds: &str, tolerance: Duration) -> Result<(), Denial> {
    let seconds = headers::timestamp(seconds).ok_or("the signed timestamp is not a number of seconds")?;
    within(Millis(seconds.saturating_mul(1000)), tolerance)
}

/// Refuses a signed time that is too far from ours, as that of a replayed request is.
pub fn within(signed: Millis, tolerance: Duration) -> Result<(), Denial> {
    let now = Millis::now();
    let (distance, side) = if signed < now { (now.since(signed), "past") } else { (signed.since(now), "future") };
    if distance.as_secs() <= tolerance.as_secs() {
        return Ok(());
    }
    Err(format!(
        "the signed timestamp is {} s in the {side}, and the tolerance is {} s: a replay, or a wrong clock",
        distance.as_secs(),
        tolerance.as_secs()
    )
    .into())
}
