//! What the settings of several step types have in common.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::marker::PhantomData;

use hookspan_config::{At, Diagnostics, Node};
use hookspan_core::{Failure, Scope};
use hookspan_template::{Escape, Template, Tree};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};

/// A map that keeps the order in which it was written.
pub struct Pairs<T>(pub Vec<(At<String>, T)>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Pairs<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for InOrder<T> {
            type Value = Pairs<T>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a map of names and values")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Pairs<T>, A::Error> {
                std::iter::from_fn(|| access.next_entry().transpose()).collect::<Result<_, _>>().map(Pairs)
            }
        }

        deserializer.deserialize_map(InOrder(PhantomData))
    }
}

impl<T: JsonSchema> JsonSchema for Pairs<T> {
    fn schema_name() -> Cow<'static, str> {
        BTreeMap::<String, T>::schema_name()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        BTreeMap::<String, T>::json_schema(generator)
    }
}

/// Reports the second of any settings among `names` that are given together.
pub fn at_most_one(node: &Node, names: &[&str], d: &mut Diagnostics) {
    let mut given = names.iter().filter_map(|name| Some((name, node.given(name)?)));
    if let (Some((first, _)), Some((second, value))) = (given.next(), given.next()) {
        d.error(value.position(), format!("\"{first}\" and \"{second}\" cannot be used together")).help("remove one");
    }
}

/// Whether a tree is one `{{expression}}`, so that its shape is known only when an event comes.
pub fn is_open(tree: &Tree) -> bool {
    matches!(tree, Tree::Leaf(template) if template.is_single_expression())
}

/// Renders an id or a name. None if there is no such setting, or it comes out blank.
pub fn optional(template: Option<&Template>, scope: &Scope) -> Result<Option<String>, Failure> {
    let text = template.map(|template| template.render(scope, Escape::None)).transpose()?;
    Ok(text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()))
}

/// Renders an id or a name that the step cannot do without.
pub fn required(setting: &str, template: &Template, scope: &Scope) -> Result<String, Failure> {
    optional(Some(template), scope)?.ok_or_else(|| Failure::permanent(format!("\"{setting}\" is blank for this event")))
}
