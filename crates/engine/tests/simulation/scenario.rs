//! One run: a stretch of traffic and trouble, and then a calm in which everything must end.

use std::sync::Arc;
use std::time::Duration;

use hookspan_engine::Selection;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::config::{Config, Fact};
use crate::link::{Blow, Link, Server};
use crate::replica::Cluster;
use crate::sink::{Ailment, Trouble};
use crate::store;
use crate::world::{Tally, World, chance, millis, one_of};

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_secs(86_400);

/// Once faults have stopped, all that is due ends within this, and the time that its calls take at
/// the rate limit. It covers a lease running out, a backoff, a probe and a digest.
const BOUND: Duration = Duration::from_secs(45);

/// What a crash or a pause may add: a signal that was never sent is made up for by a look at the store.
const LOOK_AT_STORE: Duration = Duration::from_secs(125);

const ROUND_OF_PROBES: Duration = Duration::from_secs(600);

/// The subjects that never heal start with this.
const BAD: &str = "bad";

pub struct Run {
    pub failure: Option<String>,
    pub trace: Vec<String>,
    pub tally: Tally,
}

pub fn simulate(seed: u64, is_traced: bool) -> Run {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        fastrand::seed(seed);
        let world = World::new(one_of(&[0, 2, 2, 20]), is_traced);
        hookspan_core::simulation::begin(fastrand::u64(..), world.clock());
        if timeout(3600 * SECOND, Scenario::random(&world).run()).await.is_err() {
            world.model.lock().fail("an operator's command never ended".into());
        }
        let (failure, mut tally) = (world.model.lock().failure.clone(), world.tally.lock().clone());
        tally.time = world.now();
        Run { failure, trace: world.trace.as_ref().map(|trace| trace.lock().clone()).unwrap_or_default(), tally }
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Action {
    Burst,
    Stream,
    SinkTrouble,
    Edit,
    ChangeUrl,
    Rename,
    RenameSource,
    MoveAfterRename,
    MoveBetweenLines,
    DropAll,
    DropOne,
    Replay,
    RetryNow,
    Restart,
    SetClock,
    Crash,
    Pause,
    Cut,
    LoseReplies,
    FillDisk,
    Damage,
}

use Action::*;

const OPERATIONS: [Action; 13] = [
    SinkTrouble,
    SinkTrouble,
    Edit,
    Edit,
    ChangeUrl,
    Rename,
    RenameSource,
    MoveBetweenLines,
    DropAll,
    DropOne,
    Replay,
    RetryNow,
    Restart,
];
const FAULTS: [Action; 8] = [SetClock, Crash, Crash, Pause, Cut, LoseReplies, FillDisk, Damage];

struct Scenario {
    cluster: Arc<Cluster>,
    /// What may happen in this run. Each run has only some kinds, so that those meet often.
    actions: Vec<Action>,
    subjects: Vec<String>,
    /// How the keys fail that never heal, and how many there are.
    bad_keys: Option<(Ailment, usize)>,
    tasks: JoinSet<()>,
}

impl Scenario {
    fn random(world: &Arc<World>) -> Self {
        let (replicas, is_roomy) = (one_of(&[1, 1, 1, 1, 2, 2, 3]), chance(70));
        let config = Config::random(is_roomy);
        let cramped = |bytes: u64| (!is_roomy && chance(50)).then(|| fastrand::u64(bytes..4 * bytes));
        world.disk.lock().capacity = cramped(4000);
        world.broker.lock().max_bytes = cramped(10_000);
        let cluster = Arc::new(Cluster {
            world: world.clone(),
            is_shared: replicas > 1 || chance(20),
            removal_grace: millis(2000..20_000),
            max_waiting_bytes: cramped(2000).unwrap_or(u64::MAX),
            files: Arc::new(config.clone()).into(),
            files_changed: Default::default(),
            processes: vec![None; replicas].into(),
        });

        let mut actions = vec![Burst, Burst, Burst, Stream];
        let (operations, faults) = (one_of(&[0, 25, 25, 50]), one_of(&[0, 20, 40]));
        actions.extend(OPERATIONS.into_iter().filter(|_| chance(operations)));
        actions.extend(FAULTS.into_iter().filter(|_| chance(faults)));
        actions.extend(actions.contains(&Rename).then_some(MoveAfterRename));
        let bad_keys = match fastrand::u8(..25) {
            0 => Some((Ailment::Fails, 120)),
            1 | 2 => Some((Ailment::Fails, 12)),
            3 | 4 => Some((Ailment::TooFast(SECOND), 1)),
            _ => None,
        };
        let mut subjects: Vec<_> = (0..one_of(&[1, 3, 3, 14])).map(|key| format!("k{key:x}")).collect();
        subjects.extend(chance(25).then(String::new));

        world.note(format_args!("! {replicas} replicas, {:?} of room, {config:?}", world.disk.lock().capacity));
        let history = &mut world.model.lock().history;
        (history.replicas, history.is_roomy) = (replicas, is_roomy);
        history.edit_begins(&config, Duration::ZERO);
        history.edit_ends(Duration::ZERO);
        Self { cluster, actions, subjects, bad_keys, tasks: JoinSet::new() }
    }

    async fn run(mut self) {
        let (cluster, world) = (self.cluster.clone(), self.cluster.world.clone());
        let mut replicas = JoinSet::new();
        (0..cluster.processes.lock().len())
            .for_each(|replica| drop(replicas.spawn(cluster.clone().keep_running(replica))));
        while !cluster.has_applied() {
            sleep(Duration::from_millis(100)).await;
        }
        if let Some((ailment, count)) = self.bad_keys {
            world.service.lock().troubles.push(Trouble { ailment, subjects: BAD.into(), percent: 100, until: DAY });
            self.send((0..count).map(|key| format!("{BAD}{key}")).collect(), Duration::from_millis(10));
        }
        for _ in 0..fastrand::u8(4..20) {
            self.act(one_of(&self.actions));
            sleep(one_of(&[millis(0..50), millis(0..1000), millis(0..3000)])).await;
        }
        self.stop_faults().await;
        self.check_healthy_keys().await;
        self.heal_sink().await;
        self.check_all().await;
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(&mut self, task: impl FnOnce(Arc<Cluster>) -> F) {
        self.tasks.spawn(task(self.cluster.clone()));
    }

    fn send(&mut self, subjects: Vec<String>, gap: Duration) {
        let line = fastrand::usize(..self.cluster.files.lock().lines.len());
        self.spawn(|cluster| async move {
            for subject in subjects {
                cluster.send(line, subject).await;
                sleep(gap).await;
            }
        });
    }

    fn act(&mut self, action: Action) {
        let line = fastrand::usize(..self.cluster.files.lock().lines.len());
        let subjects = |count| (0..count).map(|_| one_of(&self.subjects)).collect::<Vec<_>>();
        match action {
            Burst => self.send(subjects(fastrand::usize(1..12)), millis(0..30)),
            Stream if chance(15) => self.send(vec![one_of(&self.subjects); 100], Duration::from_millis(150)),
            Stream => self.send(subjects(fastrand::usize(1..12)), millis(100..500)),
            SinkTrouble => self.trouble_sink(),
            Edit => self.spawn(|c| async move { c.edit("edits", |config| config.lines[line].edit()).await }),
            ChangeUrl => self.spawn(|c| async move { c.edit("edits", |config| config.url += 1).await }),
            Rename => {
                // Under load.
                self.act(Burst);
                self.spawn(|c| async move { c.edit("renames", |config| config.lines[line].name.push('x')).await });
            }
            RenameSource => {
                self.act(Burst);
                let rename = |config: &mut Config| config.sources.iter_mut().for_each(|source| source.push('x'));
                self.spawn(|c| async move { c.edit("renames", rename).await });
            }
            MoveAfterRename => self.spawn(|c| async move { _ = c.move_after_renames().await }),
            MoveBetweenLines => self.spawn(|c| async move { c.move_between_lines(line).await }),
            DropAll => self.spawn(|c| async move { c.drop_backlog(line).await }),
            DropOne => self.spawn(|c| async move { c.drop_one().await }),
            Replay => {
                let from_start = chance(15);
                (0..fastrand::u8(1..=2)).for_each(|_| self.spawn(|c| async move { c.replay(line, from_start).await }));
            }
            RetryNow => self.spawn(|c| async move { c.retry_now().await }),
            fault => self.strike(fault),
        }
    }

    fn trouble_sink(&self) {
        let world = &self.cluster.world;
        let wait = one_of(&[SECOND, 3 * SECOND, DAY]);
        let ailment = one_of(&[
            Ailment::Fails,
            Ailment::Fails,
            Ailment::AsksToWait(wait),
            Ailment::TooFast(wait),
            Ailment::Hangs,
            Ailment::Slow,
            Ailment::Unreachable,
            Ailment::Unauthorized,
            Ailment::Rejects,
            Ailment::Rejects,
        ]);
        let subjects =
            if chance(50) || ailment == Ailment::Unreachable { String::new() } else { one_of(&self.subjects) };
        let trouble = Trouble {
            ailment,
            subjects,
            percent: one_of(&[10, 50, 100, 100]),
            until: world.now() + millis(500..12_000),
        };
        world.happened("sink troubles", format_args!("{trouble:?}"));
        world.service.lock().troubles.push(trouble);
    }

    fn strike(&self, fault: Action) {
        let world = &self.cluster.world;
        let Some(process) = fastrand::choice(self.cluster.alive()) else { return };
        let (link, span) = (&process.link, one_of(&[millis(50..2000), millis(2000..12_000)]));
        let (replica, until) = (link.replica, world.now() + span);
        match fault {
            Restart => {
                world.happened("restarts", format_args!("r{replica}"));
                world.model.lock().history.has_restarted = true;
                process.stop.cancel();
            }
            SetClock => {
                let by = one_of(&[-3_600_000, -60_000, -1500, 1500, 60_000, 172_800_000]);
                world.happened("clock jumps", format_args!("by {by} ms"));
                world.model.lock().history.clock_jumps.push(by);
                world.set_clock(by);
            }
            Crash | Pause => {
                let blow = if fault == Crash { Blow::Crash } else { Blow::Pause(span) };
                if chance(25) {
                    link.strike(blow)
                } else {
                    link.faults.lock().fuse = Some((fastrand::u32(1..40), blow))
                }
            }
            Cut => self.cut(link, one_of(&[Server::Bus, Server::Store]), span),
            LoseReplies => {
                world.fault("lossy links", span, format_args!("r{replica}"));
                link.faults.lock().lossy_until = until;
            }
            FillDisk => {
                world.fault("full disks", span, format_args!("all"));
                world.disk.lock().filled_until = until;
            }
            _ => store::damage(world),
        }
    }

    fn cut(&self, link: &Link, server: Server, span: Duration) {
        let (world, mut faults) = (&self.cluster.world, link.faults.lock());
        faults.is_silent = chance(50);
        // A silent link takes a moment more to fail, and one that stays cut is a fault until it is given up on.
        let felt = span.min(15 * SECOND) + 3 * SECOND;
        world.fault("cut links", felt, format_args!("r{} to the {server:?} for {span:?}", link.replica));
        if server == Server::Bus {
            faults.bus_cut_until = world.now() + span;
            world.broker.lock().disconnect(link.replica);
        } else {
            faults.store_cut_until = world.now() + span;
        }
    }

    /// Lets what has begun run out. Of several replicas, one may be left without the bus for good.
    async fn stop_faults(&mut self) {
        let (cluster, world) = (self.cluster.clone(), self.cluster.world.clone());
        while let Some(ended) = self.tasks.join_next().await {
            ended.unwrap();
        }
        cluster.alive().iter().for_each(|process| process.link.faults.lock().fuse = None);
        let last_fault = world.model.lock().history.faults.iter().map(|fault| fault.end).max();
        let last_trouble = world.service.lock().troubles.iter().map(|one| one.until).filter(|until| *until < DAY).max();
        sleep(last_fault.max(last_trouble).unwrap_or_default().saturating_sub(world.now())).await;
        let is_whole = || {
            let alive = cluster.alive();
            alive.len() == cluster.processes.lock().len() && alive.iter().all(|process| !process.stop.is_cancelled())
        };
        while !(is_whole() && cluster.has_applied()) {
            sleep(Duration::from_millis(200)).await;
        }
        world.note(format_args!("! faults have stopped"));
        if let [first, _, ..] = &cluster.alive()[..]
            && self.actions.contains(&Cut)
            && chance(50)
        {
            self.cut(&first.link, Server::Bus, DAY);
            cluster.processes.lock()[first.link.replica] = None;
            self.act(Burst);
            self.tasks.join_next().await;
        }
    }

    fn bound(&self) -> Duration {
        let (config, model) = (self.cluster.files.lock(), self.cluster.world.model.lock());
        let calls = (model.events() * config.calls() * config.lines.len()) as u32;
        // Where few may wait at a time, each few wait for their own debounce or digest.
        let each =
            config.spacing.unwrap_or_default() + Duration::from_millis(if model.history.is_roomy { 200 } else { 2500 });
        BOUND + calls * each + if model.history.faults.is_empty() { Duration::ZERO } else { LOOK_AT_STORE }
    }

    /// Keys that never heal hold up no others.
    async fn check_healthy_keys(&self) {
        let world = &self.cluster.world;
        if self.bad_keys.is_none()
            || world.service.lock().has_asked_long
            || !world.model.lock().history.keeps_subjects_apart()
        {
            return;
        }
        // A key that has failed for a while is like those that never heal, until its probe says otherwise.
        let probes = if world.service.lock().troubles.len() > 1 { ROUND_OF_PROBES } else { Duration::ZERO };
        let deadline = world.now() + self.bound() + probes;
        while let Some(n) = self.unfinished(|subject| !subject.starts_with(BAD)) {
            if world.now() > deadline {
                return world.model.lock().fail(format!("e{n} starves behind keys that fail"));
            }
            sleep(SECOND).await;
        }
    }

    /// An event that is on the bus or waits in the store.
    fn unfinished(&self, is_meant: impl Fn(&str) -> bool) -> Option<usize> {
        let world = &self.cluster.world;
        let (broker, disk, model) = (world.broker.lock(), world.disk.lock(), world.model.lock());
        // A late write can leave a spare copy with a pipeline that has been forgotten.
        let is_forgotten =
            |key: &str| !disk.keys("pipeline/").iter().any(|known| known.split('/').nth(1) == key.split('/').nth(1));
        let stored = ["wait/", "inbox/"].into_iter().flat_map(|kind| disk.keys(kind));
        let stored =
            stored.filter_map(|key| model.named_in(&key).filter(|n| !(model.is_touched(*n) && is_forgotten(&key))));
        let on_bus = broker.events().filter_map(|event| Fact::number_of(event.attributes()));
        stored.chain(on_bus).find(|n| is_meant(&model.fact(*n).subject))
    }

    async fn heal_sink(&self) {
        let (cluster, world) = (&self.cluster, &self.cluster.world);
        world.service.lock().troubles.clear();
        world.note(format_args!("! the sink has healed"));
        if world.service.lock().has_asked_long && cluster.processes.lock().iter().all(Option::is_some) && chance(50) {
            cluster.edit("edits", |config| config.url += 1).await;
            world.service.lock().has_asked_long = false;
        }
    }

    /// Waits for everything to end, with no more help than the rules call for, and has the model judge it.
    async fn check_all(&self) {
        let (cluster, world) = (&self.cluster, &self.cluster.world);
        let (deadline, mut next_word) = (world.now() + self.bound(), world.now());
        let mut replays = if chance(50) { cluster.files.lock().lines.len() } else { 0 };
        loop {
            // Dead letters stay, so only an operator can make room where they take it.
            let dead = world.disk.lock().bytes_under("dead/");
            world.disk.lock().capacity.take_if(|capacity| dead > *capacity);
            if world.service.lock().has_asked_long && world.now() >= next_word {
                cluster.retry_now().await;
                next_word = world.now() + 5 * SECOND;
            }
            let is_moved = cluster.move_after_renames().await;
            match self.unfinished(|_| true) {
                Some(n) if world.now() > deadline => return world.model.lock().fail(format!("e{n} never ends")),
                None if is_moved && replays == 0 => break,
                None if is_moved => {
                    replays -= 1;
                    cluster.replay(replays, false).await;
                }
                _ => sleep(Duration::from_millis(500)).await,
            }
        }
        // The last records are deleted a moment after their events end.
        sleep(Duration::from_millis(500)).await;
        match cluster.ask(|engine| async move { engine.dead_letters(&Selection::default(), 0, usize::MAX).await }).await
        {
            Some((dead, _)) => {
                let left_over = world.disk.lock().keys("progress/");
                world.model.lock().close_books(&dead, &left_over, world.now());
            }
            None => world.model.lock().fail("the dead letters cannot be listed".into()),
        }
    }
}
