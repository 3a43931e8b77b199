//! The protocol under faults, on paused time. The conformance suite runs it on real servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_core::{Entry, Expect, Lease, Leases, Revision, Store, StoreError, Write};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::SharedLeases;
use crate::memory::MemoryStore;

const SECOND: Duration = Duration::from_secs(1);

/// One replica's way to the store: slow, and able to stall or to lose replies.
struct Link {
    store: Arc<MemoryStore>,
    random: Mutex<fastrand::Rng>,
    stalled_until: Mutex<Instant>,
    lost_in_100: AtomicUsize,
    calls: AtomicUsize,
}

impl Link {
    fn stall(&self, span: Duration) {
        *self.stalled_until.lock() = Instant::now() + span;
    }

    async fn travel(&self) {
        let delay = Duration::from_millis(self.random.lock().u64(1..20));
        let until = *self.stalled_until.lock();
        sleep_until(until.max(Instant::now() + delay)).await;
    }

    async fn pass<T>(&self, call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        self.calls.fetch_add(1, Relaxed);
        self.travel().await;
        let result = call.await;
        self.travel().await;
        if self.random.lock().usize(..100) < self.lost_in_100.load(Relaxed) {
            return Err(StoreError::Unavailable("the reply was lost".into()));
        }
        result
    }
}

#[async_trait]
impl Store for Link {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        self.pass(self.store.get(key)).await
    }
    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.pass(self.store.put(key, value, expect, ttl)).await
    }
    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        self.pass(self.store.delete(key, expect)).await
    }
    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        self.pass(self.store.write(writes)).await
    }
    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.pass(self.store.keys(prefix)).await
    }
    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        self.pass(self.store.count(prefix)).await
    }
    fn is_shared(&self) -> bool {
        true
    }
}

async fn join(store: &Arc<MemoryStore>, seed: u64) -> (Arc<Link>, Arc<SharedLeases>) {
    let link = Arc::new(Link {
        store: store.clone(),
        random: Mutex::new(fastrand::Rng::with_seed(seed)),
        stalled_until: Mutex::new(Instant::now()),
        lost_in_100: AtomicUsize::new(0),
        calls: AtomicUsize::new(0),
    });
    (link.clone(), Arc::new(SharedLeases::join(link).await.unwrap()))
}

/// Every lease that was ever granted, with its name and replica.
type Grants = Arc<Mutex<Vec<(String, u64, Arc<dyn Lease>)>>>;

/// Wants `name` for ever, as the engine does, and checks at each grant that nobody else holds it.
async fn keep_owning(leases: Arc<SharedLeases>, replica: u64, name: String, grants: Grants) {
    loop {
        let lease = leases.own(&name).await;
        let rival = grants.lock().iter().any(|(other, _, held)| *other == name && held.is_held());
        assert!(!(rival && lease.is_held()), "{name} has two owners");
        grants.lock().push((name.clone(), replica, lease.clone()));
        tokio::select! {
            () = lease.lost() => {}
            () = lease.should_yield() => {}
        }
        lease.release().await;
    }
}

async fn cluster(seed: u64, names: usize) -> (Vec<Arc<Link>>, Grants, JoinSet<()>) {
    let (store, grants, mut tasks, mut links) = (Arc::default(), Grants::default(), JoinSet::new(), Vec::new());
    for replica in 0..3 {
        let (link, leases) = join(&store, seed * 3 + replica).await;
        links.push(link);
        for n in 0..names {
            tasks.spawn(keep_owning(leases.clone(), replica, format!("pipeline/{n}"), grants.clone()));
        }
    }
    (links, grants, tasks)
}

fn loads(grants: &Grants) -> [usize; 3] {
    let grants = grants.lock();
    let mut loads = [0, 1, 2].map(|replica| grants.iter().filter(|(_, by, l)| *by == replica && l.is_held()).count());
    loads.sort();
    loads
}

#[tokio::test(start_paused = true)]
async fn a_silent_owner_stops_before_its_work_moves_and_that_is_within_nine_seconds() {
    let store = Arc::default();
    let ((link, first), (_, second)) = (join(&store, 1).await, join(&store, 2).await);
    let lease = first.own("pipeline/a").await;
    link.stall(60 * SECOND);
    let _taken = timeout(9 * SECOND, second.own("pipeline/a")).await.expect("the work did not move");
    assert!(!lease.is_held());
    timeout(Duration::ZERO, lease.lost()).await.expect("the old owner was not told");

    sleep(70 * SECOND).await;
    assert!(!lease.is_held(), "a lost lease came back");
    assert_eq!((first.replicas(), second.replicas()), (2, 2));
}

#[tokio::test(start_paused = true)]
async fn a_lone_replica_keeps_its_lease_through_a_short_stall_and_takes_it_again_after_a_long_one() {
    let (link, leases) = join(&Arc::default(), 1).await;
    let lease = leases.own("pipeline/a").await;
    link.stall(4 * SECOND);
    assert!(timeout(20 * SECOND, lease.lost()).await.is_err());

    link.stall(10 * SECOND);
    let stall_ends = Instant::now() + 10 * SECOND;
    lease.lost().await;
    drop(lease);
    assert!(leases.own("pipeline/a").await.is_held());
    assert!(stall_ends.elapsed() < SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_lock_fails_while_the_store_is_down() {
    let (link, leases) = join(&Arc::default(), 1).await;
    link.lost_in_100.store(100, Relaxed);
    assert!(matches!(leases.lock("token/a").await, Err(StoreError::Unavailable(_))));
    link.lost_in_100.store(0, Relaxed);
    sleep(SECOND).await;
    assert!(leases.lock("token/a").await.unwrap().is_held());
}

#[tokio::test(start_paused = true)]
async fn two_hundred_leases_settle_evenly_and_then_cost_a_few_calls_a_second() {
    let (links, grants, mut tasks) = cluster(0, 200).await;
    sleep(10 * SECOND).await;
    assert_eq!(loads(&grants), [66, 67, 67]);

    let before = (grants.lock().len(), links[0].calls.load(Relaxed));
    sleep(10 * SECOND).await;
    assert_eq!(grants.lock().len(), before.0, "work moved with no cause");
    assert!(links[0].calls.load(Relaxed) - before.1 < 150);
    assert!(tasks.try_join_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn records_that_vanish_from_the_store_never_give_a_name_two_owners() {
    for seed in 0..10 {
        let (links, grants, mut tasks) = cluster(seed, 1).await;
        // Each seed strikes at another point between two heartbeats.
        sleep(10 * SECOND + Duration::from_millis(100 * seed)).await;
        let (store, before) = (&links[0].store, grants.lock().len());
        for key in store.keys("replica/").await.unwrap() {
            store.delete(&key, Expect::Any).await.unwrap();
        }
        sleep(20 * SECOND).await;
        assert!(tasks.try_join_next().is_none(), "seed {seed}");
        assert!(grants.lock().len() > before, "seed {seed}: the lease outlived its record");
        assert_eq!(loads(&grants), [0, 0, 1], "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn stalls_and_lost_replies_never_give_a_name_two_owners() {
    for seed in 0..10 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (links, grants, mut tasks) = cluster(seed, 6).await;
        for _ in 0..25 {
            let link = &links[random.usize(..3)];
            link.lost_in_100.store(random.usize(..40), Relaxed);
            link.stall(Duration::from_millis(random.u64(..10_000)));
            sleep(Duration::from_millis(random.u64(..6_000))).await;
        }
        links.iter().for_each(|link| link.lost_in_100.store(0, Relaxed));
        sleep(25 * SECOND).await;
        assert!(tasks.try_join_next().is_none(), "seed {seed}");
        assert_eq!(loads(&grants), [2, 2, 2], "seed {seed}");
    }
}
