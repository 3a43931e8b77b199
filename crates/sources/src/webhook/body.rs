//! Bodies as senders really send them.
//!
//! Content types are often wrong (`curl -d` calls JSON a form), so the content decides first.

use std::borrow::Cow;

use hookspan_body::{DecompressError, MediaType, to_text, whole_characters};
use hookspan_core::{Attributes, Document, Event, Json};
use http::HeaderMap;
use serde_json::{Map, Value};

use super::form;
use super::refusal::Refusal;

const LINES: [&str; 5] = [
    "application/x-ndjson",
    "application/ndjson",
    "application/jsonl",
    "application/x-jsonlines",
    "application/jsonlines",
];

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
        Self::from_json_or_text(json, false)
    }

    fn from_json_or_text(text: Cow<'a, str>, takes_text: bool) -> Result<Self, String> {
        if let Ok(document) = Document::parse(&text) {
            return Ok(Self { document, json: text });
        }
        let json = whole_characters(&text);
        match Document::parse(&json) {
            Ok(document) => Ok(Self { document, json: json.into_owned().into() }),
            // JSON that passes a limit is still JSON.
            Err(error) if takes_text && !error.is_data() => Ok(Self::of(text.into())),
            Err(error) => Err(not_json(error)),
        }
    }

    /// A form whose only field is `payload`, holding JSON, is that JSON.
    fn of_form(fields: Map<String, Value>) -> Result<Self, String> {
        match fields.get("payload").and_then(Value::as_str) {
            Some(json) if fields.len() == 1 && json.trim_start().starts_with(['{', '[']) => {
                Self::from_json(json.to_owned().into()).map_err(|error| format!("in the form field `payload`, {error}"))
            }
            _ => Ok(Self::of(fields.into())),
        }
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

pub fn not_json(error: serde_json::Error) -> String {
    if error.is_data() { error.to_string() } else { format!("the body is not valid JSON: {error}") }
}

pub fn decompress<'a>(body: &'a [u8], headers: &HeaderMap, limit: usize) -> Result<Cow<'a, [u8]>, Refusal> {
    hookspan_body::decompress(body, headers, limit).map_err(|error| match error {
        DecompressError::Unreadable(reason) => Refusal::unreadable(reason),
        _ => Refusal::too_large("the decompressed body", limit),
    })
}

/// Reads JSON or a form.
pub fn parse<'a>(body: &'a [u8], headers: &HeaderMap) -> Result<Payload<'a>, String> {
    parse_or_text(body, headers, false)
}

/// Reads JSON or a form. With `takes_text`, anything else is a JSON string.
pub fn parse_or_text<'a>(body: &'a [u8], headers: &HeaderMap, takes_text: bool) -> Result<Payload<'a>, String> {
    let media = MediaType::of(headers);
    if media.is("multipart/form-data") {
        return Payload::of_form(form::multipart(body, &media)?);
    }
    let text = to_text(body, &media)?;
    let content = text.trim();
    if content.is_empty() {
        return Err("the body is empty".into());
    }
    if is_form(content, &media) {
        return Payload::of_form(form::url_encoded(content, &media)?);
    }
    Payload::from_json_or_text(text, takes_text)
}

fn is_form(content: &str, media: &MediaType) -> bool {
    // A form escapes these in its names. They show JSON with something before it, such as a shell's quote.
    let has_json =
        || content.split('&').any(|pair| pair.split('=').next().is_some_and(|name| name.contains(['{', '"'])));
    let may_be = media.starts_with("application/x-www-form-urlencoded") && !content.starts_with(['[', '<']);
    content.starts_with("payload=") || may_be && content.contains('=') && !has_json()
}

/// Whether the body has a payload on each line. One payload that is spread over lines is just JSON.
pub fn has_lines(body: &[u8], headers: &HeaderMap) -> bool {
    let media = MediaType::of(headers);
    LINES.iter().any(|name| media.is(name)) && !body.trim_ascii().is_empty() && parse(body, headers).is_err()
}

/// The payload of each line that is not blank.
pub fn lines(text: &str, takes_text: bool) -> impl Iterator<Item = Result<Payload<'_>, String>> {
    text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty()).map(move |(line, number)| {
        Payload::from_json_or_text(line.into(), takes_text).map_err(|error| format!("in line {number}, {error}"))
    })
}
