//! The console's routes: its part of the API, and its files.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;

use super::filter::Filter;
use super::trial::Trial;
use super::{History, follow};
use crate::admin::queues::LARGEST_PAGE;
use crate::admin::reply::{ApiError, Reply, redacted};
use crate::plan::Plan;

/// Room for the largest default payload, laid out and quoted.
const LARGEST_TRIAL: usize = 16 << 20;

/// Nothing runs or loads but these files, no string can become HTML, and no other page can frame it.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &files![
    "index.html",
    "icon.svg",
    "base.css",
    "views.css",
    "main.js",
    "api.js",
    "dom.js",
    "json.js",
    "overview.js",
    "rates.js",
    "events.js",
    "event.js",
    "held.js",
    "try.js"
];

pub fn api(history: Arc<History>) -> Router {
    Router::new()
        .route("/api/events", get(events))
        .route("/api/events/{uid}", get(event))
        .route("/api/tail", get(tail))
        .route("/api/try", post(trial).layer(DefaultBodyLimit::max(LARGEST_TRIAL)))
        .with_state(history)
}

pub fn page() -> Router {
    FILES.iter().fold(Router::new(), |router, &(name, text)| {
        let (route, media) = match name.rsplit('.').next() {
            Some("html") => ("/".into(), "text/html; charset=utf-8"),
            Some("css") => (format!("/console/{name}"), "text/css; charset=utf-8"),
            Some("svg") => (format!("/console/{name}"), "image/svg+xml"),
            _ => (format!("/console/{name}"), "text/javascript; charset=utf-8"),
        };
        let headers = [
            (header::CONTENT_TYPE, media),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::X_FRAME_OPTIONS, "DENY"),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(&route, get(move || std::future::ready((headers.clone(), text))))
    })
}

#[derive(Deserialize)]
struct Limit {
    limit: Option<usize>,
}

async fn events(State(history): State<Arc<History>>, Query(filter): Query<Filter>, Query(page): Query<Limit>) -> Reply {
    redacted(&history.list(&filter, page.limit.unwrap_or(100).min(LARGEST_PAGE)).await)
}

async fn event(State(history): State<Arc<History>>, Path(uid): Path<String>) -> Reply {
    let unknown = || ApiError::new(StatusCode::NOT_FOUND, "this event is not in the recent history");
    redacted(&history.story(uid.parse().map_err(|_| unknown())?).await.ok_or_else(unknown)?)
}

async fn tail(State(history): State<Arc<History>>, Query(filter): Query<Filter>) -> Response {
    let mut lines = follow::follow(history, filter);
    let lines = futures_util::stream::poll_fn(move |context| {
        lines.poll_recv(context).map(|line| line.map(|line| serde_json::to_string(&line).map(|json| json + "\n")))
    });
    let headers = [
        (header::CONTENT_TYPE, "application/x-ndjson"),
        (header::CACHE_CONTROL, "no-store"),
        // Or nginx would hold the lines back.
        (HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    (headers, Body::from_stream(lines)).into_response()
}

async fn trial(plan: Option<Extension<Arc<Plan>>>, Json(trial): Json<Trial>) -> Reply {
    let definitions = plan.map(|plan| plan.definitions().clone()).unwrap_or_default();
    let answer = tokio::task::spawn_blocking(move || definitions.redacted().within(|| trial.run())).await;
    redacted(&answer.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?)
}
