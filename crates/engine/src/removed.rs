//! Pipelines that are no longer in any replica's files.
//!
//! Such a pipeline keeps collecting for a grace period, in case it comes back. Then what it
//! collected moves from the bus to its inbox, and its consumer is deleted. So it loses no event, and
//! cannot fill the bus.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{ConsumerInfo, ConsumerSpec, Expect, Millis, Store, StoreError};
use serde::{Deserialize, Serialize};

use crate::{Engine, Error, evacuate, records};

const LONGEST_REST: Duration = Duration::from_secs(30);

/// How long to wait for a removed pipeline's lease. If a replica has taken it, it is in use again.
const LEASE_WAIT: Duration = Duration::from_secs(15);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    /// Since when it has collected from each source. Empty once its consumer is deleted.
    pub sources: BTreeMap<String, Millis>,
    pub shared: bool,
    pub removed: Option<Millis>,
}

fn key(pipeline: &str) -> String {
    format!("pipeline/{pipeline}")
}

pub async fn registration(store: &dyn Store, pipeline: &str) -> Result<Option<Registration>, StoreError> {
    Ok(store.load(&key(pipeline)).await?.map(|(registration, _)| registration))
}

/// Notes that a consumer has just been declared.
pub async fn register(store: &dyn Store, consumer: &ConsumerSpec) -> Result<(), StoreError> {
    let before = registration(store, &consumer.name).await?.unwrap_or_default();
    let since = |source: &String| (source.clone(), before.sources.get(source).copied().unwrap_or_else(Millis::now));
    let now =
        Registration { sources: consumer.sources.iter().map(since).collect(), shared: consumer.shared, removed: None };
    if now != before {
        store.save(&key(&consumer.name), &now, Expect::Any, None).await?;
    }
    Ok(())
}

pub async fn tidy_for_ever(engine: Arc<Engine>) {
    // Until the first pipelines are applied, every pipeline looks removed.
    engine.tidy.notified().await;
    loop {
        let rest = engine.tidy_up().await.unwrap_or_else(|error| {
            tracing::debug!(%error, "cannot tidy removed pipelines now");
            Duration::from_secs(5)
        });
        let _ = tokio::time::timeout(rest, engine.tidy.notified()).await;
    }
}

impl Engine {
    /// The pipelines that have a registration or a consumer, and are not in this replica's files.
    pub(crate) async fn strangers(&self, consumers: &[ConsumerInfo]) -> Result<Vec<String>, Error> {
        let registered = self.parts.store.keys("pipeline/").await?;
        let mut names: Vec<_> = registered.iter().map(|key| records::pipeline_of(key).to_owned()).collect();
        names.extend(consumers.iter().map(|consumer| consumer.name.clone()));
        names.retain(|name| self.pipeline(name).is_none());
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// Whether a replica, or a supervisor here that is on its way out, still runs a stranger.
    pub(crate) async fn is_run_elsewhere(&self, name: &str) -> Result<bool, StoreError> {
        Ok(!self.is_leaving(name) && self.parts.leases.is_wanted(&records::lease_name(name)).await?)
    }

    /// Starts the grace period of the pipelines that nobody runs, and lists them.
    pub(crate) async fn note_removals(&self, now: Millis) -> Result<Vec<(String, Registration)>, Error> {
        let mut removed = Vec::new();
        for name in self.strangers(&self.parts.bus.consumers().await?).await? {
            let (mut registration, expect) = match self.parts.store.load::<Registration>(&key(&name)).await? {
                Some((registration, revision)) => (registration, Expect::Revision(revision)),
                None => (Registration::default(), Expect::Absent),
            };
            let is_removed = !self.is_run_elsewhere(&name).await?;
            if is_removed != registration.removed.is_some() {
                registration.removed = is_removed.then_some(now);
                self.parts.store.save(&key(&name), &registration, expect, None).await?;
                if is_removed {
                    let grace = self.removal_grace;
                    tracing::warn!(
                        pipeline = name,
                        "the pipeline was removed; it collects for another {grace:?}, and `hookspan backlog` lists, \
                         moves or drops what it leaves"
                    );
                }
            }
            removed.extend(is_removed.then_some((name, registration)));
        }
        Ok(removed)
    }

    /// Winds up the removed pipelines whose time has come, and says when to look again.
    async fn tidy_up(&self) -> Result<Duration, Error> {
        let removed = {
            let _unchanging = self.declared.lock().await;
            self.note_removals(Millis::now()).await?
        };
        let mut rest = LONGEST_REST.min(self.removal_grace.max(Duration::from_secs(1)));
        for (name, registration) in removed {
            let left = (registration.removed.unwrap_or_default() + self.removal_grace).since(Millis::now());
            let is_requested = evacuate::has_requests(&*self.parts.store, &name).await?;
            if self.is_leaving(&name) {
                rest = rest.min(Duration::from_millis(200));
            } else if left.is_zero() || is_requested {
                // This can take long, and holds up only a reload that brings this pipeline back.
                let unchanging = self.declared.lock().await;
                let _retirement = self.retirement.lock().await;
                *self.retiring.lock() = Some(name.clone());
                drop(unchanging);
                if self.pipeline(&name).is_none() {
                    self.wind_up(&name, is_requested).await?;
                }
            } else {
                rest = rest.min(left);
            }
        }
        Ok(rest)
    }

    async fn wind_up(&self, name: &str, is_requested: bool) -> Result<(), Error> {
        let (parts, store) = (&self.parts, &*self.parts.store);
        if is_requested || parts.bus.consumers().await?.iter().any(|consumer| consumer.name == name) {
            let lease_name = records::lease_name(name);
            let Ok(lease) = tokio::time::timeout(LEASE_WAIT, parts.leases.own(&lease_name)).await else {
                return Ok(());
            };
            let work = async {
                let Some(registration) = registration(store, name).await?.filter(|found| found.removed.is_some())
                else {
                    return Ok(false);
                };
                evacuate::retire_consumer(parts, name, registration.shared).await?;
                store
                    .save(&key(name), &Registration { sources: BTreeMap::new(), ..registration }, Expect::Any, None)
                    .await?;
                evacuate::carry_out_requests(parts, name, false).await.map(|()| true)
            };
            let result = tokio::select! {
                result = work => result,
                () = lease.lost() => Ok(false),
            };
            lease.release().await;
            // It has come back on another replica, whose registration must stay.
            if !result? {
                return Ok(());
            }
        }
        let mut left = 0;
        for kind in ["wait", "inbox", "dead"] {
            left += store.count(&records::prefix(kind, name)).await?;
        }
        if left == 0 {
            let bells = store.keys(&records::prefix("bell", name)).await?;
            store.write(bells.into_iter().chain([key(name)]).map(records::delete).collect()).await?;
        }
        Ok(())
    }
}
