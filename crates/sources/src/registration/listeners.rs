//! Bluescape's v2 listener calls. Its specification is loose about shapes, so each is read in either form.

use std::collections::BTreeSet;

use hookspan_connections::{Method, Reply, Request};
use hookspan_core::Failure;
use hookspan_template::Escape;
use serde_json::Value;

use super::Round;
use crate::webhook::text;

const PATH: &str = "/v2/listeners";
const PAGE: &str = "200";

pub const ACTIVE: &str = "ACTIVE";
pub const PAUSED: &str = "IN_ACTIVE";

pub struct Listener {
    pub id: String,
    pub url: String,
    pub workspace: String,
    pub target: Option<String>,
    pub events: BTreeSet<String>,
    pub status: String,
}

impl Listener {
    fn read(value: &Value, workspace: &str) -> Option<Self> {
        let field = |name: &str| one_or_many(&value[name]).first().map(text).filter(|text| !text.is_empty());
        Some(Self {
            id: field("id").or_else(|| field("listener_id"))?,
            url: field("url").unwrap_or_default(),
            workspace: field("workspaceId").unwrap_or_else(|| workspace.into()),
            // One on a whole workspace may name the workspace as its target.
            target: field("targetId").filter(|target| target != workspace),
            events: one_or_many(&value["eventTypes"]).iter().map(text).collect(),
            status: field("status").unwrap_or_else(|| ACTIVE.into()).to_ascii_uppercase(),
        })
    }

    pub fn is_paused(&self) -> bool {
        self.status == PAUSED || self.status == "INACTIVE"
    }
}

fn one_or_many(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        one => std::slice::from_ref(one),
    }
}

pub(super) async fn list(round: &Round<'_>, workspace: &str) -> Result<Vec<Listener>, Failure> {
    let (mut listeners, mut offset) = (Vec::<Listener>::new(), 0);
    loop {
        let request = Request::get(PATH).query("workspace_id", workspace).query("limit", PAGE);
        let page = round.connection().call(request.query("offset", &offset.to_string()), &round.trace, read).await?;
        // Taking an answer of another shape for "none" would create a listener in every round.
        let items = page.get("listeners").or(page.is_array().then_some(&page));
        let items =
            one_or_many(items.ok_or_else(|| Failure::permanent("Bluescape's list of listeners has no `listeners`"))?);
        let known = listeners.len();
        for listener in items.iter().filter_map(|item| Listener::read(item, workspace)) {
            if listeners.iter().all(|seen| seen.id != listener.id) {
                listeners.push(listener);
            }
        }
        // The server may give fewer than it was asked for, no total, or the same page whatever the offset.
        offset += items.len() as u64;
        if listeners.len() == known || page["total"].as_u64().is_some_and(|total| offset >= total) {
            return Ok(listeners);
        }
    }
}

/// Gives the new listener's id, if the answer has it.
pub(super) async fn create(round: &Round<'_>, fields: Value) -> Result<Option<String>, Failure> {
    let created = round.connection().call(Request::post(PATH).json(fields.to_string()), &round.trace, |reply| {
        read(reply).map_err(|failure| match reply.status.as_u16() {
            400 => Failure::permanent(format!(
                "{failure} (Bluescape tries the URL first: does --public-url reach this bridge?)"
            )),
            _ => failure,
        })
    });
    Ok(Listener::read(&created.await?, "").map(|listener| listener.id))
}

pub(super) async fn update(round: &Round<'_>, id: &str, fields: Value) -> Result<(), Failure> {
    round.connection().call(request(Method::PUT, id).json(fields.to_string()), &round.trace, Reply::check).await
}

pub(super) async fn delete(round: &Round<'_>, id: &str) -> Result<(), Failure> {
    let gone = |reply: &Reply| if reply.status == 404 { Ok(()) } else { reply.check() };
    round.connection().call(request(Method::DELETE, id), &round.trace, gone).await
}

fn request(method: Method, id: &str) -> Request {
    Request::new(method, format!("{PATH}/{}", Escape::Url.apply(id)))
}

fn read(reply: &Reply) -> Result<Value, Failure> {
    reply.json().map_err(|failure| match reply.status.as_u16() {
        404 | 410 => Failure::permanent(format!(
            "{failure} (is the workspace right? Listeners need Bluescape's v2 API: where that is off, use a graphql.subscription)"
        )),
        _ => failure,
    })
}
