//! A request's method, query and headers, as templates and conditions see them.

use std::borrow::Cow;

use http::HeaderMap;
use http::request::Parts;
use serde_json::{Map, Value};

use super::form;
use crate::verify::Verifier;

/// The default has nothing in it, for a source whose settings read none of it.
#[derive(Default)]
pub struct Head {
    method: Value,
    query: Value,
    headers: Value,
}

impl Head {
    pub const NAMES: [&str; 3] = ["method", "query", "headers"];

    pub fn of(Parts { method, uri, headers, .. }: &Parts, verifier: &Verifier) -> Self {
        let mut query = form::query(uri.query().unwrap_or_default());
        query.retain(|name, _| Some(name.as_str()) != verifier.query_parameter());
        Self { method: method.as_str().into(), query: query.into(), headers: by_name(headers) }
    }

    pub fn names(&self) -> [(&str, &Value); 3] {
        [("method", &self.method), ("query", &self.query), ("headers", &self.headers)]
    }
}

pub fn by_name(headers: &HeaderMap) -> Value {
    let joined = |name| {
        let values: Vec<Cow<str>> =
            headers.get_all(name).iter().map(|v| String::from_utf8_lossy(v.as_bytes())).collect();
        values.join(", ").into()
    };
    headers.keys().map(|name| (name.to_string(), joined(name))).collect::<Map<_, _>>().into()
}
