//! Signs requests as Standard Webhooks.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hookspan_core::{Failure, Millis, Secret, Uid};
use http::{HeaderMap, HeaderValue};
use ring::hmac;

/// The keys that a connection signs with. With several, a receiver may know any one of them.
#[derive(Default)]
pub(crate) struct Signer(Vec<hmac::Key>);

impl Signer {
    pub fn add(&mut self, secret: &Secret) -> Result<(), &'static str> {
        let text = secret.expose().trim();
        let key = STANDARD_NO_PAD.decode(text.strip_prefix("whsec_").unwrap_or(text).trim_end_matches('='));
        let key = key.ok().filter(|key| !key.is_empty()).ok_or("a signing secret is `whsec_` followed by base64")?;
        self.0.push(hmac::Key::new(hmac::HMAC_SHA256, &key));
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The id is the `Idempotency-Key`, so a receiver can tell a retry. The time is that of the attempt.
    pub fn sign(&self, headers: &mut HeaderMap, body: &[u8], now: Millis) -> Result<(), Failure> {
        let id = match headers.get("webhook-id").or_else(|| headers.get("idempotency-key")) {
            Some(id) => id.clone(),
            None => HeaderValue::try_from(Uid::random().to_string()).map_err(Failure::permanent)?,
        };
        let seconds = HeaderValue::from(now.0 / 1000);
        let signatures = self.0.iter().map(|key| {
            let mut mac = hmac::Context::with_key(key);
            [id.as_bytes(), b".", seconds.as_bytes(), b".", body].into_iter().for_each(|part| mac.update(part));
            format!("v1,{}", STANDARD.encode(mac.sign()))
        });
        let signatures = HeaderValue::try_from(signatures.collect::<Vec<_>>().join(" ")).map_err(Failure::permanent)?;
        headers.insert("webhook-id", id);
        headers.insert("webhook-timestamp", seconds);
        headers.insert("webhook-signature", signatures);
        Ok(())
    }
}
