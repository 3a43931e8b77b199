//! The task that joins a pipeline's schedule to the bus, the store and the lease.
//!
//! A [`Supervisor`] takes the pipeline's lease, and runs one `session` after another. A session is a
//! single task that owns the schedule, so nothing in that needs a lock. It `open`s on what is parked,
//! `take`s events off the bus, `dispatch`es attempts and `settle`s those that end. Its writes to the
//! store are to `park`, `merge` and `adopt`.

mod adopt;
mod carried;
mod clock;
mod dispatch;
mod merge;
mod open;
mod park;
mod session;
mod settle;
mod take;
mod upkeep;
mod writes;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, Lease};
use tokio::sync::watch;
use tokio::time::Instant;

use self::carried::Carried;
use self::session::{End, Session};
use crate::manage::transfer::{self, Origin};
use crate::run::Context;
use crate::setup::Setup;
use crate::stall::Standing;
use crate::{Error, Parts, records};

const RESTART: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(2));

/// How long a replica waits for a shared pipeline's lease before it starts as a helper.
const HELP_AFTER: Duration = Duration::from_millis(200);

/// A session that lasts this long has had again all that the bus was going to deliver again.
const LONG_SESSION: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Run,
    /// Stop once nothing more can be delivered at once.
    CatchUp,
    /// Stop once the attempts in flight have ended.
    Stop,
}

/// What the engine wants of a pipeline.
#[derive(Clone)]
pub struct Directions {
    pub setup: Arc<Setup>,
    pub phase: Phase,
    /// The most bytes of events that may wait in the store.
    pub max_waiting_bytes: u64,
    /// Grows when every waiting event is to be tried now.
    pub retries: u64,
    /// Grows when there is a signal in the store.
    pub signals: u64,
}

pub struct Supervisor {
    parts: Parts,
    directions: watch::Receiver<Directions>,
    carried: Carried,
}

/// Why a replica left its role.
#[derive(PartialEq)]
enum Left {
    Stopped,
    ForAnother,
}

impl Supervisor {
    pub fn new(parts: Parts, directions: watch::Receiver<Directions>) -> Self {
        Self { parts, directions, carried: Carried::default() }
    }

    pub async fn run(mut self) {
        let setup = self.directions.borrow().setup.clone();
        let name = records::lease_name(setup.name());
        while let Some(lease) = self.wait_for_lease(&name).await {
            setup.owner.set(1.0);
            let left = tokio::select! {
                biased;
                () = lease.lost() => {
                    tracing::warn!(pipeline = setup.name(), "lost the lease, and stopped");
                    Left::ForAnother
                }
                left = self.serve(Some(lease.clone()), lease.should_yield()) => left,
            };
            self.carried = Carried::default();
            setup.owner.set(0.0);
            setup.oldest.set(0.0);
            setup.pulse.stand(Standing::Standby);
            lease.release().await;
            if left == Left::Stopped {
                return;
            }
        }
    }

    /// None if the pipeline is told to stop first. Meanwhile, it helps with a shared pipeline.
    async fn wait_for_lease(&mut self, name: &str) -> Option<Arc<dyn Lease>> {
        let leases = self.parts.leases.clone();
        let mut owning = leases.own(name);
        let help_at = Instant::now() + HELP_AFTER;
        loop {
            let directions = self.directions.borrow_and_update().clone();
            if directions.phase != Phase::Run {
                return None;
            }
            tokio::select! {
                biased;
                lease = &mut owning => return Some(lease),
                changed = self.directions.changed() => changed.ok()?,
                () = tokio::time::sleep_until(help_at), if directions.setup.pipeline.is_shared() => {
                    let mut lease = None;
                    let left = self.serve(None, async { lease = Some((&mut owning).await) }).await;
                    directions.setup.pulse.stand(Standing::Standby);
                    match (left, lease) {
                        (Left::ForAnother, Some(lease)) => return Some(lease),
                        (Left::ForAnother, None) => self.carried = Carried::default(),
                        (Left::Stopped, None) => return None,
                        (Left::Stopped, Some(lease)) => {
                            lease.release().await;
                            return None;
                        }
                    }
                }
            }
        }
    }

    /// Runs sessions in one role, until it is time to stop or `role_ends` returns.
    async fn serve(&mut self, lease: Option<Arc<dyn Lease>>, role_ends: impl Future<Output = ()>) -> Left {
        let mut context = Context::new(self.directions.borrow().setup.clone(), self.parts.store.clone(), lease);
        let (mut role_ends, mut has_ended, mut failures) = (pin!(role_ends), false, 0u32);
        let left = loop {
            let directions = self.directions.borrow_and_update().clone();
            if directions.phase == Phase::Stop || (directions.phase == Phase::CatchUp && failures > 0) {
                break Left::Stopped;
            }
            if has_ended || (context.lease.is_none() && !directions.setup.pipeline.is_shared()) {
                break Left::ForAnother;
            }
            context = context.with_setup(directions.setup.clone());
            if context.stopping.is_cancelled() {
                context.stopping = Default::default();
            }
            let watched = async {
                role_ends.as_mut().await;
                has_ended = true;
            };
            let started = Instant::now();
            let end = self.session(&context, directions, failures, watched).await;
            if started.elapsed() > LONG_SESSION {
                self.carried.found_parked.clear();
            }
            match end {
                Ok(End::Stopped) => break Left::Stopped,
                Ok(End::Drained | End::Reopen) => failures = 0,
                Err(error) => {
                    failures = if started.elapsed() > Duration::from_secs(30) { 1 } else { failures + 1 };
                    if failures.count_ones() == 1 {
                        tracing::warn!(pipeline = context.name(), %error, "the pipeline is interrupted; starting it again");
                    }
                    context.setup.pulse.stand(Standing::Interrupted(error.as_obstacle()));
                }
            }
        };
        // A helper that becomes the owner takes its attempts along.
        if left == Left::Stopped || context.lease.is_some() || !has_ended {
            context.stopping.cancel();
            self.carried.finish(&context).await;
        }
        left
    }

    async fn session(
        &mut self,
        context: &Context,
        directions: Directions,
        failures: u32,
        role_ends: impl Future<Output = ()>,
    ) -> Result<End, Error> {
        let mut role_ends = pin!(role_ends);
        let (parts, carried, name) = (&self.parts, &mut self.carried, context.name());
        let is_shared = context.setup.pipeline.is_shared();
        if failures > 0 {
            tokio::time::sleep(RESTART.after(failures)).await;
        }
        if context.lease.is_some() && transfer::has_requests(&*parts.store, name).await? {
            context.setup.pulse.stand(Standing::Interrupted("a `backlog move` or `backlog drop` to end".into()));
            carried.finish(context).await;
            let carrying_out = transfer::carry_out_requests(parts, name, Origin::Running { is_shared });
            tokio::select! {
                biased;
                carried_out = carrying_out => carried_out?,
                // It goes on from where it is, with whoever has the lease next.
                () = &mut role_ends, if !parts.bus.is_up() => return Ok(End::Reopen),
            }
        }
        let subscription = tokio::select! {
            biased;
            () = &mut role_ends => return Ok(End::Reopen),
            subscription = parts.bus.subscribe(name, is_shared) => subscription?,
        };
        let session = Session::open(context.clone(), directions, subscription.into(), carried).await?;
        session.run(&mut self.directions, role_ends).await
    }
}
