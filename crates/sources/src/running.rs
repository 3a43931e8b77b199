//! The sources that run now, and the change from one set to the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Intake, Lease, Leases, Store};
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

use crate::health::Health;
use crate::registration::Registrar;
use crate::source::Input;
use crate::{Hook, HookAction, HookError, Source, SourceStatus, ingress};

/// A replica that has waited this long for a lease is a standby.
const STANDBY_AFTER: Duration = Duration::from_secs(3);

/// Nothing can interrupt an evaluation, and one that does not end must not hold up a reload.
const STOP_PATIENCE: Duration = Duration::from_secs(15);

/// What sources need from the process that runs them.
pub struct Options {
    pub intake: Arc<dyn Intake>,
    pub store: Arc<dyn Store>,
    pub leases: Arc<dyn Leases>,
    /// Where providers reach the public port.
    pub public_url: Option<Url>,
    /// The largest body, in bytes after decompression.
    pub max_body: usize,
    /// The time to send a request's head, and again its body.
    pub request_timeout: Duration,
    pub dry_run: bool,
}

/// Runs the configured sources.
pub struct Sources {
    pub(crate) options: Arc<Options>,
    running: RwLock<BTreeMap<String, Arc<Running>>>,
    /// Cancelled once the public port answers.
    ingress_up: CancellationToken,
    closed: CancellationToken,
}

pub(crate) struct Running {
    pub source: Arc<Source>,
    pub health: Health,
    /// Asks for the registration to be checked now.
    pub recheck: Notify,
    stop: CancellationToken,
    task: TaskTracker,
}

impl Sources {
    /// Longer than proxies keep a spare connection: nginx and AWS's load balancer for one minute, Google's for ten.
    pub const IDLE_TIMEOUT: Duration = Duration::from_secs(11 * 60);

    pub fn new(options: Options) -> Arc<Self> {
        Health::describe();
        let (ingress_up, closed) = Default::default();
        Arc::new(Self { options: Arc::new(options), running: RwLock::default(), ingress_up, closed })
    }

    /// Runs exactly these sources from now on. One that is running already is left as it is.
    pub async fn apply(&self, sources: &[Arc<Source>]) {
        let (kept, gone): (Vec<_>, Vec<_>) = self
            .all()
            .into_iter()
            .partition(|running| sources.iter().any(|source| Arc::ptr_eq(source, &running.source)));
        // The old owner saves its cursor before the new one reads it.
        stop_all(&gone).await;
        for running in gone {
            // A series cannot be withdrawn, and a source that was removed must not raise an alert.
            running.health.set(true, None);
        }
        let next = sources.iter().map(|source| {
            let kept = kept.iter().find(|running| Arc::ptr_eq(source, &running.source)).cloned();
            (source.name().to_owned(), kept.unwrap_or_else(|| self.start(source)))
        });
        let next = next.collect();
        *self.running.write() = next;
    }

    fn start(&self, source: &Arc<Source>) -> Arc<Running> {
        let running = Arc::new(Running {
            source: source.clone(),
            health: Health::new(source),
            recheck: Notify::new(),
            stop: self.closed.child_token(),
            task: TaskTracker::new(),
        });
        if let Some(lease) = source.lease_name() {
            let (owner, options, ingress_up) = (running.clone(), self.options.clone(), self.ingress_up.clone());
            running.task.spawn(hookspan_core::aside::movable(async move {
                owner.compete(&lease, &options, &ingress_up).await
            }));
        }
        running.task.close();
        running
    }

    /// Answers `/hooks/…` until `stop`, and returns when the last request has its answer.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, stop: CancellationToken) {
        self.serve_with_idle_timeout(listener, Self::IDLE_TIMEOUT, stop).await;
    }

    /// As [`Self::serve`], with another limit on the time between a connection's requests.
    pub async fn serve_with_idle_timeout(
        self: Arc<Self>,
        listener: TcpListener,
        idle: Duration,
        stop: CancellationToken,
    ) {
        self.ingress_up.cancel();
        ingress::serve(self, listener, idle, stop).await;
    }

    /// Stops the feeds and registrations, and hands their leases back.
    pub async fn shutdown(&self) {
        self.closed.cancel();
        stop_all(&self.all()).await;
    }

    pub fn status(&self) -> Vec<SourceStatus> {
        self.all().iter().map(|running| running.health.status()).collect()
    }

    /// What the providers have registered, for each source with `register`.
    pub async fn hooks(&self) -> Vec<Hook> {
        let all = self.all();
        let lists = all.iter().filter_map(|running| Registrar::of(running, &self.options)).map(Registrar::list);
        futures_util::future::join_all(lists).await.concat()
    }

    /// Changes a source's registration, and says what became of it.
    pub async fn change_hook(&self, source: &str, action: HookAction) -> Result<String, HookError> {
        let all = self.all();
        let registrars = || all.iter().filter_map(|running| Registrar::of(running, &self.options));
        let Some(registrar) = registrars().find(|registrar| registrar.name() == source) else {
            let names: Vec<_> = registrars().map(|registrar| registrar.name()).collect();
            let others = if names.is_empty() { "none has".into() } else { format!("these have: {}", names.join(", ")) };
            return Err(HookError::Unknown(format!("no source named \"{source}\" has `register`; {others}")));
        };
        registrar.change(action).await
    }

    pub(crate) fn get(&self, name: &str) -> Option<Arc<Running>> {
        self.running.read().get(name).cloned()
    }

    fn all(&self) -> Vec<Arc<Running>> {
        self.running.read().values().cloned().collect()
    }
}

async fn stop_all(sources: &[Arc<Running>]) {
    sources.iter().for_each(|running| running.stop.cancel());
    for running in sources {
        if tokio::time::timeout(STOP_PATIENCE, running.task.wait()).await.is_err() {
            tracing::warn!(source = running.source.name(), "it is still busy, and keeps its lease until it is done");
        }
    }
}

impl Running {
    /// Does the source's own work whenever this replica holds its lease.
    async fn compete(&self, name: &str, options: &Options, ingress_up: &CancellationToken) {
        // A provider tries the URL while it registers it.
        if self.source.webhook().is_some() {
            self.stop.run_until_cancelled(ingress_up.cancelled()).await;
        }
        while let Some(lease) = self.stop.run_until_cancelled(self.stand_by(name, options)).await {
            let finish = self.stop.child_token();
            let hand_over = async {
                lease.should_yield().await;
                finish.cancel();
                std::future::pending().await
            };
            tokio::select! {
                biased;
                () = lease.lost() => tracing::warn!(source = self.source.name(), "lost the lease {name}, and stopped"),
                () = hand_over => {}
                () = self.work(options, &*lease, &finish) => lease.release().await,
            }
        }
    }

    async fn stand_by(&self, name: &str, options: &Options) -> Arc<dyn Lease> {
        let mut owned = options.leases.own(name);
        if let Ok(lease) = tokio::time::timeout(STANDBY_AFTER, &mut owned).await {
            return lease;
        }
        self.health.set(true, None);
        owned.await
    }

    async fn work(&self, options: &Options, lease: &dyn Lease, finish: &CancellationToken) {
        if let Input::Feed(feed) = &self.source.input {
            feed.run(options, &self.health, lease, finish).await;
        } else if let Some(registrar) = Registrar::of(self, options) {
            registrar.keep(finish).await;
        }
    }
}
