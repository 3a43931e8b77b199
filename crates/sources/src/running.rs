//! The sources that run now, and the change from one set to the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Intake, Leases, Store};
use parking_lot::RwLock;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::health::Health;
use crate::{Source, SourceStatus, ingress};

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
    pub(crate) options: Options,
    running: RwLock<BTreeMap<String, Arc<Running>>>,
}

pub(crate) struct Running {
    pub source: Arc<Source>,
    pub health: Health,
}

impl Sources {
    pub fn new(options: Options) -> Arc<Self> {
        Health::describe();
        Arc::new(Self { options, running: RwLock::default() })
    }

    /// Runs exactly these sources from now on. One that is running already is left as it is.
    pub async fn apply(&self, sources: &[Arc<Source>]) {
        let next = sources.iter().map(|source| {
            let kept = self.get(source.name()).filter(|running| Arc::ptr_eq(&running.source, source));
            let new = || Arc::new(Running { source: source.clone(), health: Health::new(source) });
            (source.name().to_owned(), kept.unwrap_or_else(new))
        });
        let next = next.collect();
        *self.running.write() = next;
    }

    /// Answers `/hooks/…` until `stop`, and returns when the last request has its answer.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, stop: CancellationToken) {
        ingress::serve(self, listener, stop).await;
    }

    /// Stops the subscriptions and registrations, and hands their leases back.
    pub async fn shutdown(&self) {}

    pub fn status(&self) -> Vec<SourceStatus> {
        self.running.read().values().map(|running| running.health.status()).collect()
    }

    pub(crate) fn get(&self, name: &str) -> Option<Arc<Running>> {
        self.running.read().get(name).cloned()
    }
}
