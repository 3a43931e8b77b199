//! `GET /api/status`: what is configured, and how each part is doing.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use hookspan_engine::{Backlog, Pipeline};
use serde_json::{Value, json};

use super::reply::{Reply, redacted};
use crate::bridge::Bridge;

/// The rest of the status matters most when the bus or the store is down.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(2);

pub fn routes() -> Router<Arc<Bridge>> {
    Router::new().route("/api/status", get(status))
}

async fn status(State(bridge): State<Arc<Bridge>>) -> Reply {
    let plan = bridge.plan();
    let (backlog, state_up) =
        tokio::join!(tokio::time::timeout(BACKLOG_PATIENCE, bridge.engine.backlog()), bridge.engine.is_state_up());
    let backlog = backlog.ok().and_then(Result::ok).unwrap_or_default();
    let connections = plan.connections.iter().map(|connection| {
        json!({
            "name": connection.name(),
            "type": connection.type_name(),
            "up": connection.is_up(),
            "needs_login": connection.needs_login(),
        })
    });
    let problem = bridge.config_problem();
    redacted(&json!({
        "version": env!("CARGO_PKG_VERSION"),
        "bus_up": bridge.engine.is_bus_up(),
        "state_up": state_up,
        "config_ok": problem.is_none(),
        "config_problem": problem,
        "sources": bridge.sources.status(),
        "connections": connections.collect::<Vec<_>>(),
        "pipelines": plan.pipelines.iter().map(|pipeline| describe(pipeline, &backlog, &bridge)).collect::<Vec<_>>(),
        "removed": backlog.iter().filter(|row| row.removed).collect::<Vec<_>>(),
    }))
}

/// The counts are null when the bus or the store did not answer.
fn describe(pipeline: &Pipeline, backlog: &[Backlog], bridge: &Bridge) -> Value {
    let row = backlog.iter().find(|row| row.pipeline == pipeline.name);
    let steps = pipeline.steps.iter().enumerate().map(
        |(index, step)| json!({"name": pipeline.step_name(index), "type": step.kind, "connection": step.step.connection()}),
    );
    json!({
        "name": pipeline.name,
        "from": pipeline.sources,
        "steps": steps.collect::<Vec<_>>(),
        "backlog": row.map(|row| row.backlog),
        "waiting": row.map(|row| row.waiting),
        "dead": row.map(|row| row.dead_letters),
        "stalled": bridge.engine.stalled(&pipeline.name),
    })
}
