//! The routes behind `hookspan login`. The bridge keeps nothing between the two.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use hookspan_connections::{Connection, Connections, LoggedIn, Login};
use hookspan_core::Failure;
use serde::{Deserialize, Serialize};

use super::reply::ApiError;
use crate::bridge::Bridge;

#[derive(Serialize, Deserialize)]
pub struct Finish {
    pub login: Login,
    pub redirected_to: String,
}

pub fn routes() -> Router<Arc<Bridge>> {
    Router::new()
        .route("/api/connections/{name}/login", post(begin))
        .route("/api/connections/{name}/login/finish", post(finish))
}

async fn begin(State(bridge): State<Arc<Bridge>>, Path(name): Path<String>) -> Result<Json<Login>, ApiError> {
    connection(&bridge, &name)?.begin_login().map(Json).map_err(refused)
}

async fn finish(
    State(bridge): State<Arc<Bridge>>,
    Path(name): Path<String>,
    Json(Finish { login, redirected_to }): Json<Finish>,
) -> Result<Json<LoggedIn>, ApiError> {
    let logged_in = connection(&bridge, &name)?.finish_login(&login, &redirected_to).await.map_err(refused)?;
    bridge.engine.wake();
    Ok(Json(logged_in))
}

fn connection(bridge: &Bridge, name: &str) -> Result<Arc<Connection>, ApiError> {
    named(&bridge.plan().connections, name).map_err(|message| ApiError::new(StatusCode::NOT_FOUND, message))
}

/// The connection that a person named, or what they could have named.
pub fn named(connections: &Connections, name: &str) -> Result<Arc<Connection>, String> {
    connections.get(name).cloned().ok_or_else(|| {
        let names: Vec<_> = connections.iter().map(|connection| connection.name()).collect();
        let names = if names.is_empty() { "none".into() } else { names.join(", ") };
        format!("no connection is named \"{name}\"; the files define {names}")
    })
}

fn refused(failure: Failure) -> ApiError {
    let is_final = matches!(failure, Failure::Permanent(_) | Failure::Credentials(_));
    ApiError::new(if is_final { StatusCode::BAD_REQUEST } else { StatusCode::SERVICE_UNAVAILABLE }, failure)
}
