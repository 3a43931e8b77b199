//! The rules that hold on every bus.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::join_all;
use hookspan_core::bus::WINDOW;
use hookspan_core::{BusError, Published};
use parking_lot::Mutex;

use super::rig::*;

pub async fn events_arrive_whole_and_in_order(rig: Rig) {
    let bus = rig.open_with_p().await;
    assert!(bus.is_up());
    let subscription = subscribe(&*bus, "p", false).await;
    let events: Vec<_> = (0..50).map(|n| event("a", &format!("é {n}\r\n"), n, 10)).collect();
    for event in &events {
        // A wait that is given up on takes nothing with it.
        assert!(subscription.next(1).now_or_never().is_none());
        assert_eq!(bus.publish(event.clone()).await.unwrap(), Published::Stored);
        assert_eq!(take(&*subscription, 1).await[0].event.envelope(), event.envelope());
    }
    publish(&*bus, "a", 50..100).await;
    assert_eq!(consume(&*subscription, 50).await, Vec::from_iter(50..100));
}

pub async fn a_consumer_gets_only_its_sources_from_now_on(rig: Rig) {
    let bus = rig.open_with_p().await;
    assert_eq!(bus.publish(event("b", "", 0, 0)).await.unwrap(), Published::Unrouted);
    publish(&*bus, "a", 1..2).await;
    declare(&*bus, "q", &["a", "b", "a"]).await;
    publish(&*bus, "b", 2..3).await;
    publish(&*bus, "a", 3..5).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 3).await, [1, 3, 4]);
    assert_eq!(consume(&*subscribe(&*bus, "q", false).await, 3).await, [2, 3, 4]);
    backlogs_become(&*bus, &[("p", 0), ("q", 0)]).await;
}

pub async fn a_change_of_sources_keeps_what_was_collected(rig: Rig) {
    let bus = rig.open_with_p().await;
    declare(&*bus, "other", &["a", "b"]).await;
    publish(&*bus, "a", 0..1).await;
    publish(&*bus, "b", 1..2).await;
    declare(&*bus, "p", &["b"]).await;
    publish(&*bus, "a", 2..3).await;
    publish(&*bus, "b", 3..4).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 2).await, [0, 3]);
}

pub async fn a_new_subscription_begins_with_what_was_left_unacked(rig: Rig) {
    let bus = rig.open_with_p().await;
    let total = WINDOW as u64 + 256;
    for first in (0..total).step_by(64) {
        for published in join_all((first..first + 64).map(|n| bus.publish(event("a", "", n, 0)))).await {
            published.unwrap();
        }
    }
    let first = subscribe(&*bus, "p", false).await;
    let taken = take(&*first, WINDOW).await;
    let (left, done): (Vec<_>, Vec<_>) = taken.iter().partition(|delivery| numbers([*delivery])[0] % 3 == 1);
    ack(&*first, done.iter().rev().copied());
    first.flush().await.unwrap();
    drop(first);

    // Those that end having taken little or nothing change nothing.
    for count in [2, 0, 1, 0] {
        let brief = subscribe(&*bus, "p", false).await;
        assert_eq!(numbers(&take(&*brief, count).await), numbers(left[..count].iter().copied()));
    }

    let last = subscribe(&*bus, "p", false).await;
    let again = take(&*last, left.len()).await;
    assert_eq!(numbers(&again), numbers(left));
    assert!(again.iter().all(|delivery| delivery.redelivered));
    ack(&*last, &again);
    let mut all = numbers(&taken);
    all.extend(consume(&*last, 256).await);
    all.sort_unstable();
    assert_eq!(all, Vec::from_iter(0..total));
}

pub async fn a_restart_keeps_the_backlog_and_repeats_nothing_acked(rig: Rig) {
    let bus = rig.open_with_p().await;
    publish(&*bus, "a", 0..200).await;
    let subscription = subscribe(&*bus, "p", false).await;
    ack(&*subscription, take(&*subscription, 200).await.iter().skip(1).step_by(2));
    drop(subscription);
    bus.close().await;
    drop(bus);

    let bus = rig.open().await;
    publish(&*bus, "a", 200..201).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 101).await, Vec::from_iter((0..=200).step_by(2)));
}

pub async fn a_repeated_id_is_delivered_once(rig: Rig) {
    let bus = rig.open().await;
    declare(&*bus, "p", &["a", "b"]).await;
    declare(&*bus, "q", &["a"]).await;
    for (n, source, id) in [(0, "a", "x"), (1, "a", "x"), (2, "b", "x"), (3, "a", "y")] {
        let published = bus.publish(event(source, id, n, 0)).await.unwrap();
        let is_told = n == 1 && rig.kind != Kind::RabbitMq;
        assert_eq!(published, if is_told { Published::Duplicate } else { Published::Stored });
    }
    assert_eq!(consume(&*subscribe(&*bus, "q", false).await, 2).await, [0, 3]);
    assert_eq!(numbers(&take(&*subscribe(&*bus, "p", false).await, 3).await), [0, 2, 3]);

    // A redelivery is no repeat, and an id stays seen after its event is acked.
    let subscription = subscribe(&*bus, "p", false).await;
    assert_eq!(consume(&*subscription, 3).await, [0, 2, 3]);
    bus.publish(event("a", "y", 4, 0)).await.unwrap();
    publish(&*bus, "b", 5..6).await;
    assert_eq!(consume(&*subscription, 1).await, [5]);
}

pub async fn the_backlog_counts_a_consumers_own_unacked_events(rig: Rig) {
    let bus = rig.open_with_p().await;
    declare(&*bus, "q", &["b"]).await;
    publish(&*bus, "a", 0..5).await;
    publish(&*bus, "b", 5..7).await;
    backlogs_become(&*bus, &[("p", 5), ("q", 2)]).await;
    let subscription = subscribe(&*bus, "p", false).await;
    let taken = take(&*subscription, 4).await;
    ack(&*subscription, &taken[1..3]);
    subscription.flush().await.unwrap();
    backlogs_become(&*bus, &[("p", 3), ("q", 2)]).await;
}

pub async fn a_forgotten_consumer_collects_until_it_is_removed(rig: Rig) {
    let bus = rig.open_with_p().await;
    bus.forget("p");
    publish(&*bus, "a", 0..3).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 1).await, [0]);
    backlogs_become(&*bus, &[("p", 2)]).await;

    bus.remove("p").await.unwrap();
    bus.remove("p").await.unwrap();
    assert_eq!(bus.publish(event("a", "", 3, 0)).await.unwrap(), Published::Unrouted);
    backlogs_become(&*bus, &[]).await;

    declare(&*bus, "p", &["a"]).await;
    publish(&*bus, "a", 4..5).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 1).await, [4]);
}

pub async fn a_full_bus_refuses_loses_nothing_and_recovers(mut rig: Rig) {
    rig.options.max_bytes = 1 << 20;
    let bus = rig.open_with_p().await;
    let numbered = |n: u64| event("a", &n.to_string(), n, 50_000);
    let mut stored = 0;
    let refusal = loop {
        match bus.publish(numbered(stored)).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
        assert!(stored < 100, "the bus never fills");
    };
    assert!(matches!(&refusal, BusError::Unavailable(why) if why.contains("full")), "{refusal}");

    let subscription = subscribe(&*bus, "p", false).await;
    assert_eq!(consume(&*subscription, stored as usize).await, Vec::from_iter(0..stored));
    // The id that was refused does not count as seen.
    assert_eq!(patiently(async || bus.publish(numbered(stored)).await).await, Published::Stored);
    assert_eq!(consume(&*subscription, 1).await, [stored]);
}

pub async fn large_events_flow(rig: Rig) {
    let bus = rig.open_with_p().await;
    for n in 0..14 {
        bus.publish(event("a", "", n, 900_000)).await.unwrap();
    }
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 14).await, Vec::from_iter(0..14));
}

pub async fn a_consumer_may_change_between_ordered_and_shared(rig: Rig) {
    let bus = rig.open_with_p().await;
    publish(&*bus, "a", 0..8).await;
    let mut done = BTreeSet::new();
    for (round, shared) in [false, true, true, false].into_iter().enumerate() {
        let subscription = subscribe(&*bus, "p", shared).await;
        let taken = take(&*subscription, 8 - 2 * round).await;
        assert!(round == 0 || taken.iter().all(|delivery| delivery.redelivered));
        ack(&*subscription, &taken[..2]);
        subscription.flush().await.unwrap();
        done.extend(numbers(&taken[..2]));
    }
    assert_eq!(done, BTreeSet::from_iter(0..8));
    backlogs_become(&*bus, &[("p", 0)]).await;
}

pub async fn what_a_screen_ends_is_done_and_the_rest_is_kept(rig: Rig) {
    let (bus, ended) = (rig.open_with_p().await, Arc::new(Mutex::new(Vec::new())));
    let (subscription, seen) = (subscribe(&*bus, "p", false).await, ended.clone());
    subscription.screen(Some(Box::new(move |events| {
        let numbers = events.iter().map(|event| event.data().at("n").label().parse::<u64>().unwrap());
        let unwanted: Vec<_> = numbers.take_while(|n| n % 7 != 3).collect();
        seen.lock().extend(&unwanted);
        unwanted.len()
    })));
    // Enough to be pruned on the way, in commits of several. Some are taken at once, and the last stay unacked.
    let mut taken = Vec::new();
    for batch in 0..200 {
        let events = (5 * batch..5 * batch + 5).map(|n| bus.publish(event("a", "", n, 0)));
        assert!(join_all(events).await.iter().all(Result::is_ok));
        if batch % 3 != 0 {
            let count = 5 * batch as usize + 5 - ended.lock().len() - taken.len();
            taken.extend(take(&*subscription, count).await);
            ack(&*subscription, taken.iter().take(100));
        }
    }
    let ended = ended.lock().clone();
    assert_eq!(ended.is_empty(), rig.kind != Kind::Embedded);
    assert_eq!(ended.len() + taken.len(), 1000);
    assert_eq!(BTreeSet::from_iter(ended.into_iter().chain(numbers(&taken))).len(), 1000);
    subscription.flush().await.unwrap();
    drop(subscription);
    bus.close().await;

    let (bus, left) = (rig.open_with_p().await, numbers(&taken[100..]));
    backlogs_become(&*bus, &[("p", left.len() as u64)]).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, left.len()).await, left);
    backlogs_become(&*bus, &[("p", 0)]).await;
}
