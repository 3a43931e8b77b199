//! The serde deserializer over a node. The field's type decides what a scalar means.

use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{Deserializer, Error as _, Visitor};

use super::access::{Entries, Items};
use super::{Error, Findings};
use crate::Node;
use crate::fields::{NODE, POSITION};
use crate::node::{Content, is_word};
use crate::position::Standing;

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub node: &'a Node,
    /// The key of the setting that this node is, or is a part of.
    pub setting: &'a str,
    pub findings: &'a Findings,
}

impl<'a> Reader<'a> {
    fn is_made_up(self) -> bool {
        self.node.position.is_placeholder() && self.node.as_str().is_some()
    }

    pub fn is_stand_in(self) -> bool {
        self.node.position.standing == Standing::Reported
    }

    /// Notes that the result rests on a stand-in for a mistake.
    fn guess(self) {
        if self.is_stand_in() && self.node.as_str().is_some() {
            self.findings.guessed.set(true);
        }
    }

    fn expected(self, what: &str) -> Error {
        let subject = if self.setting.is_empty() { "this".to_owned() } else { format!("\"{}\"", self.setting) };
        Error::custom(match &self.node.content {
            Content::Scalar(_) if self.node.is_null() => format!("{subject} needs a value: {what}"),
            Content::Scalar(_) => format!("{subject} must be {what}"),
            Content::List(_) => format!("{subject} must be {what}, not a list"),
            Content::Map(_) => format!("{subject} must be {what}, not a map"),
        })
    }

    /// The text as typed, whatever else YAML might take it for.
    pub fn text(self, what: &str) -> Result<&'a str, Error> {
        let is_absent = |text: &str| text.is_empty() && self.node.is_null() && !self.is_made_up();
        self.node.as_str().filter(|text| !is_absent(text)).ok_or_else(|| self.expected(what))
    }

    fn number<T: std::str::FromStr>(self, what: &str) -> Result<T, Error> {
        let text = if self.is_made_up() { "1" } else { self.text(what)?.trim() };
        text.replace('_', "").parse().map_err(|_| self.expected(what))
    }

    /// The items or entries that were `found`. A missing value and a stand-in count as empty.
    fn children<T>(self, found: Option<&'a [T]>, what: &str) -> Result<&'a [T], Error> {
        self.guess();
        match found {
            Some(children) => Ok(children),
            None if self.node.is_null() || self.is_stand_in() => Ok(&[]),
            None => Err(self.expected(what)),
        }
    }

    fn entries(self) -> Result<&'a [(Node, Node)], Error> {
        self.children(self.node.entries(), "a map of `key: value` pairs")
    }

    /// Hands a visitor some text in place of this node.
    pub fn newtype<'de, V: Visitor<'de>>(text: &str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(StrDeserializer::new(text))
    }
}

macro_rules! whole_numbers {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let number: i128 = self.number("a whole number")?;
            let bound = if number < 0 { format!("at least {}", <$type>::MIN) } else { format!("at most {}", <$type>::MAX) };
            visitor.$visit(number.try_into().map_err(|_| self.expected(&bound))?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.guess();
        match &self.node.content {
            Content::Scalar(scalar) => scalar.typed().deserialize_any(visitor).map_err(Error::custom),
            Content::List(_) => self.deserialize_seq(visitor),
            Content::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text("true or false")?.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ if self.is_made_up() => visitor.visit_bool(false),
            _ => Err(self.expected("true or false")),
        }
    }

    whole_numbers! {
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16, deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64, deserialize_i32 visit_i32 i32, deserialize_i64 visit_i64 i64
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_f64(self.number("a number")?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.text("text")?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        if self.node.is_null() && !self.is_made_up() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Error> {
        match name {
            "At" => POSITION.set(Some(self.node.position.clone())),
            "Node" => NODE.set(Some(self.node.clone())),
            "OneOrMany" if self.node.items().is_none() && !self.node.is_null() => {
                return visitor.visit_newtype_struct(SeqAccessDeserializer::new(Items::only(self)));
            }
            "Template" => return self.template(visitor),
            "Expression" => return self.expression(visitor),
            "Tree" => return self.tree(visitor),
            // Anything longer, such as the variable's name, would be redacted from the messages about it.
            "Secret" if self.is_made_up() => return Self::newtype("unset", visitor),
            "Duration" if self.is_made_up() => return Self::newtype("1s", visitor),
            "Rate" if self.is_made_up() => return Self::newtype("1/s", visitor),
            "Size" if self.is_made_up() => return Self::newtype("1MiB", visitor),
            _ => {}
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = self.children(self.node.items(), "a list (each item starts with \"- \")")?;
        visitor.visit_seq(Items::of(self, items))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_map(Entries::of_map(self, self.entries()?))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_map(Entries::of_struct(self, self.entries()?, fields))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let text = self.text(&format!("one of {}", variants.join(", ")))?;
        let variant = variants.iter().find(|variant| is_word(text, variant)).or_else(|| {
            self.guess();
            if self.is_made_up() {
                self.findings.choices.borrow_mut().push((self.node.position.clone(), self.setting.into(), variants));
            } else {
                self.findings.guessed.set(true);
                let mut d = self.findings.diagnostics.borrow_mut();
                d.error(&self.node.position, format!("\"{}\" cannot be \"{text}\"", self.setting))
                    .suggest(text, variants);
            }
            variants.first()
        });
        visitor.visit_enum(StrDeserializer::new(variant.unwrap_or(&text)))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! { i8 i16 f32 char bytes byte_buf unit unit_struct tuple tuple_struct }
}
