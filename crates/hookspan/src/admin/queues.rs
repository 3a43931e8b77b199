//! The routes for dead letters, waiting events and the backlog.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use hookspan_engine::Selection;
use serde::{Deserialize, Serialize};

use super::reply::{ApiError, Reply, redacted};
use crate::bridge::Bridge;

pub const LARGEST_PAGE: usize = 500;

type Running = State<Arc<Bridge>>;

#[derive(Serialize, Deserialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub total: usize,
}

/// The body of a replay, a retry or a drop. It needs `ids` or `all`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Action {
    pub pipeline: Option<String>,
    pub ids: Vec<String>,
    pub all: bool,
    pub from_start: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Counted {
    pub count: usize,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub pipeline: String,
    pub to: Option<String>,
}

pub fn routes() -> Router<Arc<Bridge>> {
    Router::new()
        .route("/api/dead", get(dead))
        .route("/api/dead/replay", post(replay))
        .route("/api/dead/drop", post(drop_dead))
        .route("/api/waiting", get(waiting))
        .route("/api/waiting/retry", post(retry_waiting))
        .route("/api/waiting/drop", post(drop_waiting))
        .route("/api/backlog", get(backlog))
        .route("/api/backlog/move", post(move_backlog))
        .route("/api/backlog/drop", post(drop_backlog))
}

fn bad(message: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::BAD_REQUEST, message)
}

/// Reads `pipeline`, `id` (which may repeat), `offset` and `limit`.
fn page_of(query: Vec<(String, String)>) -> Result<(Selection, usize, usize), ApiError> {
    let (mut selection, mut offset, mut limit) = (Selection::default(), 0, 100);
    for (name, value) in query {
        let number = || value.parse::<usize>().map_err(|_| bad(format!("{name} must be a whole number")));
        match name.as_str() {
            "offset" => offset = number()?,
            "limit" => limit = number()?.min(LARGEST_PAGE),
            "pipeline" => selection.pipeline = Some(value),
            "id" => selection.ids.push(value),
            _ => return Err(bad(format!("unknown parameter {name:?}; there are pipeline, id, offset and limit"))),
        }
    }
    Ok((selection, offset, limit))
}

impl Action {
    fn selection(self) -> Result<Selection, ApiError> {
        match self.all == self.ids.is_empty() {
            true => Ok(Selection { pipeline: self.pipeline, ids: self.ids }),
            false => Err(bad("give either `ids` or `all: true`")),
        }
    }
}

async fn dead(State(bridge): Running, Query(query): Query<Vec<(String, String)>>) -> Reply {
    let (selection, offset, limit) = page_of(query)?;
    let (items, total) = bridge.engine.dead_letters(&selection, offset, limit).await?;
    redacted(&Page { items, total })
}

async fn replay(State(bridge): Running, Json(action): Json<Action>) -> Reply {
    let from_start = action.from_start;
    redacted(&Counted { count: bridge.engine.replay(&action.selection()?, from_start).await? })
}

async fn drop_dead(State(bridge): Running, Json(action): Json<Action>) -> Reply {
    redacted(&Counted { count: bridge.engine.drop_dead(&action.selection()?).await? })
}

async fn waiting(State(bridge): Running, Query(query): Query<Vec<(String, String)>>) -> Reply {
    let (selection, offset, limit) = page_of(query)?;
    let (items, total) = bridge.engine.waiting(&selection, offset, limit).await?;
    redacted(&Page { items, total })
}

async fn retry_waiting(State(bridge): Running, Json(action): Json<Action>) -> Reply {
    redacted(&Counted { count: bridge.engine.retry_waiting(&action.selection()?).await? })
}

async fn drop_waiting(State(bridge): Running, Json(action): Json<Action>) -> Reply {
    redacted(&Counted { count: bridge.engine.drop_waiting(&action.selection()?).await? })
}

async fn backlog(State(bridge): Running) -> Reply {
    redacted(&bridge.engine.backlog().await?)
}

async fn move_backlog(State(bridge): Running, Json(request): Json<Move>) -> Reply {
    let to = request.to.ok_or_else(|| bad("`to` must name the pipeline that gets the events"))?;
    redacted(&bridge.engine.move_backlog(&request.pipeline, Some(&to)).await?)
}

async fn drop_backlog(State(bridge): Running, Json(request): Json<Move>) -> Reply {
    if request.to.is_some() {
        return Err(bad("a drop takes no `to`"));
    }
    redacted(&bridge.engine.move_backlog(&request.pipeline, None).await?)
}
