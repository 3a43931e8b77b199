//! The `compute` step.

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::Expression;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::settings::Pairs;
use crate::{Context, Settings};

/// Works out values for later steps, which read each as `steps.<id>.<name>`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Compute {
    /// Names, each with the CEL expression that gives its value.
    values: At<Pairs<Expression>>,
}

impl Settings for Compute {
    fn build(self, _: &Node, _: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        if self.values.0.is_empty() {
            d.error(&self.values.position, "\"values\" is empty").help("write `values: {total: data.a + data.b}`");
        }
        Some(self)
    }
}

#[async_trait]
impl Step for Compute {
    fn connection(&self) -> Option<&str> {
        None
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let values = self.values.0.iter().map(|(name, expression)| match expression.value(&context.scope) {
            Ok(value) => Ok((name.as_str(), value)),
            Err(error) => Err(Failure::permanent(format!("values.{}: {error}", name.value))),
        });
        values.collect()
    }
}
