//! Keeps one pipeline running: takes its lease, and starts one session after another.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, Lease};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::meters::Metered;
use crate::session::{End, Session};
use crate::steps::Setting;
use crate::{Error, Parts, evacuate, records};

const RESTART: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(2));

/// How long a replica waits for a shared pipeline's lease before it starts as a guest.
const GUEST_AFTER: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Run,
    /// Stop once nothing more can be delivered at once.
    CatchUp,
    /// Stop once the attempts in flight have ended.
    Stop,
}

/// What the engine wants of a pipeline. A counter that has changed is a signal.
#[derive(Clone)]
pub struct Directions {
    pub metered: Arc<Metered>,
    pub phase: Phase,
    pub wakes: u64,
    pub rings: u64,
}

pub struct Supervisor {
    pub parts: Parts,
    pub directions: watch::Receiver<Directions>,
}

impl Supervisor {
    pub async fn run(mut self) {
        let metered = self.directions.borrow().metered.clone();
        let name = records::lease_name(metered.name());
        while let Some(lease) = self.wait_for_lease(&name).await {
            metered.owner.set(1.0);
            let end = tokio::select! {
                biased;
                () = lease.lost() => {
                    tracing::warn!(pipeline = metered.name(), "lost the lease, and stopped");
                    End::Again
                }
                end = self.serve(Some(&lease), lease.should_yield()) => end,
            };
            metered.owner.set(0.0);
            metered.oldest.set(0.0);
            lease.release().await;
            if end == End::Stopped {
                return;
            }
        }
    }

    /// None if the pipeline is told to stop first. Meanwhile, a shared pipeline runs as a guest.
    async fn wait_for_lease(&mut self, name: &str) -> Option<Arc<dyn Lease>> {
        let leases = self.parts.leases.clone();
        let mut owning = leases.own(name);
        let mut guest_at = Instant::now() + GUEST_AFTER;
        loop {
            let directions = self.directions.borrow_and_update().clone();
            if directions.phase != Phase::Run {
                return None;
            }
            tokio::select! {
                lease = &mut owning => return Some(lease),
                changed = self.directions.changed() => changed.ok()?,
                () = tokio::time::sleep_until(guest_at), if directions.metered.pipeline.is_shared() => {
                    let mut lease = None;
                    let end = self.serve(None, async { lease = Some((&mut owning).await) }).await;
                    match (end, lease) {
                        (End::Stopped, Some(lease)) => lease.release().await,
                        (End::Again, Some(lease)) => return Some(lease),
                        (_, None) => guest_at = Instant::now(),
                    }
                    if end == End::Stopped {
                        return None;
                    }
                }
            }
        }
    }

    /// Runs sessions in one role, until it is time to stop or `step_down` returns.
    async fn serve(&mut self, lease: Option<&Arc<dyn Lease>>, step_down: impl Future<Output = ()>) -> End {
        let mut step_down = std::pin::pin!(step_down);
        let mut failures = 0u32;
        loop {
            let directions = self.directions.borrow_and_update().clone();
            let (metered, started) = (directions.metered.clone(), Instant::now());
            if directions.phase == Phase::Stop || (directions.phase == Phase::CatchUp && failures > 0) {
                return End::Stopped;
            }
            if lease.is_none() && !metered.pipeline.is_shared() {
                return End::Again;
            }
            let mut stepped_down = false;
            let watched = async {
                step_down.as_mut().await;
                stepped_down = true;
            };
            match self.session(directions, lease, watched).await {
                Ok(End::Stopped) => return End::Stopped,
                _ if stepped_down => return End::Again,
                Ok(End::Again) => failures = 0,
                Err(error) => {
                    failures = if started.elapsed() > Duration::from_secs(30) { 1 } else { failures + 1 };
                    if failures.count_ones() == 1 {
                        tracing::warn!(pipeline = metered.name(), %error, "the pipeline is interrupted; starting it again");
                    }
                    tokio::time::sleep(RESTART.after(failures)).await;
                }
            }
        }
    }

    async fn session(
        &mut self,
        directions: Directions,
        lease: Option<&Arc<dyn Lease>>,
        step_down: impl Future<Output = ()>,
    ) -> Result<End, Error> {
        let metered = directions.metered.clone();
        let is_shared = metered.pipeline.is_shared();
        if lease.is_some() {
            evacuate::carry_out_requests(&self.parts, metered.name(), is_shared).await?;
        }
        let subscription = self.parts.bus.subscribe(metered.name(), is_shared).await?;
        let store = self.parts.store.clone();
        let setting =
            Setting { metered, store, lease: lease.cloned(), stopping: Default::default(), loader: Arc::default() };
        Session::open(setting, directions, subscription.into()).await?.run(&mut self.directions, step_down).await
    }
}
