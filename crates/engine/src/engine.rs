//! The set of running pipelines.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use hookspan_core::observe::PipelineObserver;
use hookspan_core::{Bus, ConsumerSpec, Cron, Leases, Observer, Store, Uid, pattern};
use metrics::gauge;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::intake::Entrances;
use crate::manage::{registry, removed};
use crate::owner::{Directions, Phase, Supervisor};
use crate::setup::{self, Setup};
use crate::stall::Pulse;
use crate::{Error, Pipeline};

/// How many consumers are registered or declared at a time.
const AT_A_TIME: usize = 16;

/// What the engine runs on.
#[derive(Clone)]
pub struct Parts {
    pub bus: Arc<dyn Bus>,
    pub store: Arc<dyn Store>,
    pub leases: Arc<dyn Leases>,
}

struct Slot {
    directions: watch::Sender<Directions>,
    observer: Arc<dyn PipelineObserver>,
    task: JoinHandle<()>,
}

/// A consumer, and the `types` that it collects.
type Declaration = (ConsumerSpec, Vec<String>);

/// What this process last declared for each consumer. None if that failed, and so is unknown.
pub(crate) type Declared = BTreeMap<String, Option<Declaration>>;

/// The consumers that are sure to be as they were declared.
pub(crate) fn known(declared: &Declared) -> Vec<ConsumerSpec> {
    declared.values().flatten().map(|(consumer, _)| consumer.clone()).collect()
}

pub struct Engine {
    pub(crate) parts: Parts,
    pub(crate) entrances: Entrances,
    /// How long a removed pipeline keeps collecting.
    pub(crate) removal_grace: Duration,
    /// Held while the set of pipelines changes, or is compared with the bus's consumers.
    pub(crate) declared: tokio::sync::Mutex<Declared>,
    pub(crate) tidy: Notify,
    /// The damaged dead letters that have been reported.
    pub(crate) damaged: Mutex<BTreeSet<String>>,
    observer: Arc<dyn Observer>,
    connections: Mutex<HashMap<String, Uid>>,
    digest_crons: Mutex<HashMap<String, Cron>>,
    max_waiting_bytes: AtomicU64,
    slots: Mutex<BTreeMap<String, Slot>>,
    /// The supervisors of removed pipelines, which may still have attempts in flight.
    leaving: Mutex<BTreeMap<String, JoinHandle<()>>>,
    stopped: CancellationToken,
}

impl Engine {
    /// An engine with no pipelines yet.
    pub fn new(parts: Parts, observer: Arc<dyn Observer>, removal_grace: Duration) -> Arc<Self> {
        setup::describe_metrics();
        let engine = Arc::new(Self {
            parts,
            entrances: Entrances::default(),
            removal_grace,
            declared: Default::default(),
            tidy: Notify::new(),
            damaged: Mutex::default(),
            observer,
            connections: Mutex::default(),
            digest_crons: Mutex::default(),
            max_waiting_bytes: u64::MAX.into(),
            slots: Mutex::default(),
            leaving: Mutex::default(),
            stopped: CancellationToken::new(),
        });
        tokio::spawn(engine.stopped.clone().run_until_cancelled_owned(removed::tidy_for_ever(engine.clone())));
        tokio::spawn(engine.stopped.clone().run_until_cancelled_owned(engine.clone().watch()));
        let rescuer = engine.clone();
        let rescue = async move { rescuer.parts.bus.rescue(&*rescuer).await };
        tokio::spawn(engine.stopped.clone().run_until_cancelled_owned(rescue));
        engine
    }

    /// Bounds the size of the events that wait in the state store, for each pipeline that starts from
    /// now on. The rest stay on the bus.
    pub fn limit_waiting(&self, bytes: u64) {
        self.max_waiting_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Gives a fingerprint of each connection's settings, for the next [`Self::apply`]. A `Retry-After`
    /// ends when that of its connection changes.
    pub fn set_connections(&self, fingerprints: HashMap<String, Uid>) {
        *self.connections.lock() = fingerprints;
    }

    /// Gives the cron of each pipeline whose digest has one, for the next [`Self::apply`]. Such a digest
    /// ignores its `every`: it waits for the tick, and then runs in parts of `max`.
    pub fn set_digest_crons(&self, crons: HashMap<String, Cron>) {
        *self.digest_crons.lock() = crons;
    }

    /// Runs these pipelines from now on, and no others. Once it returns, each of them collects. If
    /// it fails, no source has lost a reader, and it can be called again.
    pub async fn apply(&self, pipelines: &[Arc<Pipeline>], sources: &[&str]) -> Result<(), Error> {
        let mut declared = self.declared.lock().await;
        let began = Instant::now();
        let added: Vec<_> =
            pipelines.iter().filter(|pipeline| self.pipeline(&pipeline.name).is_none()).cloned().collect();
        let consumers = self.register(pipelines, sources, &declared).await?;
        sources.iter().for_each(|source| self.entrances.add(source));
        let before = known(&declared);
        let passing = self.entrances.passing(&before, &consumers).await;
        let wanted: Vec<_> =
            consumers.iter().cloned().zip(pipelines.iter().map(|pipeline| pipeline.types.clone())).collect();
        // Senders wait while an entrance is shut, so all that can be done before is.
        let (touched, untouched): (Vec<_>, _) = wanted
            .iter()
            .map(|one| self.widened(one.clone()))
            .partition(|(consumer, _)| consumer.sources.iter().any(|source| passing.contains(source)));
        self.declare(untouched, &mut declared).await?;
        let newcomers = touched.iter().map(|(consumer, _)| &consumer.name).filter(|name| !declared.contains_key(*name));
        try_join_all(newcomers.map(|name| self.parts.bus.prepare(name)).collect::<Vec<_>>()).await?;
        let shut = self.entrances.shut(&passing, &before, &consumers).await;
        self.declare(touched, &mut declared).await?;

        self.swap(pipelines);
        declared.retain(|name, _| {
            let is_kept = pipelines.iter().any(|pipeline| pipeline.name == *name);
            if !is_kept {
                self.parts.bus.forget(name);
            }
            is_kept
        });
        // Until now nobody has run the added ones, so after a short grace another replica may be winding them up.
        if self.parts.store.is_shared() && began.elapsed() >= self.removal_grace / 2 {
            declared.extend(added.iter().map(|pipeline| (pipeline.name.clone(), None)));
            self.register(&added, sources, &declared).await?;
        }
        self.declare(wanted, &mut declared).await?;
        shut.open(&known(&declared));
        if let Err(error) = self.note_removals(&declared).await {
            tracing::debug!(%error, "cannot look for removed pipelines now");
        }
        self.tidy.notify_one();
        Ok(())
    }

    /// A source that passes from one pipeline to another must have a reader all along. So each pipeline
    /// first reads its old sources and types as well as its new ones.
    fn widened(&self, (mut consumer, types): Declaration) -> Declaration {
        let Some(before) = self.pipeline(&consumer.name) else { return (consumer, types) };
        consumer.sources.extend(before.sources.clone());
        consumer.sources.sort();
        consumer.sources.dedup();
        (consumer, pattern::either(&types, &before.types))
    }

    /// The consumer of each pipeline, registered if it differs from what was last declared.
    async fn register(
        &self,
        pipelines: &[Arc<Pipeline>],
        sources: &[&str],
        declared: &Declared,
    ) -> Result<Vec<ConsumerSpec>, Error> {
        let register = async |pipeline: &Arc<Pipeline>| {
            let mut wanted = pipeline.consumer();
            // A caller that does not list a pipeline's own sources says nothing by leaving out others.
            let are_all_listed = wanted.sources.iter().all(|source| sources.contains(&source.as_str()));
            let is_gone = |source: &str| are_all_listed && !sources.contains(&source);
            let is_as_wanted = |last: &&ConsumerSpec| {
                last.shared == wanted.shared
                    && last.sources.iter().filter(|source| !is_gone(source)).eq(&wanted.sources)
            };
            let last = declared.get(&pipeline.name).and_then(Option::as_ref).map(|(consumer, _)| consumer);
            if let Some(last) = last.filter(is_as_wanted) {
                return Ok(last.clone());
            }
            wanted.sources.extend(last.iter().flat_map(|last| &last.sources).filter(|source| is_gone(source)).cloned());
            registry::register(&self.parts, wanted, is_gone).await
        };
        let mut consumers = Vec::new();
        for batch in pipelines.chunks(AT_A_TIME) {
            consumers.extend(try_join_all(batch.iter().map(&register).collect::<Vec<_>>()).await?);
        }
        Ok(consumers)
    }

    /// Declares those consumers that differ from what was last declared.
    async fn declare(&self, mut wanted: Vec<Declaration>, declared: &mut Declared) -> Result<(), Error> {
        wanted.retain(|one| declared.get(&one.0.name).and_then(Option::as_ref) != Some(one));
        for batch in wanted.chunks(AT_A_TIME) {
            declared.extend(batch.iter().map(|(consumer, _)| (consumer.name.clone(), None)));
            let calls = batch.iter().map(|(consumer, types)| self.parts.bus.declare_by_type(consumer, types));
            join_all(calls).await.into_iter().collect::<Result<(), _>>()?;
            declared.extend(batch.iter().map(|one| (one.0.name.clone(), Some(one.clone()))));
        }
        Ok(())
    }

    fn swap(&self, pipelines: &[Arc<Pipeline>]) {
        let mut slots = self.slots.lock();
        let mut before = std::mem::take(&mut *slots);
        for pipeline in pipelines {
            let slot = match before.remove(&pipeline.name) {
                Some(slot) => {
                    let pulse = slot.directions.borrow().setup.pulse.clone();
                    let setup = self.set_up(pipeline, slot.observer.clone(), pulse);
                    slot.directions.send_modify(|directions| directions.setup = setup);
                    slot
                }
                None => self.start(pipeline),
            };
            slots.insert(pipeline.name.clone(), slot);
        }
        for (name, slot) in before {
            slot.directions.send_modify(|directions| directions.phase = Phase::Stop);
            for metric in ["hookspan_backlog", "hookspan_dead_letters", "hookspan_pipeline_stalled"] {
                gauge!(metric, "pipeline" => name.clone()).set(0.0);
            }
            self.leaving.lock().insert(name, slot.task);
        }
    }

    fn set_up(&self, pipeline: &Arc<Pipeline>, observer: Arc<dyn PipelineObserver>, pulse: Arc<Pulse>) -> Arc<Setup> {
        let cron = self.digest_crons.lock().get(&pipeline.name).cloned();
        Arc::new(Setup::new(pipeline.clone(), &self.connections.lock(), observer, pulse).with_cron(cron))
    }

    fn start(&self, pipeline: &Arc<Pipeline>) -> Slot {
        let observer = self.observer.pipeline(&pipeline.name);
        let setup = self.set_up(pipeline, observer.clone(), Arc::default());
        gauge!("hookspan_pipeline_stalled", "pipeline" => pipeline.name.clone()).set(0.0);
        let max_waiting_bytes = self.max_waiting_bytes.load(Ordering::Relaxed);
        let (directions, receiver) =
            watch::channel(Directions { setup, phase: Phase::Run, max_waiting_bytes, retries: 0, signals: 0 });
        let supervisor = Supervisor::new(self.parts.clone(), receiver);
        let earlier = self.leaving.lock().remove(&pipeline.name);
        let task = tokio::spawn(hookspan_core::aside::movable(async move {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            supervisor.run().await;
        }));
        Slot { directions, observer, task }
    }

    pub fn pipeline(&self, name: &str) -> Option<Arc<Pipeline>> {
        self.setup(name).map(|setup| setup.pipeline.clone())
    }

    pub fn pipelines(&self) -> Vec<Arc<Pipeline>> {
        self.setups().iter().map(|setup| setup.pipeline.clone()).collect()
    }

    /// What a pipeline waits for, if it has had events due here and made no attempt for a minute.
    pub fn stalled(&self, name: &str) -> Option<String> {
        self.slots.lock().get(name)?.directions.borrow().setup.pulse.stalled()
    }

    pub(crate) fn setup(&self, name: &str) -> Option<Arc<Setup>> {
        self.slots.lock().get(name).map(|slot| slot.directions.borrow().setup.clone())
    }

    pub(crate) fn setups(&self) -> Vec<Arc<Setup>> {
        self.slots.lock().values().map(|slot| slot.directions.borrow().setup.clone()).collect()
    }

    /// Whether a removed pipeline still has attempts in flight here.
    pub(crate) fn is_leaving(&self, name: &str) -> bool {
        let mut leaving = self.leaving.lock();
        leaving.retain(|_, task| !task.is_finished());
        leaving.contains_key(name)
    }

    /// Tries every waiting event now, as after a login.
    pub fn wake(&self) {
        self.direct_all(|directions| directions.retries += 1);
    }

    fn direct_all(&self, change: impl Fn(&mut Directions)) {
        self.slots.lock().values().for_each(|slot| slot.directions.send_modify(&change));
    }

    /// Has the pipeline look at its signals without waiting for the next poll.
    pub(crate) fn nudge(&self, pipeline: &str) {
        if let Some(slot) = self.slots.lock().get(pipeline) {
            slot.directions.send_modify(|directions| directions.signals += 1);
        }
    }

    /// Gives the pipelines to other replicas, if there are any, ahead of a [`Engine::shutdown`].
    pub fn hand_over(&self) {
        if self.parts.leases.replicas() > 1 {
            self.direct_all(|directions| directions.phase = Phase::Stop);
        }
    }

    /// Stops within `limit`. For the first half of it, events that can be delivered at once still
    /// are. Whatever is left stays on the bus or in the store.
    pub async fn shutdown(&self, limit: Duration) {
        self.stopped.cancel();
        self.direct_all(|directions| {
            if directions.phase == Phase::Run {
                directions.phase = Phase::CatchUp;
            }
        });
        let (senders, mut tasks): (Vec<_>, Vec<_>) =
            std::mem::take(&mut *self.slots.lock()).into_values().map(|slot| (slot.directions, slot.task)).unzip();
        tasks.extend(std::mem::take(&mut *self.leaving.lock()).into_values());
        let aborts: Vec<_> = tasks.iter().map(JoinHandle::abort_handle).collect();
        let mut ended = join_all(tasks);
        if tokio::time::timeout(limit / 2, &mut ended).await.is_ok() {
            return;
        }
        senders.iter().for_each(|sender| sender.send_modify(|directions| directions.phase = Phase::Stop));
        if tokio::time::timeout(limit / 2, &mut ended).await.is_err() {
            tracing::warn!("some steps were still running; they will run again");
            aborts.iter().for_each(|task| task.abort());
            ended.await;
        }
    }
}
