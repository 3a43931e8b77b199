//! The `cycle.webhook` source.

use std::sync::Arc;

use hookspan_config::{Diagnostics, Kind, Node};
use hookspan_core::{Attributes, Json};
use ring::hmac::HMAC_SHA256;
use schemars::JsonSchema;
use serde::Deserialize;

use super::body::Payload;
use super::{Draft, Refusal, Sender, Webhook, expect_object};
use crate::overrides::Overrides;
use crate::source::Input;
use crate::verify::keys::usable;
use crate::verify::{Encoding, Keys, Layout, Secrets, Verifier};
use crate::{Context, Source, registration};

pub const KIND: Kind<Context, Arc<Source>> = Kind { name: "cycle.webhook", schema: Config::json_schema, build };

/// Takes Cycle's webhooks, at `POST /hooks/NAME`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// The secret behind `Cycle-Signature`, or a list of them while one is being replaced. Empty
    /// entries never match.
    secret: Secrets,
    /// Creates the webhook if it is missing. It needs `--public-url`.
    register: Option<registration::cycle::Config>,
    #[serde(default)]
    event: Overrides,
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Source>> {
    let config: Config = node.read(d)?;
    let keys = Keys::new(HMAC_SHA256, usable(&config.secret, d).iter().map(|secret| secret.expose()));
    let verifier = Verifier::Body(keys, Layout::new("cycle-signature", "", Encoding::Base64));
    let registration = config.register.and_then(|register| register.build(context, d));
    let webhook = Webhook { registration, ..Webhook::new(verifier, Sender::Cycle, config.event) };
    Some(Source::new(node, context, KIND.name, Input::Webhook(Box::new(webhook))))
}

pub(super) fn draft(payload: Payload) -> Result<Draft, Refusal> {
    expect_object(&payload, "Cycle")?;
    let data = payload.data();
    let kind = data.at("type").as_str().filter(|kind| !kind.is_empty()).unwrap_or("unknown");
    // `id` names an entity, and only a creation happens to one once. In a status change it is the
    // status, which every doc that enters it shares.
    let (id, origin) = match kind {
        "doc.create" | "comment.create" => (data.at("id").label(), kind.into()),
        _ => Default::default(),
    };
    let attributes = Attributes {
        id,
        kind: kind.into(),
        subject: match data.at("docId") {
            Json::Null => data.at("id").label(),
            id => id.label(),
        },
        workspace: data.at("productId").label(),
        ..Attributes::default()
    };
    Ok(Draft { origin, ..Draft::new(attributes, payload) })
}
