//! Naming an element, and reading its traits.

use std::sync::Arc;

use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Api, Connection, Reply, Request};
use hookspan_core::{Failure, Scope, Trace};
use hookspan_template::{Escape, Template};
use serde_json::{Map, Value, json};

use super::json_ld::Terms;
use crate::settings::required;

/// The element types as v2's paths spell them, some in the plural and some not.
const COLLECTIONS: [&str; 7] = ["browsers", "canvas", "documents", "images", "notes", "strokes", "text"];

const QUERY: &str =
    "query($workspaceId: String!, $id: String!) { elements(workspaceId: $workspaceId, id: $id) { id traits } }";

/// The settings that name an element.
pub struct Selector {
    pub connection: Arc<Connection>,
    workspace: Template,
    element: Template,
    /// Present exactly on v2.
    element_type: Option<Template>,
}

/// The element that one event is about.
pub struct Element {
    pub workspace: String,
    pub id: String,
    /// The path of its traits on v2, and None on v3.
    pub rest_path: Option<String>,
}

fn collection(element_type: &str) -> Option<&'static str> {
    let name = element_type.trim().to_lowercase();
    let name = if name == "canvases" { "canvas" } else { &name };
    COLLECTIONS.into_iter().find(|known| known.trim_end_matches('s') == name.trim_end_matches('s'))
}

impl Selector {
    pub fn new(
        connection: Arc<Connection>,
        [workspace, element]: [Template; 2],
        element_type: Option<At<Template>>,
        step: &Node,
        d: &mut Diagnostics,
    ) -> Self {
        let is_v2 = matches!(connection.api(), Api::V2);
        match &element_type {
            None if is_v2 => {
                d.error(step.position(), "the setting \"element_type\" is missing, and Bluescape's v2 needs it")
                    .help(format!("it is one of {}", COLLECTIONS.join(", ")));
            }
            Some(written) if is_v2 && !written.is_placeholder() => {
                if let Some(name) = written.constant().filter(|name| collection(name).is_none()) {
                    d.error(&written.position, format!("Bluescape's v2 has no traits on elements of type \"{name}\""))
                        .suggest(name, COLLECTIONS);
                }
            }
            _ => {}
        }
        Self {
            connection,
            workspace,
            element,
            element_type: element_type.filter(|_| is_v2).map(|written| written.value),
        }
    }

    pub fn render(&self, scope: &Scope) -> Result<Element, Failure> {
        let (workspace, id) =
            (required("workspace", &self.workspace, scope)?, required("element", &self.element, scope)?);
        let Some(element_type) = &self.element_type else { return Ok(Element { workspace, id, rest_path: None }) };
        let name = required("element_type", element_type, scope)?;
        let collection = collection(&name).ok_or_else(|| {
            let known = COLLECTIONS.join(", ");
            Failure::permanent(format!("Bluescape's v2 has no traits on elements of type {name:?}, only on {known}"))
        })?;
        let [in_workspace, of_element] = [&workspace, &id].map(|part| Escape::Url.apply(part));
        let path = format!("/v2/workspaces/{in_workspace}/elements/{collection}/{of_element}/traits");
        Ok(Element { workspace, id, rest_path: Some(path) })
    }

    /// The latest value of each trait, by its full URI. None if v3 lists no such element.
    pub async fn traits(&self, element: &Element, trace: &Trace) -> Result<Option<Map<String, Value>>, Failure> {
        if let Some(path) = &element.rest_path {
            let body = self.connection.call(Request::get(path).made_up(r#"{"traits":[]}"#), trace, Reply::json).await?;
            return Ok(Some(latest(if body.is_array() { &body } else { &body["traits"] })));
        }
        let request = Request::graphql(QUERY, &json!({"workspaceId": element.workspace, "id": element.id}));
        let data = self.connection.graphql(request.made_up(r#"{"data":{"elements":[{"traits":{}}]}}"#), trace).await?;
        Ok(data["elements"].get(0).map(|found| latest(&found["traits"])))
    }
}

/// Folds traits from oldest to newest, where null deletes. v2 lists every write ever made, in lists
/// that may nest; v3 gives one object.
fn latest(traits: &Value) -> Map<String, Value> {
    fn fold(traits: Value, into: &mut Map<String, Value>) {
        match traits {
            Value::Array(writes) => writes.into_iter().for_each(|write| fold(write, into)),
            Value::Object(fields) => into.extend(fields),
            _ => {}
        }
    }
    let mut folded = Map::new();
    fold(Terms::default().expand(traits, &mut Vec::new()), &mut folded);
    // v3 adds an `@id` of its own once an element's traits have been updated.
    let is_added = |key: &str, value: &Value| key == "@id" && value.as_str().is_some_and(|id| id.starts_with("brn:"));
    folded.retain(|key, value| !value.is_null() && !is_added(key, value));
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_element_type_may_be_written_any_usual_way() {
        let given = ["note", "Note", "notes", " IMAGE ", "Text", "texts", "Canvas", "canvases"];
        let expected = ["notes", "notes", "notes", "images", "text", "text", "canvas", "canvas"];
        assert_eq!(given.map(collection), expected.map(Some));
        assert_eq!(["Shape", "", "../users"].map(collection), [None; 3]);
    }

    #[test]
    fn the_newest_value_wins_and_null_deletes() {
        let writes = json!([[{"x:a": 1, "x:b": 1}], [{"x:a": 2}, {"x:b": null}], {"@context": "x:", "c": 3}]);
        assert_eq!(Value::from(latest(&writes)), json!({"x:a": 2, "x:c": 3}));
    }
}
