//! The decodings that helpers and CEL functions share.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use hookspan_core::Document;

pub(crate) fn base64(bytes: &[u8]) -> String {
    STANDARD.encode(bytes)
}

/// Takes either alphabet, with or without padding and line breaks.
pub(crate) fn unbase64(text: &str) -> Result<Vec<u8>, String> {
    let plain = text.replace(char::is_whitespace, "").replace('-', "+").replace('_', "/");
    STANDARD_NO_PAD.decode(plain.trim_end_matches('=')).map_err(|_| "the text is not base64".into())
}

pub(crate) fn parse_json(text: &str) -> Result<Document, String> {
    Document::parse(text).map_err(|error| format!("the text is not JSON: {error}"))
}
