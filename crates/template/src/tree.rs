//! A YAML tree whose string leaves are templates.

use std::borrow::Cow;

use hookspan_core::Scope;
use hookspan_core::json::write_text;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Number, Value};

use crate::{EvalError, Template};

/// With `arbitrary_precision`, serde_json presents a number as a map with this one key.
const NUMBER_KEY: &str = "$serde_json::private::Number";

/// JSON with templates in it. The structure is the author's: no value can change it.
#[derive(Clone, Debug)]
pub enum Tree {
    /// Any string, with or without expressions.
    Leaf(Template),
    /// A number, a boolean or null.
    Constant(Value),
    List(Vec<Tree>),
    Map(Vec<(String, Tree)>),
}

impl Tree {
    pub fn render(&self, scope: &Scope) -> Result<Value, EvalError> {
        match self {
            Self::Leaf(template) => template.value(scope),
            Self::Constant(value) => Ok(value.clone()),
            Self::List(items) => items.iter().map(|item| item.render(scope)).collect(),
            Self::Map(fields) => fields.iter().map(|(name, tree)| Ok((name.as_str(), tree.render(scope)?))).collect(),
        }
    }

    /// The JSON text of [`Tree::render`], made without building the value.
    pub fn to_json(&self, scope: &Scope) -> Result<Vec<u8>, EvalError> {
        let mut out = Vec::with_capacity(256);
        self.write(scope, &mut out)?;
        Ok(out)
    }

    /// The paths that its templates read, as in [`Template::references`].
    pub fn references(&self) -> Vec<Vec<String>> {
        match self {
            Self::Leaf(template) => template.references(),
            Self::Constant(_) => Vec::new(),
            Self::List(items) => items.iter().flat_map(Self::references).collect(),
            Self::Map(fields) => fields.iter().flat_map(|(_, tree)| tree.references()).collect(),
        }
    }

    fn write(&self, scope: &Scope, out: &mut Vec<u8>) -> Result<(), EvalError> {
        match self {
            Self::Leaf(template) => template.write_json(scope, out)?,
            Self::Constant(value) => serde_json::to_writer(out, value).map_err(EvalError::new)?,
            Self::List(items) => {
                out.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    item.write(scope, out)?;
                }
                out.push(b']');
            }
            Self::Map(fields) => {
                out.push(b'{');
                for (index, (name, tree)) in fields.iter().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    write_text(out, name);
                    out.push(b':');
                    tree.write(scope, out)?;
                }
                out.push(b'}');
            }
        }
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_newtype_struct("Tree", TreeVisitor)
    }
}

struct TreeVisitor;

impl<'de> Visitor<'de> for TreeVisitor {
    type Value = Tree;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, deserializer: D) -> Result<Tree, D::Error> {
        deserializer.deserialize_any(self)
    }

    fn visit_str<E: de::Error>(self, source: &str) -> Result<Tree, E> {
        Template::parse(source).map(Tree::Leaf).map_err(E::custom)
    }

    fn visit_unit<E>(self) -> Result<Tree, E> {
        Ok(Tree::Constant(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Tree, E> {
        Ok(Tree::Constant(Value::Null))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Tree, E> {
        Ok(Tree::Constant(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Tree, E> {
        Ok(Tree::Constant(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Tree, E> {
        Ok(Tree::Constant(value.into()))
    }

    fn visit_i128<E: de::Error>(self, value: i128) -> Result<Tree, E> {
        number(&value.to_string())
    }

    fn visit_u128<E: de::Error>(self, value: u128) -> Result<Tree, E> {
        number(&value.to_string())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Tree, E> {
        number(&format!("{value:?}"))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Tree, A::Error> {
        std::iter::from_fn(|| access.next_element().transpose()).collect::<Result<_, _>>().map(Tree::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Tree, A::Error> {
        let mut fields = Vec::new();
        while let Some(name) = access.next_key::<String>()? {
            if name == NUMBER_KEY {
                return number(&access.next_value::<String>()?);
            }
            fields.push((name, access.next_value()?));
        }
        Ok(Tree::Map(fields))
    }
}

fn number<E: de::Error>(digits: &str) -> Result<Tree, E> {
    let number: Number = digits.parse().map_err(|_| E::custom(format_args!("JSON has no number {digits}")))?;
    Ok(Tree::Constant(number.into()))
}

impl JsonSchema for Tree {
    fn schema_name() -> Cow<'static, str> {
        "Tree".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "Any YAML. Its strings are templates, and one that is exactly one `{{expression}}` keeps the value's type."
        })
    }
}
