//! Pipelines that are no longer in any replica's files.
//!
//! Such a pipeline keeps collecting for a grace period, in case it comes back. Then what it
//! collected moves from the bus to its inbox, and its consumer is deleted. So it loses no event, and
//! cannot fill the bus.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{ConsumerInfo, Expect, Millis, StoreError};
use tokio::time::Instant;

use super::transfer::{self, Origin};
use super::{drain, registry};
use crate::engine::{Declared, known};
use crate::records::{self, Kind, Registration};
use crate::{Engine, Error};

const LONGEST_REST: Duration = Duration::from_secs(30);

/// How long to wait for a removed pipeline's lease. If a replica has taken it, it is in use again.
const LEASE_WAIT: Duration = Duration::from_secs(15);

/// For each removed pipeline: when it was removed, when this process learned that, and how much of its
/// grace was left then. From there on, setting the clock changes nothing.
type Graces = BTreeMap<String, (Millis, Instant, Duration)>;

pub async fn tidy_for_ever(engine: Arc<Engine>) {
    // Until the first pipelines are applied, every pipeline looks removed.
    engine.tidy.notified().await;
    let mut graces = Graces::new();
    loop {
        let rest = engine.tidy_up(&mut graces).await.unwrap_or_else(|error| {
            tracing::debug!(%error, "cannot tidy removed pipelines now");
            Duration::from_secs(5)
        });
        let _ = tokio::time::timeout(rest, engine.tidy.notified()).await;
    }
}

impl Engine {
    /// The pipelines that have a registration or a consumer, and are not in this replica's files.
    pub(crate) async fn strangers(&self, consumers: &[ConsumerInfo]) -> Result<Vec<String>, Error> {
        let registered = self.parts.store.keys(Kind::Registration.all()).await?;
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
    pub(crate) async fn note_removals(&self, declared: &Declared) -> Result<Vec<(String, Millis)>, Error> {
        let (store, mut removed, mut collected) = (&*self.parts.store, Vec::new(), BTreeSet::new());
        for name in self.strangers(&self.parts.bus.consumers().await?).await? {
            let key = Registration::key(&name);
            let (mut registration, expect) = match store.load::<Registration>(&key).await {
                Ok(Some((registration, revision))) => (registration, Expect::Revision(revision)),
                Ok(None) => (Registration::default(), Expect::Absent),
                Err(error) if error.is_damage() => {
                    (registry::read(store, &name).await?.unwrap_or_default(), Expect::Absent)
                }
                Err(error) => return Err(error.into()),
            };
            let is_removed = !self.is_run_elsewhere(&name).await?;
            if is_removed != registration.removed.is_some() {
                registration.removed = is_removed.then(Millis::now);
                store.save(&key, &registration, expect, None).await?;
                if is_removed {
                    let grace = self.removal_grace;
                    tracing::warn!(
                        pipeline = name,
                        "the pipeline was removed; it collects for another {grace:?}, and `hookspan backlog` lists, \
                         moves or drops what it leaves"
                    );
                }
            }
            removed.extend(registration.removed.map(|since| (name, since)));
            collected.extend(registration.sources.into_keys());
        }
        self.entrances.name_readers(&collected, &known(declared)).await;
        Ok(removed)
    }

    /// Winds up the removed pipelines whose time has come, and says when to look again.
    async fn tidy_up(&self, graces: &mut Graces) -> Result<Duration, Error> {
        let removed = self.note_removals(&*self.declared.lock().await).await?;
        graces.retain(|name, (since, ..)| removed.contains(&(name.clone(), *since)));
        let mut rest = LONGEST_REST.min(self.removal_grace.max(Duration::from_secs(1)));
        for (name, since) in removed {
            let grace = || (since, Instant::now(), self.removal_grace.saturating_sub(Millis::now().since(since)));
            let (_, learned, grace) = *graces.entry(name.clone()).or_insert_with(grace);
            let left = grace.saturating_sub(learned.elapsed());
            let is_requested = transfer::has_requests(&*self.parts.store, &name).await?;
            if self.is_leaving(&name) {
                rest = rest.min(Duration::from_millis(200));
            } else if !left.is_zero() && !is_requested {
                rest = rest.min(left);
            } else if self.pipeline(&name).is_none() {
                if is_requested || drain::backlog(&*self.parts.bus, &name).await?.is_some() {
                    self.wind_up(&name).await?;
                }
                self.forget_if_empty(&name).await?;
            }
        }
        Ok(rest)
    }

    async fn wind_up(&self, name: &str) -> Result<(), Error> {
        let (parts, store) = (&self.parts, &*self.parts.store);
        let Ok(lease) = tokio::time::timeout(LEASE_WAIT, parts.leases.own(&records::lease_name(name))).await else {
            return Ok(());
        };
        let work = async {
            let registration = registry::read(store, name).await?.filter(|found| found.removed.is_some());
            let Some(Registration { shared: is_shared, .. }) = registration else { return Ok(()) };
            transfer::carry_out_requests(parts, name, Origin::Removed { is_shared }).await?;
            let (kept, is_all) = drain::keep_all(&*parts.bus, store, name, is_shared).await?;
            registry::stop_collecting(parts, name, is_all).await?;
            if kept > 0 {
                tracing::warn!(
                    pipeline = name,
                    events = kept,
                    "the removed pipeline has stopped collecting; its events are kept"
                );
            }
            Ok(())
        };
        let result = tokio::select! {
            biased;
            () = lease.lost() => Ok(()),
            result = work => result,
        };
        lease.release().await;
        result
    }

    async fn forget_if_empty(&self, name: &str) -> Result<(), Error> {
        let (store, key) = (&*self.parts.store, Registration::key(name));
        let Some((registration, revision)) = store.load::<Registration>(&key).await? else { return Ok(()) };
        if registration.removed.is_none() || drain::backlog(&*self.parts.bus, name).await?.is_some() {
            return Ok(());
        }
        for kind in [Kind::Wait, Kind::Inbox, Kind::Dead] {
            if store.count(&kind.prefix(name)).await? > 0 {
                return Ok(());
            }
        }
        store.write(store.keys(&Kind::Signal.prefix(name)).await?.into_iter().map(records::delete).collect()).await?;
        Ok(store.delete(&key, Expect::Revision(revision)).await?)
    }
}
