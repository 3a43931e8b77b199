//! The console.

use std::sync::Arc;

use hookspan_core::observe::{PipelineObserver, StepAttempt};
use hookspan_core::{Event, Observer, Outcome, Store};

pub struct History;

impl History {
    pub fn new(_: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self)
    }

    pub async fn run(self: Arc<Self>, _: tokio_util::sync::CancellationToken) {}
}

impl Observer for History {
    fn pipeline(&self, _: &str) -> Arc<dyn PipelineObserver> {
        Arc::new(Self)
    }
}

impl PipelineObserver for History {
    fn ran(&self, _: &Arc<Event>, _: Vec<StepAttempt>, _: Outcome) {}
    fn skipped(&self, _: &[Arc<Event>], _: &Arc<str>) {}
}

pub fn api(_: Arc<History>) -> axum::Router {
    axum::Router::new()
}

pub fn page() -> axum::Router {
    axum::Router::new()
}
