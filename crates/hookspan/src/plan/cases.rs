//! The `tests:` of a pipeline file. `hookspan test` runs them.

use std::collections::BTreeMap;

use hookspan_config::{At, Diagnostics, Node, OneOrMany, Position};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::sections::Sections;

type Headers = BTreeMap<At<String>, String>;

/// A payload, the replies that services would give, and what should happen.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Test")]
pub struct Settings {
    /// What the test shows.
    name: At<String>,
    /// The source that receives the payload. It may be left out when there is only one it could be.
    source: Option<At<String>>,
    /// The pipeline to run. Without it, every pipeline that reads the source runs.
    pipeline: Option<At<String>>,
    /// The webhook's headers. No signature is needed.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, String>")]
    headers: Headers,
    /// The query of the webhook's URL.
    #[serde(default)]
    query: BTreeMap<String, String>,
    /// What the sender sends. Text is taken as the raw body.
    #[schemars(with = "Option<Value>")]
    payload: Option<Node>,
    /// A file that holds the payload, relative to this file.
    payload_file: Option<At<String>>,
    /// Several payloads that arrive as one burst, for a debounce or a digest.
    #[schemars(with = "Option<Vec<Value>>")]
    payloads: Option<Vec<Node>>,
    /// A request gets the first unused reply that fits it, else a made-up success. A reply that stays unused fails
    /// the test.
    #[serde(default)]
    replies: Vec<At<ReplySettings>>,
    /// What should happen.
    #[serde(default)]
    expect: Expectation,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "TestReply")]
struct ReplySettings {
    /// Fits only requests on this connection.
    connection: Option<At<String>>,
    /// Fits only requests with this method.
    method: Option<String>,
    /// Fits only requests to this path, below the connection's URL.
    path: Option<String>,
    /// The reply's status.
    #[schemars(extend("default" = 200))]
    status: Option<At<u16>>,
    /// The reply's headers.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, String>")]
    headers: Headers,
    /// The reply's body, as JSON.
    json: Option<Value>,
    /// The reply's body, as text.
    body: Option<At<String>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "TestExpectation")]
pub struct Expectation {
    /// How the run ends. A list gives the outcome of each event in turn. A single outcome must be that of at least
    /// one event, and any others must be filtered or merged.
    #[schemars(extend("default" = "delivered"))]
    pub outcome: Option<OneOrMany<Ending>>,
    /// A part of the failure's cause, or of the reason for filtering.
    pub error: Option<String>,
    /// Every request, in order. Only what is written here is compared.
    pub requests: Option<Vec<ExpectedRequest>>,
    /// The message of every `log` step, in order.
    pub logs: Option<Vec<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, serde::Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "TestOutcome")]
pub enum Ending {
    Delivered,
    Filtered,
    Merged,
    Dead,
    Retry,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "TestRequest")]
pub struct ExpectedRequest {
    /// The connection's name.
    pub connection: Option<At<String>>,
    /// The HTTP method.
    pub method: Option<String>,
    /// The path below the connection's URL, without the query.
    pub path: Option<String>,
    /// Query parameters that it must have.
    pub query: Option<BTreeMap<String, String>>,
    /// Headers that the step must set.
    pub headers: Option<BTreeMap<String, String>>,
    /// The JSON body. A map may have more keys than these; a list must have just these items.
    pub json: Option<Value>,
    /// Fields that the form body must have.
    pub form: Option<BTreeMap<String, String>>,
    /// The whole body, as text.
    pub body: Option<String>,
}

/// A checked test.
pub struct Case {
    pub name: At<String>,
    pub source: String,
    pub pipeline: Option<String>,
    pub headers: HeaderMap,
    pub query: String,
    pub payloads: Vec<Payload>,
    pub replies: Vec<CannedReply>,
    pub expect: Expectation,
}

pub enum Payload {
    Written(String),
    File(std::path::PathBuf),
}

#[derive(Clone)]
pub struct CannedReply {
    pub position: Position,
    pub connection: Option<String>,
    pub method: Option<String>,
    pub path: Option<String>,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: String,
}

impl Case {
    pub(super) fn read(node: &Node, sections: &Sections, d: &mut Diagnostics) -> Option<Self> {
        let test: Settings = node.read(d)?;
        let pipeline = test.pipeline.as_ref().map(|name| sections.resolve(&sections.pipelines, "pipeline", name, d));
        let source = match &test.source {
            Some(name) => Some(sections.resolve(&sections.sources, "source", name, d)),
            None => only_source(pipeline.as_deref(), sections),
        };
        if source.is_none() && sections.complete {
            let names = sections.sources.iter().map(|(name, _)| name.as_str());
            d.error(node.position(), "this test needs a \"source\"").suggest("", names);
        }
        for name in test.expect.requests.iter().flatten().filter_map(|request| request.connection.as_ref()) {
            sections.resolve(&sections.connections, "connection", name, d);
        }
        let written = |node: &Node| match node.to_json() {
            Value::String(text) => Payload::Written(text),
            json => Payload::Written(json.to_string()),
        };
        let payloads = match (&test.payload, &test.payload_file, &test.payloads) {
            (Some(payload), None, None) => vec![written(payload)],
            (None, Some(file), None) => vec![Payload::File(file.position.path().with_file_name(&file.value))],
            (None, None, Some(payloads)) if !payloads.is_empty() => payloads.iter().map(written).collect(),
            _ => {
                d.error(node.position(), "a test needs one of \"payload\", \"payload_file\" and \"payloads\"");
                Vec::new()
            }
        };
        let headers = header_map(&test.headers, d);
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(&test.query).finish();
        let replies = test.replies.into_iter().map(|reply| canned(reply, sections, d)).collect();
        Some(Self {
            name: test.name,
            source: source?,
            pipeline,
            headers,
            query,
            payloads,
            replies,
            expect: test.expect,
        })
    }
}

/// The source of a test that names none: the only one there is, or the only one its pipeline reads.
fn only_source(pipeline: Option<&str>, sections: &Sections) -> Option<String> {
    if let [(only, _)] = sections.sources.as_slice() {
        return Some(only.value.clone());
    }
    let from = sections.pipelines.iter().find(|(name, _)| Some(name.as_str()) == pipeline)?.1.get("from")?;
    match from.items().unwrap_or(std::slice::from_ref(from)) {
        [only] => Some(only.as_str()?.trim().to_owned()),
        _ => None,
    }
}

fn canned(At { value: reply, position }: At<ReplySettings>, sections: &Sections, d: &mut Diagnostics) -> CannedReply {
    let status = reply.status.map_or(StatusCode::OK, |status| {
        StatusCode::from_u16(status.value).unwrap_or_else(|_| {
            d.error(&status.position, "an HTTP status has three digits");
            StatusCode::OK
        })
    });
    let mut headers = header_map(&reply.headers, d);
    if reply.json.is_some() {
        headers.entry(http::header::CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        if let Some(body) = &reply.body {
            d.error(&body.position, "a reply has \"json\" or \"body\", not both");
        }
    }
    CannedReply {
        position,
        connection: reply.connection.map(|name| sections.resolve(&sections.connections, "connection", &name, d)),
        method: reply.method,
        path: reply.path,
        status,
        headers,
        body: reply.json.map(|json| json.to_string()).or(reply.body.map(|body| body.value)).unwrap_or_default(),
    }
}

fn header_map(headers: &Headers, d: &mut Diagnostics) -> HeaderMap {
    let mut map = HeaderMap::new();
    for (name, value) in headers {
        match (HeaderName::try_from(name.trim()), HeaderValue::try_from(value)) {
            (Ok(name), Ok(value)) => drop(map.append(name, value)),
            _ => drop(d.error(&name.position, "this is not a valid HTTP header")),
        }
    }
    map
}
