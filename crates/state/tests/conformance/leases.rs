//! The rules for leases. Takeover from a silent owner is tested on paused time, inside the crate.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use futures_util::future::{join_all, select_all};
use tokio::time::timeout;

use super::{PATIENCE, Place, set, until};

async fn soon<T>(work: impl Future<Output = T>) -> T {
    timeout(PATIENCE, work).await.expect("a lease never came")
}

pub async fn a_lease_excludes_others_in_the_process_until_it_is_released_or_dropped(place: &Place) {
    let leases = place.open().await.leases;
    let first = soon(leases.own("work/a")).await;
    let mut second = pin!(leases.own("work/a"));
    assert!((&mut second).now_or_never().is_none());
    assert!(first.is_held() && soon(leases.own("work/b")).await.is_held());

    first.release().await;
    assert!(!first.is_held() && first.lost().now_or_never().is_some());
    drop(soon(second).await);
    assert!(soon(leases.lock("work/a")).await.unwrap().is_held());
    assert_eq!(leases.replicas(), 1);
}

pub async fn a_caller_that_gives_up_leaves_nothing_behind(place: &Place) {
    let leases = place.open().await.leases;
    drop(leases.own("work/a").now_or_never());
    assert!(!leases.is_wanted("work/a").await.unwrap());
    let _lease = soon(leases.own("work/a")).await;
    assert!(leases.is_wanted("work/a").await.unwrap());
}

pub async fn released_work_goes_to_the_replica_that_waits(place: &Place) {
    let (first, second) = tokio::join!(place.open(), place.open());
    let lease = soon(first.leases.own("work/a")).await;
    assert!(second.leases.is_wanted("work/a").await.unwrap());
    let mut waiting = pin!(second.leases.own("work/a"));
    assert!((&mut waiting).now_or_never().is_none());
    until("two replicas", async || first.leases.replicas() == 2 && second.leases.replicas() == 2).await;

    lease.release().await;
    let lease = soon(waiting).await;
    second.close().await;
    assert!(!lease.is_held());
    assert!(!first.leases.is_wanted("work/a").await.unwrap());
}

pub async fn a_newcomer_is_given_its_share(place: &Place) {
    let (first, second) = (place.open().await, place.open().await);
    let names = ["work/a", "work/b"];
    let held = soon(join_all(names.map(|name| first.leases.own(name)))).await;
    let yielding = async {
        let ((), index, _) = select_all(held.iter().map(|lease| lease.should_yield())).await;
        held[index].release().await;
        index
    };
    let taking = select_all(names.map(|name| second.leases.own(name)));
    let (yielded, (_, taken, _)) = soon(async { tokio::join!(yielding, taking) }).await;
    assert_eq!(yielded, taken);
    assert!(held[1 - yielded].is_held() && held[1 - yielded].should_yield().now_or_never().is_none());
}

pub async fn a_lock_has_one_holder_among_replicas(place: &Place) {
    let replicas = join_all([(); 3].map(|()| place.open())).await;
    let inside = AtomicBool::new(false);
    let turns = replicas.iter().cycle().take(12).map(async |replica| {
        let lock = replica.leases.lock("token/a").await.unwrap();
        assert!(!inside.swap(true, Ordering::SeqCst), "two holders");
        set(&*replica.store, "token/a", "refreshed").await;
        inside.store(false, Ordering::SeqCst);
        lock.release().await;
    });
    soon(join_all(turns)).await;
}
