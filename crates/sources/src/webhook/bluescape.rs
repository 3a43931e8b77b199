//! The `bluescape.listener` source.

use std::sync::Arc;

use hookspan_config::{Diagnostics, Kind, Node};
use hookspan_core::{Attributes, Json};
use schemars::JsonSchema;
use serde::Deserialize;

use super::body::Payload;
use super::{Draft, Refusal, Sender, Webhook, expect_object, first};
use crate::overrides::Overrides;
use crate::source::Input;
use crate::verify::keys::usable;
use crate::verify::{Secrets, Tokens, Verifier};
use crate::{Context, Source, registration};

pub const KIND: Kind<Context, Arc<Source>> = Kind { name: "bluescape.listener", schema: Config::json_schema, build };

const VERBS: &[&str] = &["add", "archive", "create", "delete", "duplicate", "publish", "remove", "unpublish", "update"];

/// Takes the calls of a Bluescape v2 listener, at `POST /hooks/NAME/SECRET`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// Bluescape does not sign, so the URL ends in this secret: make it long and random. A list
    /// accepts each of them, and the first is registered.
    secret: Secrets,
    /// Creates the listener and keeps it active. It needs `--public-url`.
    register: Option<registration::bluescape::Config>,
    #[serde(default)]
    event: Overrides,
}

fn build(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Source>> {
    let config: Config = node.read(d)?;
    let verifier = Verifier::Path(Tokens::new(&usable(&config.secret, d)));
    let registration = config.register.and_then(|register| register.build(context, d));
    let webhook = Webhook { registration, ..Webhook::new(verifier, Sender::Bluescape, config.event) };
    Some(Source::new(node, context, KIND.name, Input::Webhook(Box::new(webhook))))
}

/// None for the `TEST_HOOK` that Bluescape sends while it creates a listener.
pub(super) fn draft(payload: Payload) -> Result<Option<Draft>, Refusal> {
    expect_object(&payload, "Bluescape")?;
    let (data, event) = (payload.data(), payload.data().at("event"));
    // The body of TEST_HOOK is not documented, so its type is looked for wherever it could be.
    let places = [event.at("type"), data.at("type"), data.at("eventType"), data.at("event_type"), event];
    let sent = places.into_iter().find_map(Json::as_str).unwrap_or_default().trim().to_ascii_lowercase();
    if sent == "test_hook" {
        return Ok(None);
    }
    let (noun, kind) = match noun_and_verb(&sent) {
        Some((noun, verb)) => (noun, format!("{noun}.{verb}")),
        // A refusal would count towards suspending the listener.
        None => ("", first([sent.clone(), "unknown".into()])),
    };
    let element = data.get(noun).or_else(|| {
        let Json::Object(object) = data else { return None };
        object.fields().find(|(name, value)| *name != "event" && value.get("id").is_some()).map(|(_, value)| value)
    });
    let attributes = Attributes {
        id: event.at("id").label(),
        kind,
        subject: element.unwrap_or_default().at("id").label(),
        time: event.at("created_at").label(),
        workspace: first([data.at("workspace_id").label(), data.at("workspaceId").label()]),
        ..Attributes::default()
    };
    Ok(Some(Draft::new(attributes, payload)))
}

/// Bluescape says `NOTE_CREATE` when one subscribes, and `CREATE_NOTE` when it delivers.
pub fn noun_and_verb(name: &str) -> Option<(&str, &str)> {
    match name.split_once('_')? {
        (verb, noun) if VERBS.contains(&verb) => Some((noun, verb)),
        _ => name.rsplit_once('_'),
    }
}
