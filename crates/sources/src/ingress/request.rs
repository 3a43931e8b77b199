//! One request to `/hooks/…`, from its head to its answer.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hookspan_config::Span;
use hookspan_core::intake::Accepted;
use hookspan_core::json::write_text;
use hookspan_core::{BusError, Cause, Event, aside};
use http::header::{ALLOW, CONNECTION, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use serde_json::json;
use tokio::sync::Semaphore;

use super::budget::{Budget, Share};
use crate::Sources;
use crate::running::Running;
use crate::webhook::answer::{self, Answer};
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
            Ok(answer) => return answer.map(Full::from),
            Err(refusal) => refusal,
        };
        let mut response = answer::json(error_body(&refusal.reason).into()).map(Full::from);
        *response.status_mut() = refusal.status;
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

    async fn handle(&self, head: &Parts, body: &mut Incoming) -> Result<Answer, Refusal> {
        let not_found = |reason: &str| Refusal::new(StatusCode::NOT_FOUND, reason);
        let path = head.uri.path().strip_prefix("/hooks/").ok_or_else(|| not_found("webhooks go to /hooks/SOURCE"))?;
        let (name, rest) = path.trim_end_matches('/').split_once('/').unwrap_or((path.trim_end_matches('/'), ""));
        let unknown = || not_found(&format!("no webhook source is named {name:?}"));
        let running = self.sources.get(name).ok_or_else(unknown)?;
        let webhook = running.source.webhook().ok_or_else(unknown)?;
        if !rest.is_empty() && !webhook.verifier.reads_path() {
            return Err(not_found(&format!("this source is at /hooks/{name}, with nothing after its name")));
        }
        let mut share = self.budget.share();
        let reading = self.read(&running, webhook, head, rest, body, &mut share).await;
        match reading.inspect_err(|refusal| running.health.refused(refusal.status, &refusal.reason))? {
            Reading::Handshake(answer) => {
                running.health.was_checked(&head.method);
                Ok(answer)
            }
            Reading::Events(events, own_answer) => {
                let usual = self.publish(events).await.inspect_err(|refusal| {
                    running.health.complain("bus", format_args!("refused a webhook: {}", refusal.reason));
                })?;
                Ok(own_answer.unwrap_or_else(|| answer::json(usual)))
            }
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
        if let Some(answer) = webhook.screen_head(head, rest)? {
            return Ok(Reading::Handshake(answer));
        }
        let limit = self.sources.options.max_body;
        let bytes = tokio::time::timeout(self.request_timeout(), receive(body, limit, share)).await;
        let bytes = bytes.map_err(|_| Refusal::new(StatusCode::REQUEST_TIMEOUT, self.too_slow()))??;
        let reading = if let Some(lane) = webhook.lane.clone() {
            let (running, head) = (running.clone(), head.clone());
            aside::movable(
                async move { lane.run(true, async { screen_and_read(&running, &bytes, &head, limit) }).await },
            )
            .await?
        } else if let Some(answer) = webhook.screen(head, &bytes)? {
            Reading::Handshake(answer)
        } else if bytes.len() <= LARGE && !hookspan_body::is_compressed(&bytes, &head.headers) {
            webhook.read(running.source.name(), &bytes, head, Some(&running.health))?
        } else {
            let _turn = self.large_turn.acquire().await;
            let (running, head) = (running.clone(), head.clone());
            let reading = tokio::task::spawn_blocking(move || read_large(&running, &bytes, &head, limit)).await;
            reading.map_err(|_| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the body could not be read"))??
        };
        if let Reading::Events(events, _) = &reading {
            share.grow_to(events.iter().map(|event| event.envelope().len()).sum())?;
        }
        Ok(reading)
    }

    /// Stores the events, and gives the usual answer.
    async fn publish(&self, events: Vec<Event>) -> Result<Vec<u8>, Refusal> {
        let mut answer = Vec::with_capacity(96);
        answer.extend_from_slice(br#"{"ids":["#);
        for (index, event) in events.iter().enumerate() {
            answer.extend((index > 0).then_some(b','));
            write_text(&mut answer, &event.attributes().id);
        }
        let intake = &self.sources.options.intake;
        let outcome = match <[Event; 1]>::try_from(events) {
            Ok([only]) => intake.accept(only).await.map(Some),
            Err(several) => intake.accept_all(several).await.map(|outcomes| {
                outcomes.into_iter().reduce(|so_far, next| if so_far == Accepted::Queued { so_far } else { next })
            }),
        };
        let outcome = outcome.map_err(|error| match error {
            BusError::TooLarge { .. } => Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, error.to_string()),
            _ => Refusal::new(StatusCode::SERVICE_UNAVAILABLE, format!("the bus cannot take the event: {error}")),
        })?;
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

fn screen_and_read(running: &Running, bytes: &[u8], head: &Parts, limit: usize) -> Result<Reading, Refusal> {
    match running.source.webhook().map_or(Ok(None), |webhook| webhook.screen(head, bytes))? {
        Some(answer) => Ok(Reading::Handshake(answer)),
        None => read_large(running, bytes, head, limit),
    }
}

fn read_large(running: &Running, bytes: &[u8], head: &Parts, limit: usize) -> Result<Reading, Refusal> {
    let plain = body::decompress(bytes, &head.headers, limit)?;
    let webhook = running.source.webhook().ok_or_else(|| Refusal::unreadable("this source takes no webhooks"))?;
    Ok(match webhook.read(running.source.name(), &plain, head, Some(&running.health))? {
        // While they wait for the bus, these keep their text alone, which the budget can count.
        Reading::Events(events, answer) if plain.len() > LARGE => Reading::Events(
            events.into_iter().map(|event| Event::decode(event.envelope().clone()).unwrap_or(event)).collect(),
            answer,
        ),
        reading => reading,
    })
}

pub fn error_body(reason: &str) -> String {
    format!("{}\n", json!({"error": Cause::new(reason).as_str()}))
}
