//! The `http` step.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Node, OneOrMany};
use hookspan_connections::{Answer, Connection, HeaderName, HeaderValue, Method, Request, check_path};
use hookspan_core::{Failure, Scope, Secret, Step, StepContext};
use hookspan_template::{Escape, Expression, Template, Tree};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::conditions::{Conditions, by_status, describe};
use crate::settings::{Pairs, at_most_one};
use crate::{Context, Settings};

const METHODS: [Method; 7] =
    [Method::GET, Method::POST, Method::PUT, Method::PATCH, Method::DELETE, Method::HEAD, Method::OPTIONS];

/// These choose the host or frame the message.
const RESERVED_HEADERS: [&str; 5] = ["host", "content-length", "transfer-encoding", "connection", "upgrade"];

const MADE_UP: &str = r#"{"id":"dry-run","ok":true}"#;

/// Calls an HTTP API. Its output holds the reply's `status`, `headers` and `body`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HttpStep {
    /// The connection that gives the address and the credentials. It may be of any type but a broker's.
    connection: At<String>,
    /// GET, POST (the default), PUT, PATCH, DELETE, HEAD or OPTIONS.
    method: Option<At<String>>,
    /// The path below the connection's `url`. Each value in it is percent-encoded.
    path: Option<At<Template>>,
    /// In place of `path`: a whole URL, such as one that the event gives. It must lie under the connection's `url`.
    url: Option<At<Template>>,
    /// Query parameters. A list repeats its name.
    query: Option<Fields>,
    /// Headers, in addition to the connection's. `Idempotency-Key` is sent unless it is given here.
    headers: Option<Pairs<Template>>,
    /// A body to send as JSON.
    json: Option<Tree>,
    /// A body to send as a URL-encoded form. A list repeats its name.
    form: Option<Fields>,
    /// A body to send as it is rendered, as `text/plain` unless a header gives another type.
    body: Option<Template>,
    /// Try again if this holds. It sees `reply.status`, `reply.headers` and `reply.body`.
    retry_when: Option<Expression>,
    /// Make a dead letter if this holds and `retry_when` does not.
    fail_when: Option<Expression>,
    /// Count the reply as a success if this holds and the other two do not.
    ok_when: Option<Expression>,
}

type Fields = Pairs<OneOrMany<Template>>;

enum Body {
    None,
    Json(Tree),
    Form(Fields),
    Text(Template),
}

enum Target {
    Connection,
    Path(Template),
    Url(Template),
}

struct Call {
    connection: Arc<Connection>,
    method: Method,
    target: Target,
    /// Whether the target's last segment is a value, which must then not be blank.
    ends_in_value: bool,
    query: Option<Fields>,
    headers: Vec<(HeaderName, Template)>,
    body: Body,
    conditions: Conditions,
}

impl Settings for HttpStep {
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static> {
        let method = self.method.map_or(Some(Method::POST), |written| method(&written, d));
        if let Some(path) = self.path.as_ref().filter(|path| !path.is_placeholder()) {
            // What stands before the first expression is known already, such as a pasted `https://`.
            let start = node.get("path").and_then(Node::as_str).and_then(|text| text.split_once("{{"));
            let known = start.map(|(start, _)| format!("{start}x"));
            if let Some(Err(problem)) = path.constant().or(known.as_deref()).map(check_path) {
                d.error(&path.position, problem);
            }
        }
        let headers = self.headers.into_iter().flat_map(|pairs| pairs.0);
        let headers = headers.filter_map(|(name, value)| header(&name, value, d)).collect();

        at_most_one(node, &["json", "form", "body"], d);
        if let Some(body) = node.get("body")
            && body.as_str().is_some_and(|text| text.starts_with(['{', '[']) && text.contains("\"{{"))
        {
            d.warning(body.position(), "values in \"body\" are not escaped, so a quote in one would break this JSON")
                .help("write it as YAML under \"json\"");
        }
        let body = self.json.map(Body::Json).or(self.form.map(Body::Form)).or(self.body.map(Body::Text));
        at_most_one(node, &["path", "url"], d);
        let connection = context.connections.resolve(&self.connection, &[], d)?;
        if let Some(url) = self.url.as_ref().filter(|url| !url.is_placeholder())
            && let Some(Err(problem)) = url.constant().map(|url| connection.path_to(url))
        {
            d.error(&url.position, problem).help("for a path below it, write \"path\"");
        }
        let target = self.path.map(|path| Target::Path(path.value)).or(self.url.map(|url| Target::Url(url.value)));
        Some(Call {
            connection,
            method: method?,
            ends_in_value: match &target {
                Some(Target::Url(whole)) if whole.is_single_expression() => false,
                _ => (node.get("path").or(node.get("url")).and_then(Node::as_str).map(route))
                    .is_some_and(|route| route.ends_with("}}") && !route.contains("{{/")),
            },
            target: target.unwrap_or(Target::Connection),
            query: self.query,
            headers,
            body: body.unwrap_or(Body::None),
            conditions: Conditions { retry_when: self.retry_when, fail_when: self.fail_when, ok_when: self.ok_when },
        })
    }
}

/// A path without its query.
fn route(path: &str) -> &str {
    path.split_once('?').map_or(path, |(route, _)| route)
}

fn method(written: &At<String>, d: &mut Diagnostics) -> Option<Method> {
    let name = written.trim().to_uppercase();
    let found = METHODS.into_iter().find(|method| written.is_placeholder() || method.as_str() == name);
    if found.is_none() {
        d.error(&written.position, format!("no HTTP method is named \"{}\"", written.value)).suggest(&name, METHODS);
    }
    found
}

pub fn header(written: &At<String>, value: Template, d: &mut Diagnostics) -> Option<(HeaderName, Template)> {
    let Ok(name) = written.trim().parse::<HeaderName>() else {
        d.error(&written.position, format!("\"{}\" is not a header name", written.value))
            .help("a name has letters, digits and hyphens, as in X-Request-Id");
        return None;
    };
    if RESERVED_HEADERS.contains(&name.as_str()) {
        d.error(&written.position, format!("a step cannot set the header {name}"))
            .help("it follows from the connection's \"url\" and from the body");
    }
    let is_credential = ["authorization", "cookie", "api-key", "apikey", "token", "secret"];
    if let Some(text) = value.constant().filter(|_| is_credential.iter().any(|end| name.as_str().ends_with(end))) {
        // This has it redacted where a service quotes it back, with or without its `Bearer`.
        Secret::new(text.split_whitespace().next_back().unwrap_or_default());
    }
    Some((name, value))
}

pub fn render_header(name: &HeaderName, template: &Template, scope: &Scope) -> Result<HeaderValue, Failure> {
    HeaderValue::from_bytes(template.render(scope, Escape::Header)?.trim().as_bytes())
        .map_err(|_| Failure::permanent(format!("the header {name} holds a line break or a control character")))
}

/// Adds the key by which a service can tell a retry from a new request.
pub fn with_idempotency_key(request: Request, context: &StepContext) -> Result<Request, Failure> {
    let key = HeaderValue::try_from(String::from(context.idempotency_key())).map_err(Failure::permanent)?;
    Ok(request.header(const { HeaderName::from_static("idempotency-key") }, key))
}

fn render_fields<'a>(fields: &'a Fields, scope: &Scope) -> Result<Vec<(&'a str, String)>, Failure> {
    let each = fields.0.iter().flat_map(|(name, values)| values.iter().map(move |value| (name.as_str(), value)));
    each.map(|(name, value)| Ok((name, value.render(scope, Escape::None)?))).collect()
}

impl Call {
    fn path(&self, scope: &Scope) -> Result<String, Failure> {
        let (setting, path) = match &self.target {
            Target::Connection => return Ok(String::new()),
            Target::Path(path) => ("path", path.render(scope, Escape::Url)?),
            Target::Url(url) => match url.render_url(scope)? {
                made_up if self.connection.is_offline() && made_up.starts_with("dry-run") => return Ok(made_up),
                url => {
                    let path = self.connection.path_to(&url);
                    ("url", path.map_err(|problem| Failure::permanent(format!("\"url\": {problem}")))?)
                }
            },
        };
        // `DELETE /items/` would be about the whole collection.
        if self.ends_in_value && (route(&path).is_empty() || route(&path).ends_with('/')) {
            return Err(Failure::permanent(format!("the last segment of \"{setting}\" is blank for this event")));
        }
        Ok(path)
    }

    fn request(&self, context: &StepContext) -> Result<Request, Failure> {
        let scope = &context.scope;
        let mut request = with_idempotency_key(Request::new(self.method.clone(), self.path(scope)?), context)?;
        if let Some(query) = &self.query {
            request =
                render_fields(query, scope)?.iter().fold(request, |so_far, (name, text)| so_far.query(name, text));
        }
        request = match &self.body {
            Body::None => request,
            Body::Json(tree) => request.json(tree.to_json(scope)?),
            Body::Form(fields) => request.form(render_fields(fields, scope)?),
            Body::Text(text) => request
                .header(HeaderName::from_static("content-type"), HeaderValue::from_static("text/plain; charset=utf-8"))
                .body(text.render(scope, Escape::None)?),
        };
        for (name, template) in &self.headers {
            request = request.header(name.clone(), render_header(name, template, scope)?);
        }
        Ok(request.made_up(MADE_UP))
    }
}

#[async_trait]
impl Step for Call {
    fn connection(&self) -> Option<&str> {
        Some(self.connection.name())
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let sort = |answer: &Answer| {
            match answer {
                // A made-up reply lacks the fields that the conditions read.
                Ok(reply) if self.connection.is_offline() && reply.body == MADE_UP => {}
                Ok(reply) => self.conditions.judge(answer, &context.scope, reply.check())?,
                Err(unread) => {
                    self.conditions.judge(answer, &context.scope, by_status(unread, context.wants_output))?
                }
            }
            Ok(if context.wants_output || answer.is_err() { describe(answer) } else { Value::Null })
        };
        self.connection.exchange(self.request(context)?, context.trace, sort).await
    }
}
