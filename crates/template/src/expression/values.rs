//! JSON as CEL values, and back.
//!
//! CEL's own maps forget their order and its doubles forget their digits, yet what `for_each` and
//! `split` pick out must come through unchanged. So objects and decimals go in wrapped, and give up
//! the JSON behind them when indexed with [`Original`]. (Values that borrow cannot be downcast.)

use std::any::Any;
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use cel::ExecutionError;
use cel::common::traits::{self, Comparer, Container, Indexer, Iterable, Negator, Sizer, Zeroer};
use cel::common::types::{
    CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelOptional, CelString, CelUInt, DYN_TYPE, Kind,
    Type,
};
use cel::common::value::{BuiltinRef, CowVal, StaticVal, Val};
use hookspan_core::Json;
use serde_json::{Map, Number, Value};

use super::list::List;
use crate::view::View;

pub(super) fn to_cel<'a>(view: View<'a>) -> Box<dyn Val + 'a> {
    match view {
        View::Null => Box::new(CelNull),
        View::Bool(value) => Box::new(CelBool::from(value)),
        View::Count(count) => Box::new(CelInt::from(count as i64)),
        View::Text(text) => Box::new(CelString::from(text)),
        View::Number(digits) => number(digits.into()),
        _ if view.list_len().is_some() => Box::new(view.items().map(to_cel).collect::<List>()),
        _ => Box::new(Object(Some(view), Arc::default())),
    }
}

/// As [`to_cel`], for JSON that does not outlive the call.
pub(super) fn to_owned_cel(json: Json) -> Box<dyn Val> {
    match json {
        Json::Null => Box::new(CelNull),
        Json::Bool(value) => Box::new(CelBool::from(value)),
        Json::Text(text) => Box::new(CelString::from(text.to_owned())),
        Json::Number(digits) => number(digits.to_owned().into()),
        Json::List(list) => Box::new(list.items().map(to_owned_cel).collect::<List>()),
        Json::Object(object) => {
            let fields = object.fields().map(|(name, value)| (name.to_owned().into(), to_owned_cel(value)));
            Box::new(Object(None, Arc::new(Fields::new(fields).into())))
        }
    }
}

fn number<'a>(digits: Cow<'a, str>) -> Box<dyn Val + 'a> {
    match (digits.parse::<i64>(), digits.parse::<u64>()) {
        (Ok(int), _) => Box::new(CelInt::from(int)),
        (_, Ok(int)) => Box::new(CelUInt::from(int)),
        _ => Box::new(Decimal(digits.parse().unwrap_or(f64::NAN).into(), digits)),
    }
}

/// None for what JSON cannot hold, such as bytes or a duration.
pub(super) fn to_json(value: &dyn Val) -> Option<Value> {
    if let Some(Ok(original)) = value.as_indexer().map(|indexer| indexer.get(&Original(Value::Null))) {
        return original.downcast_ref::<Original>().map(|original| original.0.clone());
    }
    if let Some(list) = value.downcast_ref::<CelList>() {
        return list.inner().iter().map(|item| to_json(item.as_ref())).collect();
    }
    if let Some(optional) = value.downcast_ref::<CelOptional>() {
        return optional.option().map_or(Some(Value::Null), to_json);
    }
    if let Some(map) = value.downcast_ref::<CelMap>() {
        let mut fields = Map::new();
        for (key, value) in map.inner() {
            let key = to_json(key.inner())?;
            fields.insert(key.as_str().map_or_else(|| key.to_string(), String::from), to_json(value.as_ref())?);
        }
        fields.sort_keys();
        return Some(fields.into());
    }
    match cel::Value::try_from(value).ok()? {
        cel::Value::Null => Some(Value::Null),
        cel::Value::Bool(value) => Some(value.into()),
        cel::Value::Int(int) => Some(int.into()),
        cel::Value::UInt(int) => Some(int.into()),
        cel::Value::Float(double) => Number::from_f64(double).map(Value::Number),
        cel::Value::String(text) => Some(text.as_str().into()),
        cel::Value::Timestamp(time) => Some(time.to_rfc3339().into()),
        _ => None,
    }
}

/// The type, for a message.
pub(super) fn kind(value: &dyn Val) -> String {
    match value.get_type().kind() {
        Kind::String => "text".into(),
        Kind::Int | Kind::UInt | Kind::Double => "a number".into(),
        Kind::List => "a list".into(),
        Kind::Map => "an object".into(),
        Kind::NullType => "null".into(),
        _ => format!("a value of type {}", value.get_type().name()),
    }
}

/// The parts of [`Val`] that our own types have in common.
macro_rules! typed_as {
    ($type:expr) => {
        fn get_type(&self) -> &Type {
            Self::cel_type()
        }

        fn cel_type() -> &'static Type {
            $type
        }

        fn clone_as_boxed<'v>(&self) -> Box<dyn Val + 'v>
        where
            Self: 'v,
        {
            Box::new(self.clone())
        }
    };
}

/// [`Indexer::steal`], for a value that shares what it holds.
macro_rules! steals_a_copy {
    () => {
        fn steal<'v>(self: Box<Self>, key: &dyn Val) -> Result<Box<dyn Val + 'v>, ExecutionError>
        where
            Self: 'v,
        {
            self.get(key).map(CowVal::into_owned)
        }
    };
}

pub(super) use {steals_a_copy, typed_as};

/// As a key, asks for the JSON behind a value. As the answer, holds it.
#[derive(Clone, Debug)]
struct Original(Value);

impl StaticVal for Original {}

impl Val for Original {
    typed_as!(&DYN_TYPE);

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }
}

/// A double that remembers its digits.
#[derive(Clone, Debug)]
struct Decimal<'a>(CelDouble, Cow<'a, str>);

impl Val for Decimal<'_> {
    typed_as!(CelDouble::cel_type());

    fn as_any(&self) -> Option<&dyn Any> {
        Some(&self.0)
    }

    fn equals(&self, other: &dyn Val) -> bool {
        self.0.equals(other)
    }

    fn as_comparer(&self) -> Option<&dyn Comparer> {
        self.0.as_comparer()
    }

    fn as_zeroer(&self) -> Option<&dyn Zeroer> {
        self.0.as_zeroer()
    }

    fn as_negator<'b, 'v>(&'b self) -> Option<&'b (dyn Negator + 'v)>
    where
        Self: 'v,
    {
        self.0.as_negator()
    }

    fn as_indexer<'b, 'v>(&'b self) -> Option<&'b (dyn Indexer + 'v)>
    where
        Self: 'v,
    {
        Some(self)
    }
}

impl Indexer for Decimal<'_> {
    fn get<'b, 'v>(&'b self, key: &dyn Val) -> Result<CowVal<'b, 'v>, ExecutionError>
    where
        Self: 'v,
    {
        match key.downcast_ref::<Original>() {
            Some(_) => Ok(CowVal::owned(Original(View::Number(&self.1).to_value()))),
            None => Err(ExecutionError::UnexpectedType { got: "double".into(), want: "map".into() }),
        }
    }

    steals_a_copy!();
}

/// A map that remembers its order. Its fields are converted when it is first looked into, or at once if there
/// is no JSON that it could borrow.
#[derive(Clone, Debug)]
struct Object<'a>(Option<View<'a>>, Arc<OnceLock<Fields<'a>>>);

#[derive(Debug)]
struct Fields<'a> {
    map: CelMap<'a>,
    names: CelList<'a>,
}

impl<'a> Fields<'a> {
    fn new(fields: impl Iterator<Item = (CelString<'a>, Box<dyn Val + 'a>)>) -> Self {
        let (names, map): (Vec<_>, HashMap<_, _>) = fields
            .map(|(name, value)| (Box::new(name.clone()) as Box<dyn Val + 'a>, (CelMapKey::String(name), value)))
            .unzip();
        Self { map: map.into(), names: names.into() }
    }

    fn to_value(&self) -> Value {
        let field = |name: &dyn Val| {
            let value = to_json(&*Indexer::get(&self.map, name).ok()?)?;
            Some((name.downcast_ref::<CelString>()?.inner().to_owned(), value))
        };
        self.names.inner().iter().filter_map(|name| field(&**name)).collect()
    }
}

impl<'a> Object<'a> {
    fn fields(&self) -> &Fields<'a> {
        self.1.get_or_init(|| {
            Fields::new(self.0.into_iter().flat_map(View::fields).map(|(name, value)| (name.into(), to_cel(value))))
        })
    }
}

impl Val for Object<'_> {
    typed_as!(CelMap::cel_type());

    fn as_builtin<'b, 'v>(&'b self) -> BuiltinRef<'b, 'v>
    where
        Self: 'v,
    {
        BuiltinRef::Map(&self.fields().map)
    }

    fn equals(&self, other: &dyn Val) -> bool {
        self.fields().map.equals(other)
    }

    fn as_container(&self) -> Option<&dyn Container> {
        self.fields().map.as_container()
    }

    fn as_sizer(&self) -> Option<&dyn Sizer> {
        self.fields().map.as_sizer()
    }

    fn as_zeroer(&self) -> Option<&dyn Zeroer> {
        self.fields().map.as_zeroer()
    }

    fn as_iterable<'b, 'v>(&'b self) -> Option<&'b (dyn Iterable + 'v)>
    where
        Self: 'v,
    {
        self.fields().names.as_iterable()
    }

    fn as_indexer<'b, 'v>(&'b self) -> Option<&'b (dyn Indexer + 'v)>
    where
        Self: 'v,
    {
        Some(self)
    }

    fn into_indexer<'v>(self: Box<Self>) -> Option<Box<dyn Indexer + 'v>>
    where
        Self: 'v,
    {
        Some(self)
    }
}

impl Indexer for Object<'_> {
    fn get<'b, 'v>(&'b self, key: &dyn Val) -> Result<CowVal<'b, 'v>, ExecutionError>
    where
        Self: 'v,
    {
        match key.downcast_ref::<Original>() {
            Some(_) => Ok(CowVal::owned(Original(self.0.map_or_else(|| self.fields().to_value(), View::to_value)))),
            None => traits::Indexer::get(&self.fields().map, key),
        }
    }

    steals_a_copy!();
}
