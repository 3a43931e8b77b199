//! The store and the bus on a server, or in an account, that fills.

use std::sync::Arc;

use hookspan_core::store::ESSENTIAL;
use hookspan_core::{Attributes, BusError, ConsumerSpec, Event, Expect, Store};

use super::{CURRENT, Nats, OLD};
use crate::{delete, pattern, set, until, value};

const SERVER: &str = "jetstream { max_file_store: 40MB }";
const ACCOUNT: &str =
    "no_auth_user: u\naccounts { A { jetstream { max_file: 40MB }, users: [{user: u, password: p}] } }";

async fn on_each_limit(rule: impl AsyncFn(Nats)) {
    let each = [(OLD, SERVER), (OLD, ACCOUNT), (CURRENT, SERVER), (CURRENT, ACCOUNT)];
    futures_util::future::join_all(each.map(|(version, config)| rule(Nats::configured(version, 1, config)))).await;
}

async fn takes_essentials(store: &dyn Store) {
    for kind in ESSENTIAL {
        set(store, &format!("{kind}/{}", fastrand::u64(..)), pattern(500)).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_store_that_filled_its_server_takes_essentials_starts_and_recovers() {
    on_each_limit(async |nats| {
        let (state, other) = (nats.place.open().await, nats.place.open().await);
        let (store, mut count) = (&*state.store, 0);
        set(store, "progress/a", "old").await;
        // They go on after a refusal, as many pipelines would.
        for writer in [store, &*other.store].repeat(4) {
            while writer.put(&format!("wait/{count}"), pattern(300_000), Expect::Any, None).await.is_ok() {
                count += 1;
            }
            assert_eq!(writer.room().await, Some(0));
            takes_essentials(writer).await;
        }
        assert!(count > 100, "{count}");
        assert!(store.put("progress/a", pattern(2 << 20), Expect::Any, None).await.is_err());
        assert_eq!(value(store, "progress/a").await.unwrap(), "old");

        let restarted = nats.place.open().await;
        assert_eq!(restarted.store.room().await, Some(0));
        assert!(restarted.leases.lock("a").await.unwrap().is_held());
        store.write((0..count).map(|n| delete(format!("wait/{n}"))).collect()).await.unwrap();
        for store in [store, &*other.store, &*restarted.store] {
            until("roomy", async || store.room().await.is_none_or(|room| room > 20 << 20)).await;
            set(store, "wait/more", pattern(1 << 20)).await;
        }
    })
    .await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_bus_that_filled_its_server_leaves_the_store_room_and_recovers() {
    on_each_limit(async |nats| {
        let store = nats.place.open().await.store;
        let (url, namespace, data_dir, access) = (nats.url.clone(), "test".into(), "".into(), Default::default());
        let options = hookspan_bus::Options { url, namespace, data_dir, max_bytes: 10 << 30, replicas: 1, access };
        let bus = hookspan_bus::open(&options, store.clone()).await.unwrap();
        bus.declare(&ConsumerSpec { name: "p".into(), sources: vec!["a".into()], shared: false }).await.unwrap();
        let attributes = Attributes { source: "a".into(), ..Attributes::default() };
        let large = Arc::new(Event::from_value(attributes, "x".repeat(300_000).into()));

        let accepted = std::cell::Cell::new(0);
        until("full", async || {
            let refusal = loop {
                match bus.publish(large.clone()).await {
                    Ok(_) => accepted.set(accepted.get() + 1),
                    Err(refusal) => break refusal,
                }
            };
            assert!(matches!(&refusal, BusError::Unavailable(why) if why.contains("full")), "{refusal}");
            takes_essentials(&*store).await;
            accepted.get() > 80 && store.room().await.is_some_and(|room| room < 300_000)
        })
        .await;
        for n in 0..10 {
            assert!(bus.publish(large.clone()).await.is_err());
            set(&*store, &format!("dead/{n}"), pattern(100_000)).await;
        }
        assert!(bus.is_up(), "its owner can still deliver");

        let subscription = bus.subscribe("p", false).await.unwrap();
        for _ in 0..accepted.get() {
            subscription.ack(&[subscription.next(1).await.unwrap()[0].tag]);
        }
        subscription.flush().await.unwrap();
        until("taking events", async || bus.publish(large.clone()).await.is_ok()).await;
    })
    .await;
}
