//! The `webhook` source: any sender, with one of the common ways to verify it.

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Kind, Node, OneOrMany, Span};
use hookspan_core::Secret;
use hookspan_template::Expression;
use http::HeaderName;
use ring::hmac;
use schemars::JsonSchema;
use serde::Deserialize;

use super::answer::{self, AnswerTemplate};
use super::handshake::{self, Handshake};
use super::head::Head;
use super::split::Split;
use super::{Sender, Webhook};
use crate::overrides::Overrides;
use crate::source::Input;
use crate::verify::keys::{standard_key, usable};
use crate::verify::{Encoding, Keys, Layout, Secrets, Tokens, Verifier};
use crate::{Context, Source};

pub const KIND: Kind<Context, Arc<Source>> = Kind { name: "webhook", schema: Config::json_schema, build };

/// Takes JSON, NDJSON, forms and CloudEvents from any sender, at `POST /hooks/NAME`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// How requests are checked. Each sender's scheme also brings the event's id and type.
    verify: At<Scheme>,
    /// The secret that the sender has too, or a list of them while one is being replaced. Empty
    /// entries never match. Only `verify: none` has none.
    secret: Option<Secrets>,
    /// For `hmac`, the header with the signature: `X-Signature` by default. For `token`, the one
    /// header with the secret.
    header: Option<At<String>>,
    /// For `hmac`, the text before the signature. By default none is needed, and `sha256=` is allowed.
    prefix: Option<At<String>>,
    /// For `hmac`, the hash: `sha256` by default.
    algorithm: Option<At<Algorithm>>,
    /// For `hmac`, how `hookspan send` writes the signature: `hex` by default. Requests may use either.
    encoding: Option<At<Encoding>>,
    /// How far a signed timestamp may be from this machine's clock: `5m` by default, `1m` for `linear`.
    tolerance: Option<At<Span>>,
    /// CEL giving a list. Each item becomes an event, with the item as its `data`. The `event`
    /// templates then see the whole body as `payload`.
    split: Option<Expression>,
    /// With `split`: pipelines see the body as `payload` too, without the list.
    keep_payload: Option<At<bool>>,
    /// Whether a body that is not JSON or a form becomes text, in place of a 400.
    #[serde(default)]
    text: bool,
    /// How to answer a sender that checks the URL: one handshake, or a list.
    handshake: Option<OneOrMany<handshake::Settings>>,
    respond: Option<answer::Settings>,
    #[serde(default)]
    event: Overrides,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "Verify")]
pub enum Scheme {
    /// GitHub's `X-Hub-Signature-256`.
    Github,
    /// Stripe's `Stripe-Signature`.
    Stripe,
    /// Slack's `X-Slack-Signature`. Its checks of the URL are answered.
    Slack,
    /// Standard Webhooks, under its own header names or Svix's.
    Standard,
    /// Shopify's `X-Shopify-Hmac-SHA256`, with or without the `X-`.
    Shopify,
    /// Linear's `Linear-Signature`.
    Linear,
    /// GitLab's secret token or signing token.
    Gitlab,
    /// Gitea's `X-Gitea-Signature`, or Forgejo's.
    Gitea,
    /// An HMAC of the body, in a header. Of several there, one must match.
    Hmac,
    /// The secret itself: as a bearer token or a basic password, at `/hooks/NAME/SECRET`, or in `?token=`.
    Token,
    /// No check. Anyone who reaches the port can make events.
    None,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "HmacAlgorithm")]
enum Algorithm {
    Sha256,
    Sha512,
    Sha1,
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Source>> {
    let config: Config = node.read(d)?;
    let scheme = config.verify.value;
    let usual = Duration::from_secs(if scheme == Scheme::Linear { 60 } else { 300 });
    let tolerance = config.tolerance.as_ref().map_or(usual, |span| span.0);
    // After a mistake in `verify`, the scheme is a stand-in, and says nothing of the other settings.
    let verifier = if config.verify.is_placeholder() {
        Verifier::Token(Tokens::new(&[]))
    } else {
        config.check_settings_apply(d);
        config.verifier(tolerance, d)?
    };
    if let Some(keep) = config.keep_payload.as_ref().filter(|keep| keep.value && config.split.is_none()) {
        d.warning(&keep.position, "\"keep_payload\" has no effect without \"split\"").help("the whole body is `data`");
    }
    let keeps_payload = config.keep_payload.is_some_and(|keep| keep.value);
    let respond = config.respond.map(|settings| AnswerTemplate::new(settings, d));
    let mut reads =
        config.split.iter().flat_map(Expression::references).chain(respond.iter().flat_map(AnswerTemplate::references));
    // Each item of a split may go through the whole payload again.
    let is_steep = d.has_read_steep()
        || config.split.as_ref().is_some_and(|split| split.has_loop() || config.event.reads("payload"));
    let plain = Webhook::new(verifier, Sender::Other(scheme, tolerance), config.event);
    let reads_head =
        plain.reads_head || reads.any(|path| path.first().is_none_or(|root| Head::NAMES.contains(&root.as_str())));
    let webhook = Webhook {
        split: config.split.map(|list| Split { list, keeps_payload }),
        takes_text: config.text,
        handshakes: config
            .handshake
            .into_iter()
            .flat_map(|all| all.0)
            .map(|settings| Handshake::new(settings, d))
            .collect(),
        respond,
        reads_head,
        lane: is_steep.then(Default::default),
        ..plain
    };
    Some(Source::new(node, context, KIND.name, Input::Webhook(Box::new(webhook))))
}

impl Config {
    fn check_settings_apply(&self, d: &mut Diagnostics) {
        use Scheme::{Gitlab, Hmac, Linear, Slack, Standard, Stripe, Token};
        for (name, position, schemes) in [
            ("header", self.header.as_ref().map(|at| &at.position), &[Hmac, Token][..]),
            ("prefix", self.prefix.as_ref().map(|at| &at.position), &[Hmac]),
            ("algorithm", self.algorithm.as_ref().map(|at| &at.position), &[Hmac]),
            ("encoding", self.encoding.as_ref().map(|at| &at.position), &[Hmac]),
            ("tolerance", self.tolerance.as_ref().map(|at| &at.position), &[Stripe, Slack, Standard, Linear, Gitlab]),
        ] {
            if let Some(position) = position.filter(|_| !schemes.contains(&self.verify)) {
                let names: Vec<_> = schemes.iter().map(|scheme| scheme.name()).collect();
                d.error(position, format!("\"{name}\" has no effect with `verify: {}`", self.verify.name()))
                    .help(format!("remove it; it is for: {}", names.join(", ")));
            }
        }
    }

    fn verifier(&self, tolerance: Duration, d: &mut Diagnostics) -> Option<Verifier> {
        let secrets = match (&self.secret, self.verify.value) {
            (None, Scheme::None) => Vec::new(),
            (Some(secret), Scheme::None) => {
                d.error(&secret.position, "with `verify: none` this secret would never be checked")
                    .help("name the sender's scheme in `verify`, or remove the secret");
                return None;
            }
            (None, scheme) => {
                d.error(&self.verify.position, format!("`verify: {}` needs a \"secret\"", scheme.name()))
                    .help("add `secret: ${NAME_OF_A_VARIABLE}`, with the secret that the sender has");
                return None;
            }
            (Some(secrets), _) => usable(secrets, d),
        };
        let algorithm = match self.algorithm.as_deref() {
            None | Some(Algorithm::Sha256) => hmac::HMAC_SHA256,
            Some(Algorithm::Sha512) => hmac::HMAC_SHA512,
            Some(Algorithm::Sha1) => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
        };
        let keys = Keys::new(algorithm, secrets.iter().map(|secret| secret.expose()));
        let standard_keys = || Keys::new(algorithm, secrets.iter().filter_map(|secret| standard_key(secret)));
        let header = self.header.as_ref().and_then(|header| header_name(header, d));
        Some(match self.verify.value {
            Scheme::Github => Verifier::Body(keys, Layout::new("x-hub-signature-256", "sha256=", Encoding::Hex)),
            Scheme::Shopify => Verifier::Body(
                keys,
                Layout::new("x-shopify-hmac-sha256", "", Encoding::Base64).or("shopify-hmac-sha256"),
            ),
            Scheme::Gitea => {
                Verifier::Gitea(keys, Layout::new("x-gitea-signature", "", Encoding::Hex).or("x-forgejo-signature"))
            }
            Scheme::Linear => Verifier::Body(keys, Layout::new("linear-signature", "", Encoding::Hex)),
            Scheme::Hmac => {
                let header = header.unwrap_or(HeaderName::from_static("x-signature"));
                let prefix = self.prefix.as_deref().cloned().unwrap_or_default();
                Verifier::Body(
                    keys,
                    Layout {
                        header,
                        other_header: None,
                        prefix,
                        encoding: self.encoding.as_deref().copied().unwrap_or_default(),
                    },
                )
            }
            Scheme::Stripe => Verifier::Stripe(keys, tolerance),
            Scheme::Slack => Verifier::Slack(keys, tolerance),
            Scheme::Standard => {
                secrets.iter().for_each(|secret| check_standard(secret, d));
                Verifier::Standard(standard_keys(), tolerance)
            }
            Scheme::Gitlab => Verifier::Gitlab(Tokens::new(&secrets), standard_keys(), tolerance),
            Scheme::Token => match header {
                Some(header) => Verifier::Header(Tokens::new(&secrets), header),
                None => Verifier::Token(Tokens::new(&secrets)),
            },
            Scheme::None => Verifier::Open,
        })
    }
}

impl Scheme {
    /// Whether the event's id and time are in the signed body.
    pub fn signs_its_attributes(self) -> bool {
        matches!(self, Self::Linear | Self::Stripe | Self::Slack)
    }

    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

fn header_name(header: &At<String>, d: &mut Diagnostics) -> Option<HeaderName> {
    let name = header.trim().parse().ok();
    if name.is_none() && !header.is_placeholder() {
        d.error(&header.position, format!("{:?} is not the name of a header", header.value))
            .help("give the name alone, such as X-Signature");
    }
    name
}

fn check_standard(secret: &At<Secret>, d: &mut Diagnostics) {
    if secret.is_placeholder() || standard_key(secret).is_some() {
        return;
    }
    let help = if secret.expose().trim().starts_with("v1,") {
        "remove the \"v1,\" in front: it belongs to signatures, not to the secret"
    } else {
        "copy the whole signing secret from the sender's settings"
    };
    d.error(&secret.position, "a Standard Webhooks secret is \"whsec_\" followed by base64, and this one is not")
        .help(help);
}
