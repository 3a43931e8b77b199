//! The settings of a `graphql.subscription` source.

use std::collections::BTreeMap;
use std::time::Duration;

use graphql_parser::query::Type;
use hookspan_config::{At, Diagnostics, Node, Span};
use hookspan_core::Uid;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Document, Resume, Subscription};
use crate::Context;
use crate::feed::{Feed, Settings};
use crate::overrides::Overrides;

/// Stays subscribed to a GraphQL server over a WebSocket, and makes an event of each result.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The `bluescape`, `cycle` or `http` connection that gives the address and the token.
    connection: At<String>,
    /// The subscription, with one root field. That field's value is the event's `data`.
    query: At<String>,
    /// The values of the query's variables.
    #[schemars(with = "Option<Map<String, Value>>")]
    variables: Option<BTreeMap<At<String>, Node>>,
    /// How to go on where it left off, or `none`. On a `bluescape` connection the default is
    /// `{field: cursor, argument: cursor}`, and on any other it is `none`.
    #[serde(default)]
    #[schemars(schema_with = "resume_schema")]
    resume: Option<Node>,
    /// How often to ping the server. A socket that then stays silent for as long is replaced. The
    /// default is `10s`.
    ping_every: Option<At<Span>>,
    #[serde(default)]
    event: Overrides,
}

/// The server's cursor. hookspan adds the field and the argument to the query itself.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Resume")]
struct ResumeConfig {
    /// The field of each result that holds its cursor. The default is `cursor`.
    field: Option<At<String>>,
    /// The root field's argument that takes a cursor. The default is `cursor`.
    argument: Option<At<String>>,
    /// What to do when the server keeps refusing the cursor. The default is `skip`.
    on_refused: Option<OnRefused>,
}

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum OnRefused {
    /// Report the gap, and go on with new events.
    Skip,
    /// Stay down, and keep trying the cursor.
    Wait,
}

fn resume_schema(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"anyOf": [generator.subschema_for::<ResumeConfig>(), {"const": "none"}]})
}

impl Settings for Config {
    const TYPE: &'static str = "graphql.subscription";

    fn build(self, _: &Node, context: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)> {
        let connection = context.connections.resolve(&self.connection, &["bluescape", "cycle", "http"], d);
        let resume = match &self.resume {
            Some(node) if node.is_word("none") || node.is_word("false") => None,
            Some(node) if node.as_str().is_some() => {
                d.error(node.position(), "\"resume\" is `none`, or a map")
                    .help("write `resume: {field: cursor, argument: cursor}`");
                None
            }
            Some(node) => node.read::<ResumeConfig>(d),
            None => connection.as_ref().filter(|c| c.type_name() == "bluescape").map(|_| ResumeConfig::default()),
        };
        let names = resume.as_ref().map(|r| Resume { field: name(&r.field, d), argument: name(&r.argument, d) });
        let ping_every = self.ping_every.as_ref().map_or(Duration::from_secs(10), |every| {
            crate::at_least(every, Duration::from_millis(100), "ping_every", d)
        });

        let query = if self.query.is_placeholder() { "subscription { unset { unset } }" } else { &self.query };
        let document = Document::parse(query, names.as_ref());
        let document = document.map_err(|e| d.error(&self.query.position.within(query, e.offset), e.message)).ok()?;
        let connection = connection?;
        let variables = if self.query.is_placeholder() { Map::new() } else { self.checked_variables(&document, d) };
        let subscription = Subscription {
            connection,
            stream: Uid::of(&[&document.stream(&variables)]),
            document,
            variables,
            ping_every,
            skips_refused_cursor: resume.is_some_and(|resume| resume.on_refused != Some(OnRefused::Wait)),
        };
        Some((subscription, self.event))
    }
}

fn name(given: &Option<At<String>>, d: &mut Diagnostics) -> String {
    let Some(given) = given.as_ref().filter(|given| !given.is_placeholder()) else { return "cursor".into() };
    let name = given.trim();
    let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if !is_word || !name.starts_with(|c: char| !c.is_ascii_digit()) {
        d.error(&given.position, format!("{name:?} is not a GraphQL name")).help("use letters, digits and _");
    }
    name.into()
}

impl Config {
    fn checked_variables(&self, document: &Document, d: &mut Diagnostics) -> Map<String, Value> {
        let declared = document.variables();
        let mut values = Map::new();
        let mut has_stray = false;
        for (name, node) in self.variables.iter().flatten() {
            match declared.iter().find(|variable| variable.name == name.value) {
                Some(variable) => drop(values.insert(name.value.clone(), typed(node, &variable.var_type))),
                None if document.taken_over.as_ref() == Some(&name.value) => {}
                None => {
                    has_stray = true;
                    d.error(&name.position, format!("the query declares no variable ${}", name.value))
                        .suggest(name, declared.iter().map(|variable| &variable.name));
                }
            }
        }
        for variable in declared.iter().filter(|variable| !has_stray && !values.contains_key(&variable.name)) {
            if matches!(variable.var_type, Type::NonNullType(_)) && variable.default_value.is_none() {
                let name = &variable.name;
                let offset = self.query.find(&format!("${name}")).unwrap_or_default();
                d.error(&self.query.position.within(&self.query, offset), format!("the variable ${name} has no value"))
                    .help(format!("add `variables: {{{name}: ...}}`"));
            }
        }
        values
    }
}

/// A value as its declared type wants it: an id of digits stays text, and `${COUNT}` can be a number.
fn typed(node: &Node, declared: &Type<'static, String>) -> Value {
    match (declared, node.as_str().filter(|_| !node.is_null())) {
        (Type::NonNullType(inner), _) => typed(node, inner),
        (Type::NamedType(name), Some(text)) if matches!(name.as_str(), "String" | "ID") => text.into(),
        (Type::NamedType(name), Some(text)) if matches!(name.as_str(), "Int" | "Float" | "Boolean") => {
            serde_json::from_str(text).unwrap_or_else(|_| node.to_json())
        }
        _ => node.to_json(),
    }
}
