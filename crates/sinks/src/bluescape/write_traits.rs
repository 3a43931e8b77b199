//! The `bluescape.write_traits` step.
//!
//! It reads before it writes, and skips a write that would change nothing. On v2 every write stays
//! for good, so that is what makes a retry safe; it also ends the echo of the step's own write.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node, Position, Rate};
use hookspan_connections::{Answer, Request};
use hookspan_core::{Failure, Step, StepContext, Trace, Uid};
use hookspan_template::{Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::element::{Element, Selector};
use super::json_ld::{Prefix, Terms, advice, same};
use super::loop_guard::LoopGuard;
use crate::conditions::head;
use crate::settings::is_open;
use crate::{Context, Settings};

/// Writes traits to a Bluescape element. Its output holds `changed`, which is false if the element
/// had these values already.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WriteTraits {
    /// A connection of type `bluescape`.
    connection: At<String>,
    /// The workspace's id.
    workspace: Template,
    /// The element's id.
    element: Template,
    /// The element's type, which only v2 needs. `note`, `Note` and `notes` all do.
    element_type: Option<At<Template>>,
    /// A URI to put before each key that is not one. It need not resolve.
    vocab: Option<At<String>>,
    /// In place of `vocab`: a URL that resolves, such as `http://schema.org/`.
    context: Option<At<String>>,
    /// The keys and their values. Null deletes a trait.
    traits: At<Tree>,
    /// How often this step may change one element. One write more is taken for a loop, and becomes a dead letter.
    #[serde(default = "default_loop_limit")]
    loop_limit: Rate,
}

fn default_loop_limit() -> Rate {
    Rate { count: 20, per: Duration::from_secs(60) }
}

struct Write {
    selector: Selector,
    prefix: Option<Prefix>,
    traits: Tree,
    guard: LoopGuard,
}

impl Settings for WriteTraits {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let errors = d.errors();
        let prefix = Prefix::new(self.vocab, self.context, node, d);
        if !is_open(&self.traits) && !matches!(&*self.traits, Tree::Map(fields) if !fields.is_empty()) {
            d.error(&self.traits.position, "\"traits\" is a map of keys and values, with at least one key");
        }
        // Under a broken prefix every key would be wrong too.
        if let Some(written) = node.get("traits").filter(|_| d.errors() == errors) {
            let mut invalid = Vec::new();
            Terms::new(prefix.as_ref()).expand(&written.to_json(), &mut invalid);
            for key in invalid {
                d.error(position_of(&key, written).unwrap_or(written.position()), problem(&key)).help(advice(&key));
            }
        }
        let connection = context.connections.resolve(&self.connection, &["bluescape"], d)?;
        let selector = Selector::new(connection, [self.workspace, self.element], self.element_type, node, d);
        Some(Write { selector, prefix, traits: self.traits.value, guard: LoopGuard::new(self.loop_limit) })
    }
}

fn problem(key: &str) -> String {
    format!("the trait key {key:?} is neither a URI nor a JSON-LD keyword")
}

fn position_of<'a>(key: &str, node: &'a Node) -> Option<&'a Position> {
    let mut entries = node.entries().unwrap_or_default().iter();
    entries
        .find_map(
            |(name, value)| if name.as_str() == Some(key) { Some(name.position()) } else { position_of(key, value) },
        )
        .or_else(|| node.items()?.iter().find_map(|item| position_of(key, item)))
}

impl Write {
    async fn write(&self, element: &Element, content: Value, expanded: Value, trace: &Trace) -> Result<(), Failure> {
        let connection = &self.selector.connection;
        if let Some(path) = &element.rest_path {
            let request = Request::post(path).json(json!([expanded]).to_string());
            return connection.exchange(request, trace, |answer| head(answer).check()).await;
        }
        let mut input = json!({"content": content});
        if let Some(Prefix { setting, uri }) = &self.prefix {
            input[setting] = uri.as_str().into();
        }
        let name = connection.trait_mutation().name();
        let mutation = format!(
            "mutation($workspaceId: String!, $id: String!, $input: TraitInput!) \
             {{ {name}(workspaceId: $workspaceId, id: $id, input: $input) }}"
        );
        let variables = json!({"workspaceId": element.workspace, "id": element.id, "input": input});
        let sort = |answer: &Answer| match answer {
            Ok(reply) => reply.mutation_data(&[name]).map(drop),
            Err(unread) => unread.head.check(),
        };
        match connection.exchange(Request::graphql(&mutation, &variables), trace, sort).await {
            Err(Failure::Permanent(cause)) if cause.as_str().contains("Cannot query field") => {
                let other = if name == "addTraits" { "updateTraits" } else { "addTraits" };
                Err(Failure::permanent(format!("{cause}; try `traits_mutation: {other}` on the connection")))
            }
            outcome => outcome,
        }
    }
}

#[async_trait]
impl Step for Write {
    fn connection(&self) -> Option<&str> {
        Some(self.selector.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let element = self.selector.render(&context.scope)?;
        let content = self.traits.render(&context.scope)?;
        let mut invalid = Vec::new();
        let expanded = Terms::new(self.prefix.as_ref()).expand(&content, &mut invalid);
        if let Some(key) = invalid.first() {
            return Err(Failure::permanent(format!("{}: {}", problem(key), advice(key))));
        }
        let wanted =
            expanded.as_object().ok_or_else(|| Failure::permanent("\"traits\" is not a map for this event"))?;

        // If there is no such element, the write brings Bluescape's own reason.
        let present = Value::from(self.selector.traits(&element, context.trace).await?.unwrap_or_default());
        if wanted.iter().all(|(key, value)| same(value, &present[key])) {
            return Ok(json!({"changed": false}));
        }

        let counted = Uid::of(&[&element.workspace, &element.id]);
        // Offline nothing is kept, so every write looks like a change.
        if !self.selector.connection.is_offline() && !self.guard.admits(counted, Instant::now()) {
            return Err(Failure::permanent(format!(
                "this looks like a loop: the step has changed the element {:?} at its loop_limit of {}. \
                 Filter out the events that its own writes cause, or raise the limit",
                element.id, self.guard.limit
            )));
        }
        self.write(&element, content, expanded, context.trace).await.inspect_err(|_| self.guard.forget(counted))?;
        Ok(json!({"changed": true}))
    }
}
