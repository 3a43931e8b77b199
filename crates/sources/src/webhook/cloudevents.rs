//! CloudEvents over HTTP, in structured, batch and binary mode. All three give the same event.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use hookspan_body::{MediaType, to_text};
use hookspan_core::{Attributes, Json};
use http::HeaderMap;
use percent_encoding::percent_decode;
use serde_json::Value;
use serde_json::value::RawValue;

use super::body::{self, Payload};
use super::{Draft, text};

type Members<'a> = HashMap<String, &'a RawValue>;

const STRUCTURED: &str = "application/cloudevents";
const BATCH: &str = "application/cloudevents-batch";

pub fn is_one(headers: &HeaderMap) -> bool {
    MediaType::of(headers).starts_with(STRUCTURED) || headers.contains_key("ce-specversion")
}

pub fn drafts<'a>(bytes: &'a [u8], headers: &HeaderMap) -> Result<Vec<Draft<'a>>, String> {
    let media = MediaType::of(headers);
    if !media.starts_with(STRUCTURED) {
        let attribute = |name: &str| {
            let value = headers.get(format!("ce-{name}")).map_or(&[][..], |value| value.as_bytes());
            percent_decode(value).decode_utf8_lossy().into_owned()
        };
        return Ok(vec![draft(attribute, binary_data(bytes, headers)?)?]);
    }
    let json = to_text(bytes, &media)?;
    let misshapen = |error: serde_json::Error| match error.is_data() {
        true => format!("the body is not the CloudEvent, or list of them, that Content-Type announces: {error}"),
        false => body::not_json(error),
    };
    if !media.starts_with(BATCH) {
        return Ok(vec![structured(&serde_json::from_str(&json).map_err(misshapen)?)?]);
    }
    let batch: Vec<Members> = serde_json::from_str(&json).map_err(misshapen)?;
    let read = |(index, members)| structured(members).map_err(|error| format!("item {index} of the batch: {error}"));
    batch.iter().enumerate().map(read).collect()
}

fn structured(members: &Members) -> Result<Draft<'static>, String> {
    let attribute = |name: &str| {
        members.get(name).and_then(|raw| serde_json::from_str(raw.get()).ok()).as_ref().map(text).unwrap_or_default()
    };
    let encoded = attribute("data_base64");
    let payload = match members.get("data") {
        Some(data) if encoded.is_empty() => Payload::from_json(data.get().to_owned().into())?,
        Some(_) => return Err("the CloudEvent has both `data` and `data_base64`".into()),
        None => {
            let bytes = BASE64_STANDARD.decode(&encoded).map_err(|_| "the CloudEvent's `data_base64` is not base64")?;
            let mut headers = HeaderMap::new();
            headers.extend(attribute("datacontenttype").try_into().ok().map(|kind| (http::header::CONTENT_TYPE, kind)));
            binary_data(&bytes, &headers)?.into_owned()
        }
    };
    draft(attribute, payload)
}

/// Data of any media type: JSON or a form if it reads as one, else text, else base64 text.
fn binary_data<'a>(bytes: &'a [u8], headers: &HeaderMap) -> Result<Payload<'a>, String> {
    let media = MediaType::of(headers);
    if bytes.is_empty() {
        return Ok(Payload::of(Value::Null));
    }
    match body::parse(bytes, headers) {
        parsed if media.is_json() => parsed,
        // Its files would be lost if it were read as a form.
        Ok(payload)
            if !media.starts_with("multipart/") && matches!(payload.data(), Json::Object(_) | Json::List(_)) =>
        {
            Ok(payload)
        }
        _ => {
            let text = if media.starts_with("text/") { to_text(bytes, &media).ok() } else { None };
            let text = text.or_else(|| std::str::from_utf8(bytes).ok().map(Into::into));
            Ok(Payload::of(text.map_or_else(|| BASE64_STANDARD.encode(bytes), String::from).into()))
        }
    }
}

fn draft<'a>(attribute: impl Fn(&str) -> String, payload: Payload<'a>) -> Result<Draft<'a>, String> {
    let required =
        |name| Some(attribute(name)).filter(|v| !v.is_empty()).ok_or(format!("the CloudEvent has no `{name}`"));
    let version = required("specversion")?;
    if !(version.starts_with("1.") || version == "0.3") {
        return Err(format!("the CloudEvent's specversion is {version:?}, and hookspan reads 1.0"));
    }
    let attributes = Attributes {
        id: required("id")?,
        kind: required("type")?,
        subject: attribute("subject"),
        time: attribute("time"),
        workspace: attribute("workspace"),
        ..Attributes::default()
    };
    Ok(Draft { origin: required("source")?, ..Draft::new(attributes, payload) })
}
