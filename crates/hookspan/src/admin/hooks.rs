//! The routes behind `hookspan hooks`.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use hookspan_sources::{HookAction, HookError};
use serde::{Deserialize, Serialize};

use super::reply::{ApiError, Reply, redacted};
use crate::bridge::Bridge;

#[derive(Serialize, Deserialize)]
pub struct Change {
    pub source: String,
}

#[derive(Serialize, Deserialize)]
pub struct Changed {
    pub done: String,
}

pub fn routes() -> Router<Arc<Bridge>> {
    Router::new().route("/api/hooks", get(list)).route("/api/hooks/{action}", post(change))
}

async fn list(State(bridge): State<Arc<Bridge>>) -> Reply {
    redacted(&bridge.sources.hooks().await)
}

async fn change(
    State(bridge): State<Arc<Bridge>>,
    Path(action): Path<HookAction>,
    Json(change): Json<Change>,
) -> Reply {
    let done = bridge.sources.change_hook(&change.source, action).await.map_err(|error| match error {
        HookError::Unknown(reason) => ApiError::new(StatusCode::NOT_FOUND, reason),
        HookError::Unsupported(reason) => ApiError::new(StatusCode::CONFLICT, reason),
        HookError::Failed(failure) => ApiError::new(StatusCode::BAD_GATEWAY, failure),
    })?;
    tracing::info!(source = change.source, "{done}");
    redacted(&Changed { done })
}
