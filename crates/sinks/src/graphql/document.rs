//! What can be known of a GraphQL document without its schema.

use graphql_parser::query::{Definition, Document, OperationDefinition, Selection, SelectionSet, Type, parse_query};
use hookspan_config::{At, Diagnostics, Node, Position};
use serde_json::{Map, Value, json};

const NO_TEMPLATES: &str = "a query is not a template: declare a $variable, and give its value under \"variables\"";

/// The one operation of a document.
#[derive(Default)]
pub struct Operation {
    pub is_mutation: bool,
    variables: Vec<Variable>,
    /// A result with every selected field in it.
    pub made_up_data: Map<String, Value>,
}

struct Variable {
    name: String,
    is_required: bool,
    position: Position,
}

impl Operation {
    pub fn parse(query: &At<String>, d: &mut Diagnostics) -> Option<Self> {
        let at = |offset| query.position.within(query, offset);
        if let Err((offset, problem)) = hookspan_connections::check_indents(query) {
            d.error(&at(offset), problem);
            return None;
        }
        let document = match parse_query::<&str>(query) {
            Ok(document) => document,
            Err(_) if query.is_placeholder() => return Some(Self::default()),
            Err(error) => {
                let (offset, problem) = explain(query, &error.to_string());
                let error = d.error(&at(offset), format!("this is not valid GraphQL: {problem}"));
                if query.contains("{{") {
                    error.help(NO_TEMPLATES);
                }
                return None;
            }
        };
        if let Some(offset) = query.find("{{") {
            d.warning(&at(offset), "these braces are sent as they are written").help(NO_TEMPLATES);
        }

        let operations = document.definitions.iter().filter_map(|definition| match definition {
            Definition::Operation(operation) => Some(operation),
            Definition::Fragment(_) => None,
        });
        let operations: Vec<_> = operations.collect();
        let is_mutation = matches!(operations[..], [OperationDefinition::Mutation(_)]);
        let (declared, selection) = match operations[..] {
            [OperationDefinition::SelectionSet(selection)] => (&[][..], selection),
            [OperationDefinition::Query(it)] => (&it.variable_definitions[..], &it.selection_set),
            [OperationDefinition::Mutation(it)] => (&it.variable_definitions[..], &it.selection_set),
            [OperationDefinition::Subscription(_)] => {
                d.error(&at(0), "a step cannot subscribe").help("use a source of type graphql.subscription");
                return None;
            }
            ref others => {
                d.error(&at(0), format!("a step sends one operation, and this query holds {}", others.len()))
                    .help("give each operation a step of its own");
                return None;
            }
        };
        let variables = declared.iter().map(|variable| Variable {
            name: variable.name.into(),
            is_required: matches!(variable.var_type, Type::NonNullType(_)) && variable.default_value.is_none(),
            position: at(offset_of(query, variable.position.line, variable.position.column)),
        });
        let mut made_up_data = Map::new();
        make_up(selection, &document, &mut Vec::new(), &mut made_up_data);
        Some(Self { is_mutation, variables: variables.collect(), made_up_data })
    }

    /// Compares the entries of `variables:` with what the operation declares.
    pub fn check_variables(&self, given: &[(Node, Node)], d: &mut Diagnostics) {
        let names = || given.iter().filter_map(|(key, _)| Some((key.as_str()?, key.position())));
        for Variable { name, position, .. } in self.variables.iter().filter(|variable| variable.is_required) {
            if names().all(|(given, _)| given != name) {
                d.error(position, format!("${name} is required, and has no value"))
                    .help(format!("add \"{name}\" under \"variables\""));
            }
        }
        let declared = || self.variables.iter().map(|variable| &variable.name);
        for (name, position) in names().filter(|(name, _)| declared().all(|declared| declared != name)) {
            d.warning(position, format!("the query declares no variable named \"{name}\"")).suggest(name, declared());
        }
    }
}

/// The parser gives its place only inside its text: "… Parse error at 2:7\nUnexpected `}[Punctuator]`\n…".
fn explain(query: &str, error: &str) -> (usize, String) {
    let (first, rest) = error.split_once('\n').unwrap_or(("", error));
    let place = first.rsplit(' ').next().and_then(|place| place.split_once(':'));
    let offset = place.and_then(|(line, column)| Some(offset_of(query, line.parse().ok()?, column.parse().ok()?)));
    let lines = rest.lines().map(|line| line.replace("Unexpected", "unexpected").replace("Expected", "expected"));
    let kinds = ["[Punctuator]", "[Name]", "[IntValue]", "[FloatValue]", "[StringValue]", "[BlockString]"];
    let problem = kinds.iter().fold(lines.collect::<Vec<_>>().join("; "), |text, kind| text.replace(kind, ""));
    (offset.unwrap_or(0), problem.replace("unexpected unexpected", "unexpected"))
}

fn offset_of(text: &str, line: usize, column: usize) -> usize {
    let before: usize = text.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    text.floor_char_boundary(before + column.saturating_sub(1))
}

/// `spread` lists the fragments that this selection is inside, since they may refer to each other.
fn make_up<'a>(
    selection: &SelectionSet<'a, &'a str>,
    document: &Document<'a, &'a str>,
    spread: &mut Vec<&'a str>,
    out: &mut Map<String, Value>,
) {
    for item in &selection.items {
        match item {
            Selection::Field(field) => {
                let value = out.entry(field.alias.unwrap_or(field.name)).or_insert_with(|| match field.name {
                    _ if field.selection_set.items.is_empty() => Value::from(format!("dry-run-{}", field.name)),
                    // Only a schema says which fields are lists, but these are by convention.
                    "edges" | "nodes" | "results" | "items" | "elements" => json!([{}]),
                    _ => json!({}),
                });
                let value = if value.is_array() { &mut value[0] } else { value };
                if let Value::Object(inner) = value {
                    make_up(&field.selection_set, document, spread, inner);
                }
            }
            Selection::InlineFragment(fragment) => make_up(&fragment.selection_set, document, spread, out),
            Selection::FragmentSpread(used) => {
                let fragment = document.definitions.iter().find_map(|definition| match definition {
                    Definition::Fragment(fragment) if fragment.name == used.fragment_name => Some(fragment),
                    _ => None,
                });
                if let Some(fragment) = fragment.filter(|fragment| !spread.contains(&fragment.name)) {
                    spread.push(fragment.name);
                    make_up(&fragment.selection_set, document, spread, out);
                    spread.pop();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_made_up_result_has_every_selected_field() {
        let query = "{ a: node { id ... on Doc { edges { n } } ...F } } fragment F on Doc { title ...F }".to_owned();
        let operation = Operation::parse(&query.into(), &mut Diagnostics::new()).unwrap();
        let expected = json!({"a": {"id": "dry-run-id", "edges": [{"n": "dry-run-n"}], "title": "dry-run-title"}});
        assert_eq!(Value::from(operation.made_up_data), expected);
    }

    #[test]
    fn a_fragment_or_a_field_may_be_selected_twice() {
        let query = "{ a { ...F } b { ...F } b { id } } fragment F on Doc { title }".to_owned();
        let operation = Operation::parse(&query.into(), &mut Diagnostics::new()).unwrap();
        let expected = json!({"a": {"title": "dry-run-title"}, "b": {"title": "dry-run-title", "id": "dry-run-id"}});
        assert_eq!(Value::from(operation.made_up_data), expected);
    }

    #[test]
    fn a_syntax_error_has_its_place_and_plain_words() {
        let query = "query {\n  node(id: ) { id }\n}";
        let (offset, problem) = explain(query, &parse_query::<&str>(query).unwrap_err().to_string());
        assert!(query[offset..].starts_with(") { id }"), "{offset}");
        assert!(problem.starts_with("unexpected `)`"), "{problem}");
    }
}
