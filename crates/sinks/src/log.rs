//! The `log` step.

use async_trait::async_trait;
use hookspan_config::{Diagnostics, Node};
use hookspan_core::observe::Excerpt;
use hookspan_core::{Exchange, Failure, Step, StepContext, redact};
use hookspan_template::{Escape, Template};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::{Context, Settings};

/// Writes a line to the bridge's log, at level `info`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LogStep {
    /// The line. A line break inside a value is written as `\n`.
    message: Template,
}

impl Settings for LogStep {
    fn build(self, _: &Node, _: &Context, _: &mut Diagnostics) -> Option<impl Step + 'static> {
        Some(self)
    }
}

#[async_trait]
impl Step for LogStep {
    fn connection(&self) -> Option<&str> {
        None
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let message = self.message.render(&context.scope, Escape::Log)?;
        let event_id = context.scope.event.map(|event| event.id.as_str());
        // A YAML block ends with a line break, which would leave a blank line.
        tracing::info!(pipeline = context.pipeline, event_id, "{}", redact(message.trim_end_matches('\n')));
        context.trace.record(Exchange {
            method: Exchange::LOG.into(),
            request: Excerpt::whole(message.into()),
            ..Exchange::default()
        });
        Ok(Value::Null)
    }
}
