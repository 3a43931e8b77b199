//! The `cycle.doc` step. Cycle's webhooks carry only ids, so anything readable takes a look-up.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Connection, Request};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::Template;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::settings::required;
use crate::{Context, Settings};

const QUERY: &str = "query($id: ID!) { node(id: $id) { ... on Doc { \
                     id title contentHtml doctype { id name } status { id category value } } } }";

const MADE_UP: &str = r#"{"data": {"node": {
    "id": "dry-run-doc", "title": "Example doc", "contentHtml": "<p>Example content</p>",
    "doctype": {"id": "dry-run-doctype", "name": "Feature"},
    "status": {"id": "dry-run-status", "category": "started", "value": "In progress"}
}}}"#;

/// Each field of the output, and where it is in the reply.
const OUTPUT: [(&str, &str); 8] = [
    ("id", "/node/id"),
    ("title", "/node/title"),
    ("content_html", "/node/contentHtml"),
    ("status", "/node/status/value"),
    ("status_id", "/node/status/id"),
    ("status_category", "/node/status/category"),
    ("doctype", "/node/doctype/name"),
    ("doctype_id", "/node/doctype/id"),
];

/// Looks up a Cycle doc. Its output holds `id`, `title`, `content_html`, `status`, `status_id`,
/// `status_category`, `doctype` and `doctype_id`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CycleDoc {
    /// A connection of type `cycle`.
    connection: At<String>,
    /// The doc's id, which is `{{event.subject}}` for a Cycle event.
    doc: Template,
}

struct LookUp {
    connection: Arc<Connection>,
    doc: Template,
}

impl Settings for CycleDoc {
    fn build(self, _: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        Some(LookUp { connection: context.connections.resolve(&self.connection, &["cycle"], d)?, doc: self.doc })
    }
}

#[async_trait]
impl Step for LookUp {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let id = required("doc", &self.doc, &context.scope)?;
        let request = Request::graphql(QUERY, &json!({"id": id})).made_up(MADE_UP);
        let data = self.connection.graphql(request, context.trace).await?;
        // The id of something that is no doc gives an empty object.
        if data["node"].as_object().is_none_or(|doc| doc.is_empty()) {
            return Err(Failure::permanent(format!("Cycle has no doc with the id {id:?}: it may have been deleted")));
        }
        let text = |place| data.pointer(place).and_then(Value::as_str).unwrap_or_default();
        Ok(OUTPUT.into_iter().map(|(name, place)| (name, text(place))).collect())
    }
}
