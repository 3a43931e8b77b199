//! The life of one replica: it starts, follows the files, dies or stops, and starts again.

use std::sync::Arc;
use std::time::Duration;

use hookspan_connections::simulation::{Limits, Spacing};
use hookspan_connections::{Services, Transport};
use hookspan_core::observe::{PipelineObserver, StepAttempt};
use hookspan_core::{Event, Observer, Outcome, Step, Uid};
use hookspan_engine::{Engine, Parts};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::bus::SimBus;
use crate::config::{Config, Fact};
use crate::link::Link;
use crate::sink::{CONNECTION, SinkStep};
use crate::store::SimStore;
use crate::world::{World, chance, millis, one_of};

const RETRY: Duration = Duration::from_millis(500);

/// One process of a replica.
pub struct Process {
    pub link: Arc<Link>,
    /// Its engine and the files as it has applied them, once it takes events.
    pub serving: Mutex<Option<(Arc<Engine>, Arc<Config>)>>,
    /// Stops it in good order.
    pub stop: CancellationToken,
}

/// The replicas, and what they are started with.
pub struct Cluster {
    pub world: Arc<World>,
    pub is_shared: bool,
    pub removal_grace: Duration,
    pub max_waiting_bytes: u64,
    pub files: Mutex<Arc<Config>>,
    pub files_changed: Notify,
    pub processes: Mutex<Vec<Option<Arc<Process>>>>,
}

impl Cluster {
    pub fn alive(&self) -> Vec<Arc<Process>> {
        self.processes.lock().iter().flatten().filter(|process| !process.link.is_dead()).cloned().collect()
    }

    /// Where a request might land.
    pub fn any_serving(&self) -> Option<(Arc<Link>, Arc<Engine>, Arc<Config>)> {
        let serving = |process: &Arc<Process>| {
            process.serving.lock().clone().map(|(engine, config)| (process.link.clone(), engine, config))
        };
        fastrand::choice(self.alive().iter().filter_map(serving).collect::<Vec<_>>())
    }

    /// Whether every process runs the files as they are now.
    pub fn has_applied(&self) -> bool {
        let (files, alive) = (self.files.lock().clone(), self.alive());
        let has =
            |process: &Arc<Process>| process.serving.lock().as_ref().is_some_and(|(_, own)| Arc::ptr_eq(own, &files));
        !alive.is_empty() && alive.iter().all(has)
    }

    pub async fn keep_running(self: Arc<Self>, replica: usize) {
        loop {
            let link = Link::new(&self.world, replica);
            let process =
                Arc::new(Process { link: link.clone(), serving: Mutex::default(), stop: CancellationToken::new() });
            self.processes.lock()[replica] = Some(process.clone());
            let mut started = None;
            link.death.run_until_cancelled(self.live(&process, &mut started)).await;
            link.death.cancel();
            self.world.broker.lock().bury(replica);
            if let Some(engine) = started {
                // Nothing that it does now reaches the outside. This only ends its tasks.
                engine.shutdown(Duration::ZERO).await;
            }
            sleep(one_of(&[millis(1..100), millis(100..4000)])).await;
        }
    }

    async fn live(&self, process: &Process, started: &mut Option<Arc<Engine>>) {
        let link = &process.link;
        let store = Arc::new(SimStore { link: link.clone(), is_shared: self.is_shared });
        let state = loop {
            match if self.is_shared {
                hookspan_state::simulate(store.clone()).await
            } else {
                Ok(hookspan_state::memory())
            } {
                Ok(state) => break state,
                Err(_) => sleep(RETRY).await,
            }
        };
        let parts = Parts { bus: Arc::new(SimBus(link.clone())), store: store.clone(), leases: state.leases.clone() };
        let engine = started.insert(Engine::new(parts, Arc::new(Listener(link.clone())), self.removal_grace));
        engine.limit_waiting(self.max_waiting_bytes);
        let services = Services { store, leases: state.leases.clone(), transport: Transport::Network };
        let mut connection = None;
        while !process.stop.is_cancelled() {
            let (changed, config) = (self.files_changed.notified(), self.files.lock().clone());
            if apply(engine, &config, link, &services, &mut connection).await.is_err() {
                sleep(RETRY).await;
                continue;
            }
            self.world.note(format_args!("! r{} has applied the files", link.replica));
            *process.serving.lock() = Some((engine.clone(), config));
            process.stop.run_until_cancelled(changed).await;
            if chance(50) {
                sleep(millis(0..1500)).await;
            }
        }
        engine.hand_over();
        *process.serving.lock() = None;
        engine.shutdown(Duration::from_secs(30)).await;
        state.close().await;
        self.world.note(format_args!("! r{} has stopped", link.replica));
    }
}

async fn apply(
    engine: &Engine,
    config: &Config,
    link: &Arc<Link>,
    services: &Services,
    connection: &mut Option<(u32, Arc<Limits>)>,
) -> Result<(), hookspan_engine::Error> {
    let settings = Uid::of(&[&config.url.to_string()]);
    let spacing = Spacing { rate: config.spacing.map(|gap| gap.as_micros() as u64), pace: None };
    connection.take_if(|(url, _)| *url != config.url);
    let (_, limits) =
        connection.get_or_insert_with(|| (config.url, Arc::new(Limits::new(CONNECTION, settings, spacing, services))));
    let pipelines = config.lines.iter().map(|spec| {
        let shared = Arc::new(spec.clone());
        config.pipeline(spec, |index| -> Arc<dyn Step> {
            Arc::new(SinkStep { link: link.clone(), limits: limits.clone(), spec: shared.clone(), index })
        })
    });
    let (pipelines, sources): (Vec<_>, Vec<_>) =
        (pipelines.collect(), config.sources.iter().map(String::as_str).collect());
    engine.set_connections([(CONNECTION.to_owned(), settings)].into());
    engine.set_digest_crons(config.lines.iter().filter_map(|spec| Some((spec.name.clone(), spec.cron()?))).collect());
    engine.apply(&pipelines, &sources).await
}

/// Passes what the engine says of each event to the model.
struct Listener(Arc<Link>);

struct PipelineListener {
    link: Arc<Link>,
    name: String,
}

impl Observer for Listener {
    fn pipeline(&self, name: &str) -> Arc<dyn PipelineObserver> {
        Arc::new(PipelineListener { link: self.0.clone(), name: name.into() })
    }
}

impl PipelineObserver for PipelineListener {
    fn ran(&self, event: &Arc<Event>, _: Vec<StepAttempt>, outcome: Outcome) {
        let (world, name) = (&self.link.world, &self.name);
        if let Some(n) = Fact::number_of(event.attributes()).filter(|_| !self.link.is_dead()) {
            world.note(format_args!("r{} {name} e{n} is {}", self.link.replica, outcome.label()));
            let line = usize::from(name.starts_with("p1"));
            world.model.lock().reported(line, n, &outcome, world.now());
        }
    }

    fn skipped(&self, events: &[Arc<Event>], reason: &Arc<str>) {
        events.iter().for_each(|event| self.ran(event, Vec::new(), Outcome::Filtered(reason.clone())));
    }
}
