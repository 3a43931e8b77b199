//! What the engine looks out for in the background: signals, a bus that is lost, and stalls.

use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;
use tokio::time::{Instant, sleep, timeout};

use crate::Engine;
use crate::records::{self, Kind};
use crate::setup::Setup;
use crate::stall::{LOOK_EVERY, Surroundings};

/// How often a replica looks for signals that the others have sent.
const SIGNAL_POLL: Duration = Duration::from_millis(500);

/// How long a replica does without the bus before it lets the others have its work.
const UNFIT_AFTER: Duration = Duration::from_secs(3);

/// How long a look for stalls waits for the bus or the store.
const PATIENCE: Duration = Duration::from_secs(2);

impl Engine {
    pub(crate) async fn watch(self: Arc<Self>) {
        tokio::join!(biased; self.watch_signals(), self.watch_bus(), self.watch_stalls());
    }

    async fn watch_signals(&self) {
        loop {
            // A lone process nudges itself, unless the request that signalled was cut short.
            sleep(if self.parts.store.is_shared() { SIGNAL_POLL } else { 6 * SIGNAL_POLL }).await;
            for signal in self.parts.store.keys(Kind::Signal.all()).await.unwrap_or_default() {
                self.nudge(records::pipeline_of(&signal));
            }
        }
    }

    async fn watch_bus(&self) {
        let mut last_up = Instant::now();
        loop {
            sleep(UNFIT_AFTER / 3).await;
            if self.is_bus_up() {
                last_up = Instant::now();
            }
            self.parts.leases.set_fit(last_up.elapsed() < UNFIT_AFTER);
        }
    }

    async fn watch_stalls(&self) {
        let mut next = Instant::now();
        loop {
            next = (next + LOOK_EVERY).max(Instant::now());
            tokio::time::sleep_until(next).await;
            let (consumers, is_state_up) =
                tokio::join!(biased; timeout(PATIENCE, self.parts.bus.consumers()), self.is_state_up());
            let consumers = consumers.ok().and_then(Result::ok);
            for setup in self.setups() {
                let own = consumers.as_ref().map(|all| all.iter().find(|consumer| consumer.name == setup.name()));
                let around = Surroundings {
                    on_bus: own.map(|consumer| consumer.map_or(0, |consumer| consumer.backlog)),
                    stored: if is_state_up && setup.pulse.is_interrupted() { self.stored(&setup).await } else { None },
                    is_state_up,
                    has_other_readers: setup.pipeline.is_shared() && self.parts.leases.replicas() > 1,
                };
                look(&setup, &around);
            }
        }
    }

    async fn stored(&self, setup: &Setup) -> Option<u64> {
        let count =
            async |kind: Kind| timeout(PATIENCE, self.parts.store.count(&kind.prefix(setup.name()))).await.ok()?.ok();
        Some(count(Kind::Wait).await? + count(Kind::Inbox).await?)
    }
}

fn look(setup: &Setup, around: &Surroundings) {
    let (pipeline, before) = (setup.name(), setup.pulse.stalled());
    setup.pulse.look(around);
    let stalled = setup.pulse.stalled();
    gauge!("hookspan_pipeline_stalled", "pipeline" => pipeline.to_owned()).set(u8::from(stalled.is_some()));
    match &stalled {
        _ if stalled == before => {}
        Some(reason) => tracing::warn!(pipeline, "the pipeline is stalled: it has events due, and waits for {reason}"),
        None => tracing::info!(pipeline, "the pipeline's stall is over"),
    }
}
