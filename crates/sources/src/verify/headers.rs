//! Parsers for the headers that carry signatures. They see text from anyone, and never panic.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};

/// What a `Stripe-Signature` header holds.
#[derive(Debug, PartialEq, Eq)]
pub struct Stripe<'a> {
    /// As written, since it is signed as written.
    pub timestamp: &'a str,
    pub signatures: Vec<Vec<u8>>,
}

/// Reads `t=1700000000,v1=HEX,v1=HEX`. Other keys are ignored.
pub fn stripe(header: &str) -> Option<Stripe<'_>> {
    let values = |wanted: &'static str| {
        let pairs = header.split(',').filter_map(|pair| pair.trim().split_once('='));
        pairs.filter(move |(key, _)| *key == wanted).map(|(_, value)| value)
    };
    let signatures: Vec<_> = values("v1").filter_map(from_hex).collect();
    let timestamp = values("t").next()?;
    (!signatures.is_empty()).then_some(Stripe { timestamp, signatures })
}

/// Reads the `v1,BASE64 v1,BASE64` of Standard Webhooks. Other versions are ignored.
pub fn standard(header: &str) -> Vec<Vec<u8>> {
    header.split_ascii_whitespace().filter_map(|entry| from_base64(entry.strip_prefix("v1,")?)).collect()
}

/// Reads a digest of `length` bytes in hex or base64. At a given length no text is both.
pub fn digest(text: &str, length: usize) -> Option<Vec<u8>> {
    let text = text.trim();
    let bytes = if text.len() == length.checked_mul(2)? { from_hex(text) } else { from_base64(text) };
    bytes.filter(|bytes| bytes.len() == length)
}

/// Reads each digest that follows `prefix`, in a header such as `v1=HEX,v1=HEX`. With no prefix, each
/// stands alone or after any `name=`.
pub fn digests(header: &str, prefix: &str, length: usize) -> Vec<Vec<u8>> {
    const BETWEEN: [char; 5] = [',', ';', ' ', '\t', '"'];
    if prefix.is_empty() {
        let read = |word: &str| digest(word, length).or_else(|| digest(word.split_once('=')?.1, length));
        return header.split(BETWEEN).filter_map(read).collect();
    }
    // Each place is read to its end, so a header that is nothing but prefixes must not be read for each.
    let rests = header.match_indices(prefix).take(64).map(|(at, _)| header[at + prefix.len()..].trim_start());
    rests.filter_map(|rest| digest(rest.split(BETWEEN).next()?, length)).collect()
}

/// Reads a time as seconds since the epoch.
pub fn timestamp(text: &str) -> Option<u64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Reads the token in an `Authorization` header: `Bearer TOKEN`, `Token TOKEN`, or the password of
/// `Basic`.
pub fn authorization(header: &str) -> Option<Vec<u8>> {
    let (scheme, rest) = header.trim().split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = from_base64(rest.trim())?;
        return pair.splitn(2, |&byte| byte == b':').nth(1).map(Vec::from);
    }
    ["bearer", "token"].iter().any(|known| scheme.eq_ignore_ascii_case(known)).then(|| rest.trim().into())
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    hex::decode(text).ok().filter(|bytes| !bytes.is_empty())
}

pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let bytes = STANDARD_PAD_INDIFFERENT.decode(text).or_else(|_| URL_SAFE_PAD_INDIFFERENT.decode(text));
    bytes.ok().filter(|bytes| !bytes.is_empty())
}
