//! The 200s that an operator writes: `respond`, and the answer of a `handshake`.
//!
//! They can echo what anyone sent, so each is text or JSON, and says that it must not be taken for more.

use std::collections::BTreeMap;

use hookspan_body::MediaType;
use hookspan_config::{At, Diagnostics};
use hookspan_core::Scope;
use hookspan_template::{Escape, Template, Tree};
use http::header::{
    CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING, UPGRADE, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderName, HeaderValue, Response};
use schemars::JsonSchema;
use serde::Deserialize;

/// A 200, ready to send.
pub type Answer = Response<Vec<u8>>;

pub type Headers = BTreeMap<At<String>, Template>;

const FRAMING: [HeaderName; 5] = [CONNECTION, CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE];

/// The body of the 200, which is sent once the events are durable. Its templates see the whole body as `data`, the
/// first event as `event`, and `query` and `headers`. If one fails, the usual answer is sent.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Respond")]
pub struct Settings {
    /// A body of plain text.
    pub text: Option<Template>,
    /// A body of JSON, in place of `text`. With neither, the body is empty.
    pub json: Option<At<Tree>>,
    /// Headers to answer with.
    pub headers: Option<Headers>,
}

pub struct AnswerTemplate {
    text: Option<Template>,
    json: Option<Tree>,
    headers: Vec<(HeaderName, Template)>,
}

impl AnswerTemplate {
    pub fn new(Settings { text, json, headers }: Settings, d: &mut Diagnostics) -> Self {
        if let (Some(_), Some(json)) = (&text, &json) {
            d.error(&json.position, "\"text\" and \"json\" cannot be used together").help("remove one");
        }
        let headers =
            headers.into_iter().flatten().filter_map(|(name, value)| Some((header(&name, &value, d)?, value)));
        Self { text, json: json.map(|tree| tree.value), headers: headers.collect() }
    }

    /// The paths that its templates read.
    pub fn references(&self) -> Vec<Vec<String>> {
        let templates = self.text.iter().chain(self.headers.iter().map(|(_, value)| value));
        templates.flat_map(Template::references).chain(self.json.iter().flat_map(Tree::references)).collect()
    }

    pub fn render(&self, scope: &Scope) -> Result<Answer, String> {
        let mut answer = match (&self.text, &self.json) {
            (Some(text), _) => {
                typed(text.render(scope, Escape::None).map_err(|e| e.to_string())?.into(), "text/plain; charset=utf-8")
            }
            (None, Some(tree)) => json(tree.to_json(scope).map_err(|e| e.to_string())?),
            (None, None) => Answer::default(),
        };
        for (name, template) in &self.headers {
            let text = template.render(scope, Escape::Header).map_err(|e| e.to_string())?;
            let value = HeaderValue::from_bytes(text.trim().as_bytes());
            answer.headers_mut().insert(name, value.map_err(|_| format!("the header {name} holds a line break"))?);
        }
        answer.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        Ok(answer)
    }
}

pub fn json(body: Vec<u8>) -> Answer {
    typed(body, "application/json")
}

fn typed(body: Vec<u8>, content_type: &'static str) -> Answer {
    let mut answer = Answer::new(body);
    answer.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    answer
}

fn header(written: &At<String>, value: &Template, d: &mut Diagnostics) -> Option<HeaderName> {
    // Of several types with commas between, a browser takes the last.
    let is_harmless = |kind: &str| {
        !kind.contains(',') && ["text/plain", "application/json"].iter().any(|name| MediaType::new(kind).is(name))
    };
    let problem = match written.trim().parse() {
        Err(_) => format!("\"{}\" is not a header name", written.value),
        Ok(name) if FRAMING.contains(&name) => format!("the header {name} is set by hookspan itself"),
        Ok(CONTENT_TYPE) if !value.constant().is_some_and(is_harmless) => {
            "an answer is text/plain or application/json, so that nothing in it can be taken for markup".into()
        }
        Ok(name) => return Some(name),
    };
    d.error(&written.position, problem);
    None
}
