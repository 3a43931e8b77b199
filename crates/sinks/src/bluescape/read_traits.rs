//! The `bluescape.read_traits` step.

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::Template;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::element::{Element, Selector};
use super::json_ld::{Prefix, Terms};
use crate::{Context, Settings};

/// Reads a Bluescape element's traits. Its output holds `traits`: the latest value of each key.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReadTraits {
    /// A connection of type `bluescape`.
    connection: At<String>,
    /// The workspace's id.
    workspace: Template,
    /// The element's id.
    element: Template,
    /// The element's type, which only v2 needs. `note`, `Note` and `notes` all do.
    element_type: Option<At<Template>>,
    /// A URI to take off the start of the keys. Keys that start otherwise stay whole.
    vocab: Option<At<String>>,
    /// The same as `vocab`, for traits that were written with `context`.
    context: Option<At<String>>,
}

struct Read {
    selector: Selector,
    terms: Terms,
}

impl Settings for ReadTraits {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let terms = Terms::new(Prefix::new(self.vocab, self.context, node, d).as_ref());
        let connection = context.connections.resolve(&self.connection, &["bluescape"], d)?;
        let selector = Selector::new(connection, [self.workspace, self.element], self.element_type, node, d);
        Some(Read { selector, terms })
    }
}

#[async_trait]
impl Step for Read {
    fn connection(&self) -> Option<&str> {
        Some(self.selector.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let element = self.selector.render(&context.scope)?;
        let traits = self.selector.traits(&element, context.trace).await?.ok_or_else(|| {
            let Element { workspace, id, .. } = &element;
            Failure::permanent(format!("the workspace {workspace:?} has no element {id:?}: it may have been deleted"))
        })?;
        Ok(json!({"traits": self.terms.compact(traits.into())}))
    }
}
