//! One request to `/hooks/…`, from its head to its answer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hookspan_config::Span;
use hookspan_core::intake::Accepted;
use hookspan_core::json::write_text;
use hookspan_core::{BusError, Cause, Event};
use http::header::{ALLOW, CONNECTION, CONTENT_TYPE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use serde_json::json;
use tokio::sync::Semaphore;

use super::budget::{Budget, Share};
use crate::Sources;
use crate::running::Running;
use crate::webhook::{Reading, Refusal, Webhook, body};

/// A body beyond this would hold up other requests while it is parsed.
const LARGE: usize = 128 * 1024;

pub struct Handler {
    sources: Arc<Sources>,
    budget: Budget,
    /// Parsed JSON can take forty times the room of its text, so large bodies take turns.
    large_turn: Semaphore,
}

impl Handler {
    pub fn new(sources: Arc<Sources>) -> Self {
        Self { budget: Budget::for_bodies_of(sources.options.max_body), large_turn: Semaphore::new(1), sources }
    }

    pub fn request_timeout(&self) -> Duration {
        self.sources.options.request_timeout
    }

    pub fn too_slow(&self) -> String {
        format!("the request was not sent within the limit of {} (--request-timeout)", Span(self.request_timeout()))
    }

    pub async fn answer(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let (head, mut body) = request.into_parts();
        let refusal = match self.handle(&head, &mut body).await {
            // Bluescape counts anything but 200 as a failure, 202 included.
            Ok(answer) => return respond(StatusCode::OK, answer),
            Err(refusal) => refusal,
        };
        let mut response = respond(refusal.status, error_body(&refusal.reason).into());
        let headers = response.headers_mut();
        match refusal.status {
            StatusCode::METHOD_NOT_ALLOWED => headers.insert(ALLOW, HeaderValue::from_static("POST")),
            StatusCode::SERVICE_UNAVAILABLE => headers.insert(RETRY_AFTER, HeaderValue::from_static("5")),
            _ => None,
        };
        if !body.is_end_stream() {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    async fn handle(&self, head: &Parts, body: &mut Incoming) -> Result<Vec<u8>, Refusal> {
        let not_found = |reason: &str| Refusal::new(StatusCode::NOT_FOUND, reason);
        let path = head.uri.path().strip_prefix("/hooks/").ok_or_else(|| not_found("webhooks go to /hooks/SOURCE"))?;
        let (name, rest) = path.trim_end_matches('/').split_once('/').unwrap_or((path.trim_end_matches('/'), ""));
        let unknown = || not_found(&format!("no webhook source is named {name:?}"));
        let running = self.sources.get(name).ok_or_else(unknown)?;
        let webhook = running.source.webhook().ok_or_else(unknown)?;
        if !rest.is_empty() && !webhook.verifier.reads_path() {
            return Err(not_found(&format!("this source is at /hooks/{name}, with nothing after its name")));
        }
        if head.method != Method::POST {
            return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "webhooks are sent with POST"));
        }
        let mut share = self.budget.share();
        let reading = self.read(&running, webhook, head, rest, body, &mut share).await;
        match reading.inspect_err(|refusal| running.health.refused(refusal.status, &refusal.reason))? {
            Reading::Handshake(answer) => Ok(answer.to_string().into()),
            Reading::Events(events) => self.publish(events).await.inspect_err(|refusal| {
                running.health.complain("bus", format_args!("refused a webhook: {}", refusal.reason));
            }),
        }
    }

    async fn read(
        &self,
        running: &Arc<Running>,
        webhook: &Webhook,
        head: &Parts,
        rest: &str,
        body: &mut Incoming,
        share: &mut Share<'_>,
    ) -> Result<Reading, Refusal> {
        webhook.verifier.check_head(head, rest).map_err(Refusal::unauthorized)?;
        let limit = self.sources.options.max_body;
        let bytes = tokio::time::timeout(self.request_timeout(), receive(body, limit, share)).await;
        let bytes = bytes.map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, self.too_slow()))??;
        webhook.verifier.check_body(&head.headers, &bytes).map_err(Refusal::unauthorized)?;
        let reading = if bytes.len() <= LARGE && !body::is_compressed(&bytes, &head.headers) {
            webhook.read(running.source.name(), &bytes, &head.headers, Some(&running.health))?
        } else {
            let _turn = self.large_turn.acquire().await;
            let (running, headers) = (running.clone(), head.headers.clone());
            let reading = tokio::task::spawn_blocking(move || read_large(&running, &bytes, &headers, limit)).await;
            reading.map_err(|_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the body could not be read"))??
        };
        if let Reading::Events(events) = &reading {
            share.grow_to(events.iter().map(|event| event.envelope().len()).sum())?;
        }
        Ok(reading)
    }

    /// Events go one after another, so that a failure halfway leaves none ahead of its turn.
    async fn publish(&self, events: Vec<Event>) -> Result<Vec<u8>, Refusal> {
        let mut answer = Vec::with_capacity(96);
        let mut outcome = None;
        answer.extend_from_slice(br#"{"ids":["#);
        for event in events {
            if outcome.is_some() {
                answer.push(b',');
            }
            write_text(&mut answer, &event.attributes().id);
            let accepted = self.sources.options.intake.accept(event).await.map_err(|error| match error {
                BusError::TooLarge { .. } => Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, error.to_string()),
                _ => Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("the bus cannot take the event: {error}")),
            })?;
            outcome = outcome.filter(|&outcome| outcome == Accepted::Queued).or(Some(accepted));
        }
        for part in [r#"],"status":""#, outcome.map_or("empty", Accepted::label), "\"}\n"] {
            answer.extend_from_slice(part.as_bytes());
        }
        Ok(answer)
    }
}

async fn receive(body: &mut Incoming, limit: usize, share: &mut Share<'_>) -> Result<Bytes, Refusal> {
    let too_large = || Refusal::too_large("the body", limit);
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let mut whole = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|error| Refusal::unreadable(format!("the body was cut short: {error}")))?;
        let Ok(part) = frame.into_data() else { continue };
        if whole.len() + part.len() > limit {
            return Err(too_large());
        }
        share.grow_to(whole.len() + part.len())?;
        if whole.is_empty() && body.is_end_stream() {
            return Ok(part);
        }
        whole.extend_from_slice(&part);
    }
    Ok(whole.into())
}

fn read_large(running: &Running, bytes: &[u8], headers: &HeaderMap, limit: usize) -> Result<Reading, Refusal> {
    let plain = body::decompress(bytes, headers, limit)?;
    let webhook = running.source.webhook().ok_or_else(|| Refusal::unreadable("this source takes no webhooks"))?;
    Ok(match webhook.read(running.source.name(), &plain, headers, Some(&running.health))? {
        // While they wait for the bus, these keep their text alone, which the budget can count.
        Reading::Events(events) if plain.len() > LARGE => Reading::Events(
            events.into_iter().map(|event| Event::decode(event.envelope().clone()).unwrap_or(event)).collect(),
        ),
        reading => reading,
    })
}

pub fn error_body(reason: &str) -> String {
    format!("{}\n", json!({"error": Cause::new(reason).as_str()}))
}

fn respond(status: StatusCode, body: Vec<u8>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}
