//! Forms and queries. Each becomes an object, with a list for a name that repeats.

use std::borrow::Cow;
use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use hookspan_body::{MediaType, in_charset};
use multer::Multipart;
use percent_encoding::percent_decode;
use serde_json::map::Entry;
use serde_json::{Map, Value, json};

type Fields = Map<String, Value>;

pub fn url_encoded(text: &str, media: &MediaType) -> Result<Fields, String> {
    // Bytes beyond ASCII were decoded with the body, so escapes beside them stand for UTF-8.
    let escapes = if text.is_ascii() { *media } else { MediaType::default() };
    let unescape = |part: &str| {
        let bytes: Vec<u8> = percent_decode(part.replace('+', " ").as_bytes()).collect();
        in_charset(&bytes, &escapes).map(Cow::into_owned)
    };
    let mut fields = Fields::new();
    for pair in text.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        add(&mut fields, unescape(name)?, unescape(value)?.into());
    }
    Ok(fields)
}

/// A query is no reason to refuse an event, so bytes that are not UTF-8 become U+FFFD.
pub fn query(text: &str) -> Fields {
    let mut fields = Fields::new();
    form_urlencoded::parse(text.as_bytes()).for_each(|(name, value)| add(&mut fields, name.into(), value.into()));
    fields
}

/// Of a file, only its name, type and size are kept.
pub fn multipart(body: &[u8], media: &MediaType) -> Result<Fields, String> {
    let boundary = media.parameter("boundary").ok_or("the multipart body's Content-Type names no boundary")?;
    let damaged = |error: multer::Error| format!("the multipart body is damaged or cut short: {error}");
    let mut parts = Multipart::new(stream::iter([Ok::<_, Infallible>(Bytes::copy_from_slice(body))]), boundary);
    let read = async {
        let mut fields = Fields::new();
        while let Some(part) = parts.next_field().await.map_err(damaged)? {
            let name = part.name().ok_or("a part of the multipart body has no name")?.to_owned();
            let (file, kind) = (part.file_name().map(String::from), part.content_type().map(ToString::to_string));
            let bytes = part.bytes().await.map_err(damaged)?;
            let value = match file {
                Some(file) => json!({"name": file, "type": kind.unwrap_or_default(), "size": bytes.len()}),
                None => {
                    let own = kind.as_deref().map(MediaType::new).filter(|own| own.parameter("charset").is_some());
                    let text = in_charset(&bytes, &own.unwrap_or(*media));
                    text.map_err(|error| format!("in the form field {name:?}, {error}"))?.into()
                }
            };
            add(&mut fields, name, value);
        }
        Ok(fields)
    };
    // It has all its bytes, so it never waits.
    read.now_or_never().unwrap_or_else(|| Err(damaged(multer::Error::IncompleteStream)))
}

fn add(fields: &mut Fields, name: String, value: Value) {
    match fields.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(value)),
        Entry::Occupied(entry) => match entry.into_mut() {
            Value::Array(values) => values.push(value),
            only => *only = Value::Array(vec![only.take(), value]),
        },
    }
}
