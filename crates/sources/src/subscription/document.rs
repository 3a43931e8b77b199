//! The operator's subscription, and the rewrite that makes it resumable.
//!
//! The cursor goes in as a literal. A variable would need the argument's type, which only the server
//! knows, and a literal fits `ID`, `String` and custom scalars alike.

use std::collections::{BTreeMap, BTreeSet};

use graphql_parser::query::{self as ast, Definition, OperationDefinition, Selection};
use graphql_parser::{Pos, parse_query};
use hookspan_connections::check_indents;
use serde_json::{Map, Value};

type Field = ast::Field<'static, String>;
type Fragment = ast::FragmentDefinition<'static, String>;
type Literal = ast::Value<'static, String>;
type Selections = ast::SelectionSet<'static, String>;
pub type Variable = ast::VariableDefinition<'static, String>;

const TYPENAME: &str = "__typename";

/// The names by which a server gives and takes a cursor.
#[derive(Clone, Debug)]
pub struct Resume {
    pub field: String,
    pub argument: String,
}

/// Why some text is not a subscription that hookspan can run.
#[derive(Debug)]
pub struct QueryError {
    pub message: String,
    /// The byte of the text at which the fault is.
    pub offset: usize,
}

/// `query` as it is sent: with the cursor's field, and with its argument if there is a cursor.
pub fn rewrite_subscription(query: &str, resume: &Resume, cursor: Option<&Value>) -> Result<String, QueryError> {
    Ok(Document::parse(query, Some(resume))?.text(cursor))
}

pub struct Document {
    written: String,
    /// Held as a query, because the parser's printer drops the variables of a subscription that has no name.
    operation: ast::Query<'static, String>,
    root: Field,
    fragments: Vec<Fragment>,
    pub resume: Option<Resume>,
    /// The variable that held the cursor in the query as written.
    pub taken_over: Option<String>,
    /// The keys of a result that hold its `__typename`.
    pub typename_keys: BTreeSet<String>,
    /// The keys of a result that hold its cursor.
    pub cursor_keys: BTreeSet<String>,
}

impl Document {
    pub fn parse(written: &str, resume: Option<&Resume>) -> Result<Self, QueryError> {
        let at = |position, message: &str| QueryError { message: message.into(), offset: offset_of(written, position) };
        check_indents(written).map_err(|(offset, message)| QueryError { message: message.into(), offset })?;
        let document = parse_query::<String>(written).map_err(|error| syntax_error(written, &error.to_string()))?;
        let (mut subscription, mut fragments) = (None, Vec::new());
        for definition in document.into_static().definitions {
            match definition {
                Definition::Fragment(fragment) => fragments.push(fragment),
                Definition::Operation(OperationDefinition::Subscription(found)) if subscription.is_none() => {
                    subscription = Some(found);
                }
                Definition::Operation(OperationDefinition::Subscription(second)) => {
                    return Err(at(second.position, "a source runs one subscription, and this is a second"));
                }
                Definition::Operation(_) => {
                    return Err(at(Pos::default(), "a source runs a `subscription`, not a query or a mutation"));
                }
            }
        }
        let ast::Subscription { position, name, variable_definitions, directives, mut selection_set } =
            subscription.ok_or_else(|| at(Pos::default(), "the text holds no `subscription`"))?;
        let (Some(Selection::Field(root)), None) = (selection_set.items.pop(), selection_set.items.pop()) else {
            return Err(at(position, "a subscription selects exactly one field at its top level"));
        };

        let mut selected = Vec::new();
        flatten(&root.selection_set, &fragments, &mut selected);
        let keys_of =
            |name: &str| selected.iter().filter(|field| field.name == name).map(|field| key(field).into()).collect();
        let (typename_keys, mut cursor_keys) = (keys_of(TYPENAME), BTreeSet::new());
        if let Some(Resume { field, .. }) = resume {
            if let Some(clash) = selected.iter().find(|selected| key(selected) == field && selected.name != *field) {
                return Err(at(clash.position, &format!("the alias \"{field}\" hides the cursor: choose another")));
            }
            if root.selection_set.items.is_empty() {
                return Err(at(root.position, "this field has no fields to hold a cursor: set `resume: none`"));
            }
            cursor_keys = keys_of(field);
            cursor_keys.insert(field.clone());
        }

        let operation = ast::Query { position, name, variable_definitions, directives, selection_set };
        let (written, resume) = (written.into(), resume.cloned());
        let mut document =
            Self { written, operation, root, fragments, resume, taken_over: None, typename_keys, cursor_keys };
        document.make_resumable();
        Ok(document)
    }

    fn make_resumable(&mut self) {
        let Some(Resume { field, argument }) = self.resume.clone() else { return };
        let is_cursor = |selection: &Selection<'static, String>| matches!(selection, Selection::Field(found) if key(found) == field && found.directives.is_empty());
        if !self.root.selection_set.items.iter().any(is_cursor) {
            let selection_set = Selections { span: self.root.selection_set.span, items: Vec::new() };
            let (position, arguments, directives) = (self.root.position, Vec::new(), Vec::new());
            let cursor = Field { position, alias: None, name: field, arguments, directives, selection_set };
            self.root.selection_set.items.insert(0, Selection::Field(cursor));
        }
        let taken: Vec<_> = self.root.arguments.extract_if(.., |(name, _)| *name == argument).collect();

        let mut used = BTreeSet::new();
        self.each_literal(&mut |literal| match literal {
            Literal::Variable(name) => drop(used.insert(name.clone())),
            // The printer changes some strings and floats, but writes an enum's text as it is.
            Literal::String(text) => *literal = Literal::Enum(quoted(text)),
            Literal::Float(number) if number.is_finite() => *literal = Literal::Enum(format!("{number:?}")),
            _ => {}
        });
        if let Some((_, Literal::Variable(name))) = taken.first()
            && !used.contains(name)
        {
            // Servers refuse a variable that is declared and not used.
            self.operation.variable_definitions.retain(|variable| variable.name != *name);
            self.taken_over = Some(name.clone());
        }
    }

    /// The text to send.
    pub fn text(&self, cursor: Option<&Value>) -> String {
        let Some(resume) = &self.resume else { return self.written.clone() };
        let (mut operation, mut root) = (self.operation.clone(), self.root.clone());
        let literal = cursor.and_then(|cursor| match cursor {
            Value::String(text) => Some(quoted(text)),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        });
        root.arguments.extend(literal.map(|literal| (resume.argument.clone(), Literal::Enum(literal))));
        operation.selection_set.items.push(Selection::Field(root));
        let fragments: String = self.fragments.iter().map(Fragment::to_string).collect();
        operation.to_string().replacen("query", "subscription", 1) + &fragments
    }

    pub fn root_name(&self) -> &str {
        &self.root.name
    }

    /// The key under which results come.
    pub fn root_key(&self) -> &str {
        key(&self.root)
    }

    pub fn variables(&self) -> &[Variable] {
        &self.operation.variable_definitions
    }

    /// What is subscribed to, whichever fields are selected. A cursor is good for one stream only.
    pub fn stream(&self, variables: &Map<String, Value>) -> String {
        let arguments = self.root.arguments.iter().map(|(name, value)| {
            let mut value = value.clone();
            each_leaf(&mut value, &mut |leaf| {
                if let Literal::Variable(name) = leaf {
                    let declared = self.variables().iter().find(|variable| variable.name == *name);
                    let default = declared.and_then(|variable| variable.default_value.clone());
                    *leaf =
                        variables.get(name).map(|v| Literal::Enum(v.to_string())).or(default).unwrap_or(Literal::Null);
                }
            });
            (name.clone(), value)
        });
        format!("{} {}", self.root.name, Literal::Object(arguments.collect::<BTreeMap<_, _>>()))
    }

    fn each_literal(&mut self, visit: &mut dyn FnMut(&mut Literal)) {
        let defaults = self.operation.variable_definitions.iter_mut().filter_map(|v| v.default_value.as_mut());
        defaults.for_each(|value| each_leaf(value, visit));
        in_directives(&mut self.operation.directives, visit);
        in_field(&mut self.root, visit);
        for fragment in &mut self.fragments {
            in_directives(&mut fragment.directives, visit);
            in_selections(&mut fragment.selection_set, visit);
        }
    }
}

fn key(field: &Field) -> &str {
    field.alias.as_ref().unwrap_or(&field.name)
}

/// A JSON string is a GraphQL string too.
fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}

/// The fields that a selection puts at its own level, through its fragments.
fn flatten<'a>(top: &'a Selections, fragments: &'a [Fragment], fields: &mut Vec<&'a Field>) {
    let (mut pending, mut spread) = (vec![top], BTreeSet::new());
    while let Some(selections) = pending.pop() {
        for selection in &selections.items {
            match selection {
                Selection::Field(field) => fields.push(field),
                Selection::InlineFragment(fragment) => pending.push(&fragment.selection_set),
                Selection::FragmentSpread(ast::FragmentSpread { fragment_name, .. })
                    if spread.insert(fragment_name) =>
                {
                    pending.extend(fragments.iter().filter(|f| f.name == *fragment_name).map(|f| &f.selection_set));
                }
                Selection::FragmentSpread(_) => {}
            }
        }
    }
}

fn in_selections(selections: &mut Selections, visit: &mut dyn FnMut(&mut Literal)) {
    for selection in &mut selections.items {
        match selection {
            Selection::Field(field) => in_field(field, visit),
            Selection::FragmentSpread(spread) => in_directives(&mut spread.directives, visit),
            Selection::InlineFragment(fragment) => {
                in_directives(&mut fragment.directives, visit);
                in_selections(&mut fragment.selection_set, visit);
            }
        }
    }
}

fn in_field(field: &mut Field, visit: &mut dyn FnMut(&mut Literal)) {
    field.arguments.iter_mut().for_each(|(_, value)| each_leaf(value, visit));
    in_directives(&mut field.directives, visit);
    in_selections(&mut field.selection_set, visit);
}

fn in_directives(directives: &mut [ast::Directive<'static, String>], visit: &mut dyn FnMut(&mut Literal)) {
    directives.iter_mut().flat_map(|directive| &mut directive.arguments).for_each(|(_, value)| each_leaf(value, visit));
}

fn each_leaf(value: &mut Literal, visit: &mut dyn FnMut(&mut Literal)) {
    match value {
        Literal::List(items) => items.iter_mut().for_each(|item| each_leaf(item, visit)),
        Literal::Object(fields) => fields.values_mut().for_each(|field| each_leaf(field, visit)),
        leaf => visit(leaf),
    }
}

/// The parser gives its error as text only: `Parse error at LINE:COLUMN`, then a remark on each line.
fn syntax_error(written: &str, error: &str) -> QueryError {
    let mut lines = error.lines();
    let place = lines.next().and_then(|first| first.rsplit(' ').next()?.split_once(':'));
    let position =
        place.and_then(|(line, column)| Some(Pos { line: line.parse().ok()?, column: column.parse().ok()? }));
    let mut remarks = lines.map(str::trim).collect::<Vec<_>>().join("; ").replace("Unexpected", "unexpected");
    remarks = remarks.replace("Expected", "expected");
    for token_kind in ["[Punctuator]", "[Name]", "[IntValue]", "[FloatValue]", "[StringValue]", "[BlockString]"] {
        remarks = remarks.replace(token_kind, "");
    }
    QueryError {
        message: format!("this is not valid GraphQL: {remarks}"),
        offset: offset_of(written, position.unwrap_or_default()),
    }
}

fn offset_of(written: &str, Pos { line, column }: Pos) -> usize {
    let start: usize = written.split_inclusive('\n').take(line.saturating_sub(1)).map(str::len).sum();
    let within = written[start..].char_indices().nth(column.saturating_sub(1));
    within.map_or(written.trim_end().len(), |(offset, _)| start + offset)
}
