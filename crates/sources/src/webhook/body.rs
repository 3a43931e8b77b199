//! Bodies as senders really send them.
//!
//! Content types are often wrong (`curl -d` calls JSON a form), so the content decides first. What a
//! body declares about itself is obeyed. Where it could be read in two ways, it is refused.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use hookspan_core::{Attributes, Document, Event, Json};
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use percent_encoding::percent_decode;
use serde_json::map::Entry;
use serde_json::{Map, Value};

use super::Refusal;

/// JSON text, and what it parses to.
pub struct Payload<'a> {
    pub json: Cow<'a, str>,
    document: Document,
}

impl<'a> Payload<'a> {
    /// `data` must not nest deeply.
    pub fn of(data: Value) -> Self {
        let json = data.to_string();
        Self { document: Document::parse(&json).unwrap_or_default(), json: json.into() }
    }

    pub fn from_json(json: Cow<'a, str>) -> Result<Self, String> {
        if let Ok(document) = Document::parse(&json) {
            return Ok(Self { document, json });
        }
        let json = whole_characters(&json);
        Ok(Self { document: Document::parse(&json).map_err(not_json)?, json: json.into() })
    }

    pub fn data(&self) -> Json<'_> {
        self.document.root()
    }

    pub fn into_owned(self) -> Payload<'static> {
        Payload { json: self.json.into_owned().into(), document: self.document }
    }

    pub fn into_event(self, attributes: Attributes) -> Event {
        Event::new(attributes, &self.json, self.document)
    }
}

/// Replaces lone surrogates, which JavaScript writes for text that was cut inside an emoji. To refuse
/// such a body would lose the event, and can get a listener suspended.
fn whole_characters(mut rest: &str) -> String {
    let unit = |text: &str| u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let mut whole = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\') {
        whole.push_str(&rest[..at]);
        rest = &rest[at..];
        let (text, used) = match (unit(rest), rest.get(6..).and_then(unit)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => (&rest[..12], 12),
            (Some(0xd800..=0xdfff), _) => ("\\ufffd", 6),
            _ if rest.starts_with("\\\\") => ("\\\\", 2),
            _ => ("\\", 1),
        };
        whole.push_str(text);
        rest = &rest[used..];
    }
    whole + rest
}

pub fn not_json(error: serde_json::Error) -> String {
    if error.is_data() { error.to_string() } else { format!("the body is not valid JSON: {error}") }
}

/// What `Content-Type` says.
pub struct MediaType<'a>(&'a str);

impl<'a> MediaType<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        Self(headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default().trim())
    }

    pub fn starts_with(&self, name: &str) -> bool {
        self.0.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
    }

    pub fn is_json(&self) -> bool {
        self.0.split(';').next().is_some_and(|essence| essence.trim().to_ascii_lowercase().ends_with("json"))
    }

    fn is_form(&self) -> bool {
        self.starts_with("application/x-www-form-urlencoded")
    }

    fn charset(&self) -> Option<&'a str> {
        let mut parameters = self.0.split(';').skip(1).filter_map(|parameter| parameter.split_once('='));
        let (_, label) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("charset"))?;
        Some(label.trim().trim_matches('"')).filter(|label| !label.is_empty())
    }
}

/// Whether [`decompress`] has anything to do.
pub fn is_compressed(body: &[u8], headers: &HeaderMap) -> bool {
    is_gzip(body) || headers.contains_key(CONTENT_ENCODING)
}

fn is_gzip(body: &[u8]) -> bool {
    body.starts_with(&[0x1f, 0x8b])
}

/// Undoes `Content-Encoding`. Gzip is known by its first bytes, declared or not.
pub fn decompress<'a>(body: &'a [u8], headers: &HeaderMap, limit: usize) -> Result<Cow<'a, [u8]>, Refusal> {
    let declared = headers.get(CONTENT_ENCODING).map(|value| String::from_utf8_lossy(value.as_bytes()).to_lowercase());
    let (name, reader): (_, Box<dyn Read>) = match declared.as_deref().unwrap_or_default().trim() {
        name if is_gzip(body) || matches!(name, "gzip" | "x-gzip") => ("gzip", Box::new(MultiGzDecoder::new(body))),
        "deflate" => ("deflate", Box::new(ZlibDecoder::new(body))),
        // Some senders put their charset here.
        "" | "identity" | "none" | "utf-8" | "utf8" => return Ok(body.into()),
        other => {
            return Err(Refusal::unreadable(format!("Content-Encoding {other:?} is not supported: use gzip, or none")));
        }
    };
    let mut plain = Vec::new();
    match reader.take((limit as u64).saturating_add(1)).read_to_end(&mut plain) {
        Ok(length) if length > limit => Err(Refusal::too_large("the decompressed body", limit)),
        Ok(_) => Ok(plain.into()),
        Err(error) => Err(Refusal::unreadable(format!("the {name} body is damaged or cut short: {error}"))),
    }
}

/// Reads JSON or a form.
pub fn parse<'a>(body: &'a [u8], headers: &HeaderMap) -> Result<Payload<'a>, String> {
    let media = MediaType::of(headers);
    if media.starts_with("multipart/") {
        return Err("a multipart body is not supported: send JSON or a URL-encoded form".into());
    }
    let text = to_text(body, &media)?;
    let content = text.trim();
    if content.is_empty() {
        return Err("the body is empty".into());
    }
    let is_form = content.starts_with("payload=") || media.is_form() && content.contains('=');
    // A form escapes these in its names. They show JSON with something before it, such as a shell's quote.
    let has_json =
        || content.split('&').any(|pair| pair.split('=').next().is_some_and(|name| name.contains(['{', '"'])));
    if is_form && !content.starts_with(['[', '<']) && (content.starts_with("payload=") || !has_json()) {
        return form(content, &media);
    }
    Payload::from_json(text)
}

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
        (None, _) => return decode(body, media),
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(body);
    text.ok_or_else(|| format!("the body begins as {}, but is not valid {0}", encoding.name()))
}

fn decode<'a>(bytes: &'a [u8], media: &MediaType) -> Result<Cow<'a, str>, String> {
    let utf8 = std::str::from_utf8(bytes);
    let Some(label) = media.charset() else {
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

/// A form becomes an object of text, with a list for a name that repeats. One whose only field is
/// `payload`, holding JSON, is that JSON.
fn form(text: &str, media: &MediaType) -> Result<Payload<'static>, String> {
    // Bytes beyond ASCII were decoded with the body, so escapes beside them stand for UTF-8.
    let escapes = if text.is_ascii() { media } else { &MediaType("") };
    let unescape = |part: &str| {
        let bytes: Vec<u8> = percent_decode(part.replace('+', " ").as_bytes()).collect();
        decode(&bytes, escapes).map(Cow::into_owned)
    };
    let mut fields = Map::new();
    for pair in text.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value = Value::from(unescape(value)?);
        match fields.entry(unescape(name)?) {
            Entry::Vacant(entry) => drop(entry.insert(value)),
            Entry::Occupied(entry) => match entry.into_mut() {
                Value::Array(values) => values.push(value),
                only => *only = Value::Array(vec![only.take(), value]),
            },
        }
    }
    match fields.get("payload").and_then(Value::as_str) {
        Some(json) if fields.len() == 1 && json.trim_start().starts_with(['{', '[']) => {
            Payload::from_json(json.to_owned().into()).map_err(|error| format!("in the form field `payload`, {error}"))
        }
        _ => Ok(Payload::of(fields.into())),
    }
}
