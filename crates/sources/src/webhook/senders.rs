//! Where each sender of a `webhook` source keeps its delivery id, its type and its time.

use hookspan_core::{Attributes, Json, Millis, Uid};
use http::{HeaderMap, HeaderValue};
use serde_json::{Value, json};

use super::body::Payload;
use super::generic::Scheme;
use super::{Draft, first};
use crate::verify::standard_names;

/// The types of Slack's interactions.
const INTERACTIONS: [&str; 10] = [
    "block_actions",
    "block_suggestion",
    "dialog_cancellation",
    "dialog_submission",
    "dialog_suggestion",
    "interactive_message",
    "message_action",
    "shortcut",
    "view_closed",
    "view_submission",
];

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
    let (mut origin, mut alias) = (String::new(), String::new());
    let (id, kind, time) = match scheme {
        Scheme::Github => {
            (header("x-github-delivery"), dotted(header("x-github-event"), field("/action")), String::new())
        }
        Scheme::Stripe => (field("/id"), field("/type"), epoch("created")),
        Scheme::Slack if is_command(payload.data()) => {
            alias = "webhook".into();
            (String::new(), "command".into(), String::new())
        }
        Scheme::Slack => (field("/event_id"), first([field("/event/type"), field("/type")]), epoch("event_time")),
        Scheme::Standard => (header(standard_names(headers)[0]), field("/type"), field("/timestamp")),
        Scheme::Shopify => {
            let either = |name: &str| first([header(name), header(&name["x-".len()..])]);
            (either("x-shopify-webhook-id"), either("x-shopify-topic"), either("x-shopify-triggered-at"))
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
            let (action, at_top) = (field("/object_attributes/action"), field("/action"));
            // A release or a milestone has it at the top. Pipelines that name those bare must go on matching.
            if action.is_empty() && !at_top.is_empty() {
                alias = dotted(kind.clone(), at_top);
            }
            (id, dotted(kind, action), String::new())
        }
        Scheme::Gitea => {
            let either = |name| first([header(&format!("x-gitea-{name}")), header(&format!("x-forgejo-{name}"))]);
            (either("delivery"), dotted(either("event"), field("/action")), String::new())
        }
        Scheme::Hmac | Scheme::Token | Scheme::None => Default::default(),
    };
    let kind = if kind.is_empty() { "webhook".into() } else { kind };
    Draft { attributes: Attributes { id, kind, time, ..Attributes::default() }, origin, alias, payload }
}

/// For a sender whose bodies do not give the type, the header that does.
pub fn type_header(scheme: Scheme) -> Option<&'static str> {
    match scheme {
        Scheme::Github => Some("x-github-event"),
        Scheme::Gitea => Some("x-gitea-event"),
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

/// Slack's unsigned check of the certificate at a command's URL.
pub fn is_ssl_check(form: &[u8]) -> bool {
    !form.trim_ascii_start().starts_with(b"{") && form.split(|&byte| byte == b'&').any(|pair| pair == b"ssl_check=1")
}

fn is_command(data: Json) -> bool {
    data.get("command").is_some() && data.get("type").is_none()
}

/// Slack shows the answer to a command to the person, and takes that to an interaction for instructions.
pub fn shows_answer(scheme: Scheme, data: Json) -> bool {
    let is_interaction = || data.at("type").as_str().is_some_and(|kind| INTERACTIONS.contains(&kind));
    scheme == Scheme::Slack && (is_command(data) || is_interaction())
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
        Scheme::Gitea => "x-gitea-delivery",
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
