//! Where each sender of a `webhook` source keeps its delivery id, its type and its time.

use hookspan_core::{Attributes, Json, Millis, Uid};
use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};

use super::body::Payload;
use super::generic::Scheme;
use super::{Draft, first};
use crate::verify::standard_names;

const LINEAR_TIME: &str = "webhookTimestamp";

pub fn draft<'a>(scheme: Scheme, payload: Payload<'a>, headers: &HeaderMap) -> Draft<'a> {
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default().to_owned();
    let field = |pointer: &str| pointer.split('/').skip(1).fold(payload.data(), Json::at).label();
    let epoch = |name: &str| {
        payload
            .data()
            .at(name)
            .to_value()
            .as_u64()
            .map(|s| Millis(s.saturating_mul(1000)).to_string())
            .unwrap_or_default()
    };
    let mut origin = String::new();
    let (id, kind, time) = match scheme {
        Scheme::Github => {
            (header("x-github-delivery"), dotted(header("x-github-event"), field("/action")), String::new())
        }
        Scheme::Stripe => (field("/id"), field("/type"), epoch("created")),
        Scheme::Slack => (field("/event_id"), first([field("/event/type"), field("/type")]), epoch("event_time")),
        Scheme::Standard => (header(standard_names(headers)[0]), field("/type"), field("/timestamp")),
        Scheme::Shopify => {
            (header("x-shopify-webhook-id"), header("x-shopify-topic"), header("x-shopify-triggered-at"))
        }
        Scheme::Linear => (header("linear-delivery"), dotted(field("/type"), field("/action")), field("/createdAt")),
        Scheme::Gitlab => {
            let mut id = first([header("webhook-id"), header("idempotency-key")]);
            if id.is_empty() {
                // All that older releases send. Events that one webhook set off share it.
                id = header("x-gitlab-event-uuid");
                origin = Uid::of(&[&payload.json]).to_string();
            }
            let kind = first([field("/object_kind"), field("/event_name"), header("x-gitlab-event")]);
            (id, dotted(kind, field("/object_attributes/action")), String::new())
        }
        Scheme::Hmac | Scheme::Token | Scheme::None => Default::default(),
    };
    let kind = if kind.is_empty() { "webhook".into() } else { kind };
    Draft { attributes: Attributes { id, kind, time, ..Attributes::default() }, origin, payload }
}

/// For a sender whose bodies do not give the type, the header that does.
pub fn type_header(scheme: Scheme) -> Option<&'static str> {
    match scheme {
        Scheme::Github => Some("x-github-event"),
        Scheme::Shopify => Some("x-shopify-topic"),
        _ => None,
    }
}

fn dotted(noun: String, verb: String) -> String {
    if noun.is_empty() || verb.is_empty() { noun } else { format!("{noun}.{verb}") }
}

/// The answer to Slack's check of a new request URL.
pub fn handshake(scheme: Scheme, data: Json) -> Option<Value> {
    (scheme == Scheme::Slack && data.at("type").as_str() == Some("url_verification"))
        .then(|| json!({"challenge": data.at("challenge")}))
}

/// Linear's time of sending. Its header has one too, but the signature does not cover that.
pub fn signed_time(scheme: Scheme, data: Json) -> Option<Millis> {
    let time = data.get(LINEAR_TIME).filter(|_| scheme == Scheme::Linear)?;
    Some(Millis(time.label().parse().unwrap_or_default()))
}

/// Makes a saved payload into a new delivery.
pub fn freshen(scheme: Scheme, headers: &mut HeaderMap, body: &mut Vec<u8>, now: Millis) {
    let id_header = match scheme {
        Scheme::Github => "x-github-delivery",
        Scheme::Shopify => "x-shopify-webhook-id",
        Scheme::Linear => "linear-delivery",
        Scheme::Gitlab => "idempotency-key",
        _ => return,
    };
    if let Ok(id) = HeaderValue::try_from(Uid::random().to_string()) {
        headers.entry(id_header).or_insert(id);
    }
    if let Ok(payload) = super::body::parse(body, headers)
        && signed_time(scheme, payload.data()).is_some()
    {
        let mut data = payload.data().to_value();
        data[LINEAR_TIME] = now.0.into();
        *body = data.to_string().into();
    }
}
