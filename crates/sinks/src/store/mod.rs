//! The steps `store.get`, `store.set` and `store.delete`: values that all pipelines share, in the state store.

mod record;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node, Span};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::{Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use self::record::Slot;
use crate::{Context, Settings};

/// Reads a stored value. Its output holds `found` and `value`, which is null if there is none.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreGet {
    /// Any text, of up to 1 KiB. All pipelines share the keys.
    key: Template,
}

/// Stores a value. Its output holds `created`, which is true for the one event that made the key, and `value`, which
/// is what the key holds now.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreSet {
    /// Any text, of up to 1 KiB. All pipelines share the keys.
    key: Template,
    /// Any JSON, of up to 256 KiB.
    value: Tree,
    /// The key vanishes this long after it was last written. Without it, the key stays until it is deleted.
    ttl: Option<At<Span>>,
    /// Leave a key that exists as it is.
    #[serde(default)]
    if_absent: bool,
}

/// Removes a stored value, if there is one.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreDelete {
    /// The key that `store.set` was given.
    key: Template,
}

impl Settings for StoreGet {
    fn build(self, _: &Node, _: &Context, _: &mut Diagnostics) -> Option<impl Step + 'static> {
        Some(self)
    }
}

impl Settings for StoreSet {
    fn build(self, _: &Node, _: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        if let Some(ttl) = self.ttl.as_ref().filter(|ttl| ttl.0.is_zero()) {
            d.error(&ttl.position, "\"ttl\" must be longer than zero").help("leave it out to keep the value for ever");
        }
        Some(self)
    }
}

impl Settings for StoreDelete {
    fn build(self, _: &Node, _: &Context, _: &mut Diagnostics) -> Option<impl Step + 'static> {
        Some(self)
    }
}

#[async_trait]
impl Step for StoreGet {
    fn connection(&self) -> Option<&str> {
        None
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let value = Slot::of(&self.key, context)?.get().await?;
        Ok(Value::from_iter([("found", value.is_some().into()), ("value", value.unwrap_or_default())]))
    }
}

#[async_trait]
impl Step for StoreSet {
    fn connection(&self) -> Option<&str> {
        None
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let (slot, writer) = (Slot::of(&self.key, context)?, context.idempotency_key());
        let (value, ttl) = (self.value.render(&context.scope)?, self.ttl.as_ref().map(|ttl| ttl.0));
        let record = slot.set(value, writer, ttl, self.if_absent).await?;
        let mut output = json!({"created": record.created_by == writer});
        output["value"] = record.value;
        Ok(output)
    }
}

#[async_trait]
impl Step for StoreDelete {
    fn connection(&self) -> Option<&str> {
        None
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        Slot::of(&self.key, context)?.delete().await?;
        Ok(Value::Null)
    }
}
