//! From bytes to text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::MediaType;

/// Decodes text by its byte-order mark, else by the zeros of UTF-16, else by its declared charset.
pub fn to_text<'a>(body: &'a [u8], media: &MediaType) -> Result<Cow<'a, str>, String> {
    let (encoding, body) = match (Encoding::for_bom(body), body) {
        (_, [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..]) => {
            let text = hookspan_config::decode_text(body);
            return text
                .map(Cow::from)
                .ok_or_else(|| "the body looks like UTF-32, but is not valid: send UTF-8".into());
        }
        (Some((encoding, mark)), _) => (encoding, &body[mark..]),
        (None, [_, 0, ..]) => (UTF_16LE, body),
        (None, [0, _, ..]) => (UTF_16BE, body),
        (None, _) => return in_charset(body, media),
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(body);
    text.ok_or_else(|| format!("the body begins as {}, but is not valid {0}", encoding.name()))
}

/// Decodes text by its declared charset, or as UTF-8.
pub fn in_charset<'a>(bytes: &'a [u8], media: &MediaType) -> Result<Cow<'a, str>, String> {
    let utf8 = std::str::from_utf8(bytes);
    let Some(label) = media.parameter("charset") else {
        return utf8.map(Cow::from).map_err(|error| {
            format!(
                "the body is not UTF-8 (at byte {}): send UTF-8, or name its charset, as in \
                 \"Content-Type: application/json; charset=windows-1252\"",
                error.valid_up_to()
            )
        });
    };
    let encoding = match Encoding::for_label_no_replacement(label.as_bytes()) {
        // The web's rules read these as windows-1252, which would garble the UTF-8 that they often are.
        _ if ["ascii", "us-ascii"].iter().any(|ascii| label.eq_ignore_ascii_case(ascii)) => UTF_8,
        Some(encoding) => encoding,
        None if bytes.is_ascii() => UTF_8,
        None => return Err(format!("the charset {label:?} is not known: send UTF-8")),
    };
    if encoding.is_single_byte() && utf8.is_ok() && !bytes.is_ascii() {
        return Err(format!(
            "Content-Type says charset={label}, but the body is also valid UTF-8, which reads differently: \
             send UTF-8 and say so, or leave the charset out"
        ));
    }
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
    text.ok_or_else(|| format!("Content-Type says charset={label}, but the body is not valid in that charset"))
}
