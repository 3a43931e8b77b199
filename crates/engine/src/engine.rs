//! The set of running pipelines.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use hookspan_core::observe::PipelineObserver;
use hookspan_core::{Bus, BusError, ConsumerSpec, Leases, Observer, Store, StoreError};
use metrics::{Counter, gauge};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::meters::{self, Metered};
use crate::supervisor::{Directions, Phase, Supervisor};
use crate::{Pipeline, intake, records, removed};

/// How often a replica listens for bells that the others have rung.
const BELL_POLL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bus(#[from] BusError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Refused(String),
}

impl Error {
    /// Whether waiting for the bus or the store would not help.
    pub fn is_final(&self) -> bool {
        !matches!(
            self,
            Self::Bus(BusError::Unavailable(_)) | Self::Store(StoreError::Unavailable(_) | StoreError::Conflict)
        )
    }
}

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

/// What this process last declared for each consumer. None if that failed, and so is unknown.
type Declared = HashMap<String, Option<ConsumerSpec>>;

pub struct Engine {
    pub(crate) parts: Parts,
    pub(crate) received: RwLock<HashMap<String, [Counter; 4]>>,
    /// How long a removed pipeline keeps collecting.
    pub(crate) removal_grace: Duration,
    /// Held while the set of pipelines changes, or is compared with the bus's consumers.
    pub(crate) declared: tokio::sync::Mutex<Declared>,
    /// The removed pipeline that was last wound up, and a lock that is held during that.
    pub(crate) retiring: Mutex<Option<String>>,
    pub(crate) retirement: tokio::sync::Mutex<()>,
    pub(crate) tidy: Notify,
    observer: Arc<dyn Observer>,
    slots: Mutex<BTreeMap<String, Slot>>,
    /// The supervisors of removed pipelines, which may still have attempts in flight.
    leaving: Mutex<HashMap<String, JoinHandle<()>>>,
    stopped: CancellationToken,
}

impl Engine {
    /// An engine with no pipelines yet.
    pub fn new(parts: Parts, observer: Arc<dyn Observer>, removal_grace: Duration) -> Arc<Self> {
        meters::describe();
        let engine = Arc::new(Self {
            parts,
            received: RwLock::default(),
            removal_grace,
            declared: Default::default(),
            retiring: Mutex::default(),
            retirement: Default::default(),
            tidy: Notify::new(),
            observer,
            slots: Mutex::default(),
            leaving: Mutex::default(),
            stopped: CancellationToken::new(),
        });
        tokio::spawn(engine.stopped.clone().run_until_cancelled_owned(removed::tidy_for_ever(engine.clone())));
        tokio::spawn(engine.stopped.clone().run_until_cancelled_owned(engine.clone().listen_for_bells()));
        engine
    }

    /// Runs these pipelines from now on, and no others. Once it returns, each of them collects. If
    /// it fails, no source has lost a reader, and it can be called again.
    pub async fn apply(&self, pipelines: &[Arc<Pipeline>], sources: &[&str]) -> Result<(), Error> {
        let mut declared = self.declared.lock().await;
        let began = hookspan_core::Millis::now();
        let is_returning =
            self.retiring.lock().as_ref().is_some_and(|name| pipelines.iter().any(|found| found.name == *name));
        if is_returning {
            drop(self.retirement.lock().await);
        }
        // A source that passes from one pipeline to another must have a reader all along. So each
        // pipeline first reads its old sources as well as its new ones.
        let widened = pipelines.iter().map(|pipeline| {
            let mut consumer = pipeline.consumer();
            consumer.sources.extend(self.pipeline(&pipeline.name).iter().flat_map(|before| before.sources.clone()));
            consumer.sources.sort();
            consumer.sources.dedup();
            consumer
        });
        self.declare(widened.collect(), &mut declared).await?;
        for &source in sources {
            self.received.write().entry(source.to_owned()).or_insert_with(|| intake::counters(source));
        }

        self.swap(pipelines);
        declared.retain(|name, _| {
            let is_kept = pipelines.iter().any(|pipeline| pipeline.name == *name);
            if !is_kept {
                self.parts.bus.forget(name);
            }
            is_kept
        });
        self.declare(pipelines.iter().map(|pipeline| pipeline.consumer()).collect(), &mut declared).await?;
        if let Err(error) = self.note_removals(began).await {
            tracing::debug!(%error, "cannot look for removed pipelines now");
        }
        self.tidy.notify_one();
        Ok(())
    }

    /// Declares those consumers that differ from what was last declared.
    async fn declare(&self, mut consumers: Vec<ConsumerSpec>, declared: &mut Declared) -> Result<(), Error> {
        consumers.retain(|consumer| declared.get(&consumer.name).and_then(Option::as_ref) != Some(consumer));
        for batch in consumers.chunks(16) {
            declared.extend(batch.iter().map(|consumer| (consumer.name.clone(), None)));
            let calls = batch.iter().map(|consumer| async {
                self.parts.bus.declare(consumer).await?;
                Ok(removed::register(&*self.parts.store, consumer).await?)
            });
            join_all(calls).await.into_iter().collect::<Result<(), Error>>()?;
            declared.extend(batch.iter().map(|consumer| (consumer.name.clone(), Some(consumer.clone()))));
        }
        Ok(())
    }

    fn swap(&self, pipelines: &[Arc<Pipeline>]) {
        let mut slots = self.slots.lock();
        let mut before = std::mem::take(&mut *slots);
        for pipeline in pipelines {
            let slot = match before.remove(&pipeline.name) {
                Some(slot) => {
                    let metered = Arc::new(Metered::new(pipeline.clone(), slot.observer.clone()));
                    slot.directions.send_modify(|directions| directions.metered = metered);
                    slot
                }
                None => self.start(pipeline),
            };
            slots.insert(pipeline.name.clone(), slot);
        }
        for (name, slot) in before {
            slot.directions.send_modify(|directions| directions.phase = Phase::Stop);
            for metric in ["hookspan_backlog", "hookspan_dead_letters"] {
                gauge!(metric, "pipeline" => name.clone()).set(0.0);
            }
            self.leaving.lock().insert(name, slot.task);
        }
    }

    fn start(&self, pipeline: &Arc<Pipeline>) -> Slot {
        let observer = self.observer.pipeline(&pipeline.name);
        let metered = Arc::new(Metered::new(pipeline.clone(), observer.clone()));
        let (directions, receiver) = watch::channel(Directions { metered, phase: Phase::Run, wakes: 0, rings: 0 });
        let supervisor = Supervisor { parts: self.parts.clone(), directions: receiver };
        let earlier = self.leaving.lock().remove(&pipeline.name);
        let task = tokio::spawn(async move {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            supervisor.run().await;
        });
        Slot { directions, observer, task }
    }

    pub fn pipeline(&self, name: &str) -> Option<Arc<Pipeline>> {
        self.slots.lock().get(name).map(|slot| slot.directions.borrow().metered.pipeline.clone())
    }

    pub fn pipelines(&self) -> Vec<Arc<Pipeline>> {
        self.metered().iter().map(|metered| metered.pipeline.clone()).collect()
    }

    pub(crate) fn metered(&self) -> Vec<Arc<Metered>> {
        self.slots.lock().values().map(|slot| slot.directions.borrow().metered.clone()).collect()
    }

    /// Whether a removed pipeline still has attempts in flight here.
    pub(crate) fn is_leaving(&self, name: &str) -> bool {
        let mut leaving = self.leaving.lock();
        leaving.retain(|_, task| !task.is_finished());
        leaving.contains_key(name)
    }

    /// Tries every waiting event now, as after a login.
    pub fn wake(&self) {
        self.direct_all(|directions| directions.wakes += 1);
    }

    fn direct_all(&self, change: impl Fn(&mut Directions)) {
        self.slots.lock().values().for_each(|slot| slot.directions.send_modify(&change));
    }

    /// Has the pipeline look at its bells without waiting for the next poll.
    pub(crate) fn nudge(&self, pipeline: &str) {
        if let Some(slot) = self.slots.lock().get(pipeline) {
            slot.directions.send_modify(|directions| directions.rings += 1);
        }
    }

    async fn listen_for_bells(self: Arc<Self>) {
        loop {
            // A lone process nudges itself, unless the request that rang was cut short.
            tokio::time::sleep(if self.parts.store.is_shared() { BELL_POLL } else { 6 * BELL_POLL }).await;
            for bell in self.parts.store.keys("bell/").await.unwrap_or_default() {
                self.nudge(records::pipeline_of(&bell));
            }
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
        tasks.extend(self.leaving.lock().drain().map(|(_, task)| task));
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
