//! The `graphql` step. An event's values travel as variables, so they cannot alter the document.

mod document;

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Connection, Reply, Request};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_template::{Expression, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use self::document::Operation;
use crate::conditions::Conditions;
use crate::http::with_idempotency_key;
use crate::settings::is_open;
use crate::{Context, Settings};

/// Sends a GraphQL query or mutation. Its output is the reply's `data`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GraphqlStep {
    /// A connection of type `bluescape`, `cycle` or `http`.
    connection: At<String>,
    /// The document, with one operation. It is not a template: pass values as `variables`.
    query: At<String>,
    /// The operation's variables.
    variables: Option<At<Tree>>,
    /// Try again if this holds. It sees `reply.status`, `reply.headers` and `reply.body`.
    retry_when: Option<Expression>,
    /// Make a dead letter if this holds and `retry_when` does not.
    fail_when: Option<Expression>,
}

struct Call {
    connection: Arc<Connection>,
    query: String,
    variables: Option<Tree>,
    conditions: Conditions,
    made_up: String,
}

impl Settings for GraphqlStep {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let connection = context.connections.resolve(&self.connection, &["bluescape", "cycle", "http"], d);
        let operation = Operation::parse(&self.query, d)?;
        match self.variables.as_ref() {
            Some(tree) if is_open(tree) => {}
            Some(tree) if !matches!(tree.value, Tree::Map(_)) => {
                d.error(&tree.position, "\"variables\" is a map of names and values");
            }
            _ => operation.check_variables(node.get("variables").and_then(Node::entries).unwrap_or_default(), d),
        }
        Some(Call {
            connection: connection?,
            made_up: json!({"data": operation.made_up_data}).to_string(),
            query: self.query.value,
            variables: self.variables.map(|tree| tree.value),
            conditions: Conditions { retry_when: self.retry_when, fail_when: self.fail_when },
        })
    }
}

#[async_trait]
impl Step for Call {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let variables =
            self.variables.as_ref().map(|tree| tree.render(&context.scope)).transpose()?.unwrap_or_default();
        if !variables.is_object() && !variables.is_null() {
            return Err(Failure::permanent("\"variables\" is not a map for this event"));
        }
        let mut request = with_idempotency_key(Request::graphql(&self.query, &variables), context)?;
        if self.connection.is_offline() {
            request = request.made_up(self.made_up.clone());
        }
        let sort = |reply: &Reply| {
            // A made-up reply need not meet the conditions.
            if self.connection.is_offline() && reply.body == self.made_up {
                return reply.data();
            }
            self.conditions.judge(reply, &context.scope, reply.data())
        };
        self.connection.call(request, context.trace, sort).await
    }
}
