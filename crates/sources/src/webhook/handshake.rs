//! A sender's check of the URL, which is answered and makes no event.

use hookspan_config::{At, Diagnostics};
use hookspan_core::{Json, Scope};
use hookspan_template::{Expression, Template, Tree};
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::answer::{self, Answer, AnswerTemplate};
use super::head::Head;
use super::refusal::Refusal;
use super::{body, cloudevents};

/// A handshake may come unsigned, so no larger body is parsed for one.
const LARGEST: usize = 64 * 1024;

/// A sender's check of the URL, by any method. It makes no event. The condition and the templates see `method`,
/// `query`, `headers` in lower case, and `data`, which is null unless there is a body.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Handshake")]
pub struct Settings {
    /// Whether a request is the check. If this reads what the request lacks, it is not.
    when: At<Expression>,
    /// A body of plain text to answer with.
    text: Option<Template>,
    /// A body of JSON, in place of `text`. With neither, the body is empty.
    json: Option<At<Tree>>,
    /// Headers to answer with.
    headers: Option<answer::Headers>,
}

pub struct Handshake {
    when: Expression,
    reads_data: bool,
    answer: AnswerTemplate,
}

impl Handshake {
    pub fn new(Settings { when, text, json, headers }: Settings, d: &mut Diagnostics) -> Self {
        let answer = AnswerTemplate::new(answer::Settings { text, json, headers }, d);
        let reads =
            |paths: &[Vec<String>], name: &str| paths.iter().any(|path| path.first().is_some_and(|root| root == name));
        let paths = [when.references(), answer.references()].concat();
        if let Some(name) = ["event", "payload"].into_iter().find(|name| reads(&paths, name)) {
            d.error(&when.position, format!("a handshake makes no event, so it cannot read \"{name}\""))
                .help("the names here are method, query, headers and data");
        }
        Self { reads_data: reads(&when.references(), "data"), when: when.value, answer }
    }

    /// None if the request is not this handshake.
    pub fn answer(&self, head: &Head, bytes: &[u8], headers: &HeaderMap) -> Option<Result<Answer, Refusal>> {
        let extra = head.names();
        let scope = Scope { extra: &extra, ..Scope::default() };
        let holds = |scope: &Scope| self.when.test(scope).unwrap_or(false);
        if bytes.len() > LARGEST || !self.reads_data && !holds(&scope) {
            return None;
        }
        let plain = body::decompress(bytes, headers, LARGEST).ok()?;
        let payload = body::parse_or_text(&plain, headers, true).ok();
        // A body that cannot be read, or an event that is all in the headers, must not pass for no body.
        let has_none = plain.trim_ascii().is_empty() && !cloudevents::is_one(headers);
        let scope =
            Scope { data: payload.as_ref().map(body::Payload::data).or(has_none.then_some(Json::Null)), ..scope };
        let unanswerable = |error| Refusal::unreadable(format!("the handshake cannot be answered: {error}"));
        holds(&scope).then(|| self.answer.render(&scope).map_err(unanswerable))
    }
}

/// Completes the answer to OPTIONS, with which a sender of CloudEvents asks whether it may deliver.
pub fn with_consent(mut answer: Answer, head: &Parts) -> Answer {
    let (headers, any) = (answer.headers_mut(), HeaderValue::from_static("*"));
    let origin = head.headers.get("webhook-request-origin").unwrap_or(&any);
    headers.entry(ALLOW).or_insert(HeaderValue::from_static("POST"));
    headers.entry("webhook-allowed-origin").or_insert(origin.clone());
    headers.entry("webhook-allowed-rate").or_insert(any);
    answer
}
