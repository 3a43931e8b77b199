//! A source's secrets, in the form in which requests are checked against them.

use hookspan_config::{At, Diagnostics, OneOrMany};
use hookspan_core::Secret;
use ring::{digest, hmac};
use subtle::{Choice, ConstantTimeEq};

use super::headers::from_base64;

/// The `secret` setting.
pub type Secrets = At<OneOrMany<At<Secret>>>;

/// The entries that are not empty. It is an error if there is none, as nothing could get in.
pub fn usable<'a>(secrets: &'a Secrets, d: &mut Diagnostics) -> Vec<&'a At<Secret>> {
    let usable: Vec<_> = secrets.iter().filter(|secret| !secret.expose().trim().is_empty()).collect();
    if usable.is_empty() && !secrets.is_placeholder() && !secrets.iter().any(At::is_placeholder) {
        d.error(&secrets.position, "the secret is empty, so every request would be refused")
            .help("set the variable that it names; an empty entry in a list never matches");
    }
    usable
}

/// The key in a Standard Webhooks secret.
pub fn standard_key(secret: &Secret) -> Option<Vec<u8>> {
    let text = secret.expose().trim();
    from_base64(text.strip_prefix("whsec_").unwrap_or(text))
}

/// HMAC keys. Their padded blocks are hashed once, here.
pub struct Keys(Vec<hmac::Key>);

impl Keys {
    pub fn new(algorithm: hmac::Algorithm, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self(keys.into_iter().map(|key| hmac::Key::new(algorithm, key.as_ref())).collect())
    }

    /// The length of a signature, in bytes.
    pub fn length(&self) -> usize {
        self.0.first().map_or(0, |key| key.algorithm().digest_algorithm().output_len())
    }

    /// Whether any key gives any of the `signatures` for the joined `parts`.
    pub fn signed(&self, parts: &[&[u8]], signatures: &[Vec<u8>]) -> bool {
        self.0.iter().any(|key| {
            let tag = tag(key, parts);
            signatures.iter().any(|signature| tag.as_ref().ct_eq(signature).into())
        })
    }

    /// The first key's signature.
    pub fn sign(&self, parts: &[&[u8]]) -> Vec<u8> {
        self.0.first().map(|key| tag(key, parts).as_ref().into()).unwrap_or_default()
    }
}

fn tag(key: &hmac::Key, parts: &[&[u8]]) -> hmac::Tag {
    let mut context = hmac::Context::with_key(key);
    parts.iter().for_each(|part| context.update(part));
    context.sign()
}

/// Secrets that a request carries in clear. Digests are compared, so that the time taken does not
/// tell a secret's length either.
pub struct Tokens(Vec<(Secret, digest::Digest)>);

impl Tokens {
    pub fn new(secrets: &[&At<Secret>]) -> Self {
        // HTTP drops the spaces around a header's value, so a token with any could never match.
        let secrets = secrets.iter().map(|secret| Secret::new(secret.expose().trim()));
        Self(
            secrets
                .map(|secret| (secret.clone(), digest::digest(&digest::SHA256, secret.expose().as_bytes())))
                .collect(),
        )
    }

    pub fn contains(&self, token: &[u8]) -> bool {
        let given = digest::digest(&digest::SHA256, token);
        self.0.iter().fold(Choice::from(0), |found, (_, known)| found | known.as_ref().ct_eq(given.as_ref())).into()
    }

    pub fn first(&self) -> &str {
        self.0.first().map_or("", |(secret, _)| secret.expose())
    }
}
