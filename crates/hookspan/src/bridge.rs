//! A running bridge: the engine and the sources, set up from a plan that a reload can replace.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hookspan_connections::{Connection, Services};
use hookspan_engine::{Engine, Error};
use hookspan_sources::Sources;
use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use tokio::signal::unix::Signal;
use tokio_util::task::AbortOnDropHandle;

use crate::console::History;
use crate::plan::{self, Plan};

/// Contents are compared, since Kubernetes swaps a symlink and editors replace files, and watching
/// either reliably takes more than looking does.
const POLL: Duration = Duration::from_secs(1);

/// An editor or a deployment may be half-way through writing the files.
const SETTLE: Duration = Duration::from_millis(200);

pub struct Bridge {
    pub engine: Arc<Engine>,
    pub sources: Arc<Sources>,
    pub history: Arc<History>,
    pub services: Services,
    plan: Mutex<Arc<Plan>>,
    /// Why the files as they are now were refused.
    problem: Mutex<Option<String>>,
    upkeep: Mutex<Vec<(Arc<Connection>, AbortOnDropHandle<()>)>>,
}

impl Bridge {
    /// A bridge that runs nothing until [`Bridge::apply`].
    pub fn new(
        engine: Arc<Engine>,
        sources: Arc<Sources>,
        history: Arc<History>,
        services: Services,
        plan: Arc<Plan>,
    ) -> Self {
        describe_gauge!("hookspan_config_ok", "0 while the files hold an edit that was refused.");
        describe_counter!("hookspan_config_reloads_total", "Reloads of the pipeline files, by how they ended.");
        gauge!("hookspan_config_ok").set(1.0);
        for outcome in ["ok", "refused"] {
            counter!("hookspan_config_reloads_total", "outcome" => outcome).increment(0);
        }
        Self {
            engine,
            sources,
            history,
            services,
            plan: Mutex::new(plan),
            problem: Mutex::default(),
            upkeep: Mutex::default(),
        }
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.lock().clone()
    }

    pub fn config_problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Pipelines start to collect before their sources take events, so that none goes unrouted.
    pub async fn apply(&self, plan: Arc<Plan>) -> Result<(), Error> {
        let names: Vec<_> = plan.sources.iter().map(|source| source.name()).collect();
        self.engine.set_connections(plan.connection_prints.clone());
        self.engine.set_digest_crons(plan.digest_crons.clone());
        self.engine.apply(&plan.pipelines, &names).await?;
        self.maintain(&plan);
        self.sources.apply(&plan.sources).await;
        *self.plan.lock() = plan;
        Ok(())
    }

    /// Keeps one background task for each connection of the plan.
    fn maintain(&self, plan: &Plan) {
        let mut upkeep = self.upkeep.lock();
        upkeep.retain(|(old, _)| plan.connections.iter().any(|new| Arc::ptr_eq(old, new)));
        for connection in plan.connections.iter() {
            if !upkeep.iter().any(|(old, _)| Arc::ptr_eq(old, connection)) {
                upkeep.push((connection.clone(), AbortOnDropHandle::new(tokio::spawn(connection.clone().maintain()))));
            }
        }
    }

    /// Reloads when the files' content changes, and on SIGHUP.
    pub async fn follow(&self, paths: &[PathBuf], mut inputs: plan::Inputs, hangup: &mut Signal) {
        let mut is_overdue = false;
        loop {
            if tokio::time::timeout(POLL, hangup.recv()).await.is_err() {
                if !is_overdue && !inputs.changed() {
                    continue;
                }
                tokio::time::sleep(SETTLE).await;
            }
            let loaded = plan::load(paths, &self.services, Some(&self.plan()));
            let messages = loaded.diagnostics.to_string();
            inputs = loaded.inputs;
            let was_overdue = std::mem::take(&mut is_overdue);
            let problem = match loaded.plan {
                None => Some(messages.clone()),
                Some(plan) => self.apply(Arc::new(plan)).await.err().map(|error| {
                    is_overdue = true;
                    format!("the edit waits for the bus and the state store: {error}")
                }),
            };
            if !(was_overdue && is_overdue) {
                self.report(problem, &messages);
            }
        }
    }

    fn report(&self, problem: Option<String>, messages: &str) {
        match &problem {
            Some(problem) => tracing::error!("the edit was refused, and the old configuration runs on\n{problem}"),
            None if messages.is_empty() => tracing::info!("reloaded"),
            None => tracing::warn!("reloaded\n{messages}"),
        }
        gauge!("hookspan_config_ok").set(u8::from(problem.is_none()));
        counter!("hookspan_config_reloads_total", "outcome" => if problem.is_none() { "ok" } else { "refused" })
            .increment(1);
        *self.problem.lock() = problem;
    }

    /// Lets token refreshes finish, since a rotated token that is not saved is a lost login.
    pub async fn settle_connections(&self) {
        let upkeep = std::mem::take(&mut *self.upkeep.lock());
        for (connection, task) in upkeep {
            drop(task);
            connection.settle().await;
        }
    }
}
