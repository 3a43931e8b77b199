//! A request as a step describes it, before the connection adds its address and credentials.

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::{Value, json};
use url::Url;

pub(crate) const JSON: HeaderValue = HeaderValue::from_static("application/json");
pub(crate) const FORM: HeaderValue = HeaderValue::from_static("application/x-www-form-urlencoded");

/// Headers that choose the host or frame the message, and so are never a step's to set.
pub(crate) const RESERVED: [HeaderName; 5] = [HOST, CONTENT_LENGTH, TRANSFER_ENCODING, CONNECTION, UPGRADE];

/// One call to make through a [`crate::Connection`].
#[derive(Clone)]
pub struct Request {
    pub(crate) method: Method,
    /// With its query, if it has one.
    pub(crate) path: String,
    /// Where it goes in place of the connection's URL. See [`crate::secret_url`].
    pub(crate) secret_url: Option<Box<Url>>,
    pub(crate) is_graphql: bool,
    /// Whether it changes nothing, so that it may be sent again whatever became of it.
    pub(crate) is_look_up: bool,
    pub(crate) is_input: bool,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) pace: Option<String>,
    pub(crate) made_up: Bytes,
}

impl Request {
    /// `path` is below the connection's URL, and the values in it are percent-encoded already. It
    /// may be empty, and may hold a query.
    pub fn new(method: Method, path: impl Into<String>) -> Self {
        Self {
            is_look_up: method.is_safe(),
            method,
            path: path.into(),
            secret_url: None,
            is_graphql: false,
            is_input: false,
            headers: HeaderMap::new(),
            body: Bytes::new(),
            pace: None,
            made_up: Bytes::from_static(b"{}"),
        }
    }

    pub fn get(path: impl Into<String>) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn post(path: impl Into<String>) -> Self {
        Self::new(Method::POST, path)
    }

    /// An operation for the connection's GraphQL endpoint.
    pub fn graphql(query: &str, variables: &Value) -> Self {
        let body = match variables {
            Value::Null => json!({ "query": query }),
            _ => json!({ "query": query, "variables": variables }),
        };
        let is_look_up = !query.contains("mutation");
        Self { is_graphql: true, is_look_up, ..Self::post("") }.json(body.to_string()).made_up(r#"{"data":{}}"#)
    }

    /// Adds a query parameter, and encodes it.
    pub fn query(mut self, name: &str, value: &str) -> Self {
        self.path.push(if self.path.contains('?') { '&' } else { '?' });
        self.path.extend(form_urlencoded::byte_serialize(name.as_bytes()));
        self.path.push('=');
        // Not every server reads `+` as a space.
        let parts = form_urlencoded::byte_serialize(value.as_bytes());
        self.path.extend(parts.map(|part| if part == "+" { "%20" } else { part }));
        self
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    pub fn json(self, body: impl Into<Bytes>) -> Self {
        self.typed(JSON).body(body)
    }

    pub fn form(self, fields: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        self.typed(FORM).body(form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish())
    }

    /// A body with no `Content-Type` of its own.
    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Makes it obey the connection's `channel_rate`, with the other requests that have this key.
    pub fn paced(mut self, key: impl Into<String>) -> Self {
        self.pace = Some(key.into());
        self
    }

    /// The body of the 200 that answers it in a dry run, or in a test that has no reply for it.
    pub fn made_up(mut self, reply: impl Into<Bytes>) -> Self {
        self.made_up = reply.into();
        self
    }

    /// Has even a dry run send it, since it brings events in.
    pub fn input(self) -> Self {
        Self { is_input: true, ..self }
    }

    fn typed(mut self, content_type: HeaderValue) -> Self {
        self.headers.entry(CONTENT_TYPE).or_insert(content_type);
        self
    }

    /// The path without its query.
    pub(crate) fn route(&self) -> &str {
        self.path.split_once('?').map_or(&self.path, |(route, _)| route)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_value_cannot_add_a_parameter() {
        let request = Request::get("find?a=1").query("q", "x y+z&admin=1#");
        assert_eq!(request.path, "find?a=1&q=x%20y%2Bz%26admin%3D1%23");
    }

    #[test]
    fn the_authors_content_type_wins_in_either_order() {
        let own = HeaderValue::from_static("application/vnd.api+json");
        let before = Request::post("").header(CONTENT_TYPE, own.clone()).json("{}");
        let after = Request::post("").json("{}").header(CONTENT_TYPE, own.clone());
        assert_eq!([&before.headers[CONTENT_TYPE], &after.headers[CONTENT_TYPE]], [&own, &own]);
    }
}
