//! The `graphql` step. An event's values travel as variables, so they cannot alter the document.

mod document;

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node};
use hookspan_connections::{Answer, Connection, Request};
use hookspan_core::{Failure, Step, StepContext, gaps};
use hookspan_template::{Expression, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use self::document::Operation;
use crate::conditions::{Conditions, by_status};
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
    /// Count the reply as a success if this holds and the other two do not.
    ok_when: Option<Expression>,
}

struct Call {
    connection: Arc<Connection>,
    query: String,
    /// A mutation's own fields. A query has none.
    mutated: Vec<String>,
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
        if operation.is_mutation && self.query.contains("userErrors") && self.fail_when.is_none() {
            d.warning(&self.query.position, "a mutation that answers with `userErrors` still counts as a success")
                .help("add `fail_when: size(reply.body.data.NAME.userErrors) > 0`, or `fail_when: false` if that is meant");
        }
        Some(Call {
            connection: connection?,
            made_up: json!({"data": operation.made_up_data}).to_string(),
            query: self.query.value,
            mutated: operation
                .made_up_data
                .keys()
                .filter(|field| operation.is_mutation && *field != "__typename")
                .cloned()
                .collect(),
            variables: self.variables.map(|tree| tree.value),
            conditions: Conditions { retry_when: self.retry_when, fail_when: self.fail_when, ok_when: self.ok_when },
        })
    }
}

impl Call {
    fn sort(&self, answer: &Answer, context: &StepContext) -> Result<Value, Failure> {
        let judge = |usual| self.conditions.judge(answer, &context.scope, usual);
        let reply = match answer {
            // A made-up reply need not meet the conditions.
            Ok(reply) if self.connection.is_offline() && reply.body == self.made_up => return reply.data(),
            Ok(reply) => reply,
            Err(unread) => return judge(by_status(unread, context.wants_output)).map(|()| unread.output()),
        };
        let fields: Vec<_> = self.mutated.iter().map(String::as_str).collect();
        let data = if fields.is_empty() { reply.data() } else { reply.mutation_data(&fields) };
        judge(data.as_ref().map(drop).map_err(Failure::clone))?;
        let is_ok_anyway = || judge(Err(Failure::permanent("it has errors"))).is_ok();
        Ok(match data {
            Ok(data) if gaps::cause(&data, &[]).is_none() || !is_ok_anyway() => data,
            // After `ok_when`, it is whatever data came with the errors.
            _ => reply.parsed().and_then(|mut body| body.get_mut("data").map(Value::take)).unwrap_or_default(),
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
        self.connection.exchange(request, context.trace, |answer| self.sort(answer, context)).await
    }
}
