//! Pages of `bus.db`, and the brokers' records in the state store, that cannot be read.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use hookspan_core::event::UNREADABLE;
use hookspan_core::{Bus, BusError, Event, Expect, Published};

use crate::rig::*;

const PAGE: usize = 4096;

/// The events before this one are delivered before the damage, which leaves free pages.
const FIRST: u64 = 20;
const END: u64 = 80;

fn numbered(n: u64) -> Arc<Event> {
    event(["a", "b"][n as usize % 2], &format!("<event {n}>"), n, if n == 50 { 14_000 } else { 100 })
}

async fn declare_both(bus: &dyn Bus) {
    declare(bus, "p", &["a"]).await;
    declare(bus, "q", &["a", "b"]).await;
}

/// The numbers of the readable events that come before the event `last`.
async fn drain(bus: &dyn Bus, consumer: &str, last: u64) -> Vec<u64> {
    let (subscription, mut found) = (subscribe(bus, consumer, false).await, Vec::new());
    while found.pop_if(|n| *n == last).is_none() {
        let taken = take(&*subscription, 1).await;
        found.extend(numbers(taken.iter().filter(|delivery| delivery.event.attributes().kind != UNREADABLE)));
        ack(&*subscription, &taken);
    }
    found
}

#[tokio::test]
async fn a_damaged_page_costs_only_the_events_on_it() {
    let rig = Rig::new(Kind::Embedded);
    let bus = rig.open().await;
    declare_both(&*bus).await;
    for n in 0..END {
        bus.publish(numbered(n)).await.unwrap();
    }
    consume(&*subscribe(&*bus, "p", false).await, FIRST as usize / 2).await;
    consume(&*subscribe(&*bus, "q", false).await, FIRST as usize).await;
    bus.close().await;
    let file = rig.options.data_dir.join("bus.db");
    let sound = std::fs::read(&file).unwrap();
    assert_ne!(sound[36..40], [0; 4], "it has no free page");

    for (page, held) in sound.chunks(PAGE).enumerate() {
        let held = String::from_utf8_lossy(held);
        let noise: Vec<u8> =
            (0..PAGE / 16).flat_map(|n| hookspan_core::Uid::of(&[&format!("{page} {n}")]).0.to_be_bytes()).collect();
        for (damage, is_running) in [(vec![0; PAGE], false), (noise.clone(), false), (noise, true)] {
            std::fs::write(&file, &sound).unwrap();
            let running = if is_running { Some(rig.open().await) } else { None };
            let writable = std::fs::File::options().write(true).open(&file).unwrap();
            writable.write_all_at(&damage, (page * PAGE) as u64).unwrap();
            let bus = match running {
                Some(bus) => bus,
                None => rig.open().await,
            };
            declare_both(&*bus).await;

            let publish = async |event: Arc<Event>| patiently(async || bus.publish(event.clone()).await).await;
            assert_eq!(publish(numbered(0)).await, Published::Duplicate, "page {page}");
            assert_eq!(publish(event("a", "new", END, 30_000)).await, Published::Stored, "page {page}");
            for (consumer, step) in [("p", 2), ("q", 1)] {
                let found = drain(&*bus, consumer, END).await;
                let was_on_page =
                    |n: &u64| held.contains(&format!("<event {n}>")) || (*n == 50 && held.contains(&"x".repeat(200)));
                let expected = (FIRST..END).step_by(step).filter(|n| found.contains(n) || !was_on_page(n));
                assert_eq!(found, Vec::from_iter(expected), "page {page}, {consumer}");
            }
            backlogs_become(&*bus, &[("p", 0), ("q", 0)]).await;
            assert!(bus.is_up(), "page {page}");
            bus.close().await;
        }
    }
}

super::on_brokers!(a_damaged_record_stops_nothing_and_a_newer_one_is_refused);

async fn a_damaged_record_stops_nothing_and_a_newer_one_is_refused(rig: Rig) {
    let overwrite = async |key: &str, value: &'static str| {
        rig.store.put(key, value.into(), Expect::Any, None).await.unwrap();
    };
    let bus = rig.open_with_p().await;
    bus.publish(numbered(0)).await.unwrap();
    take(&*subscribe(&*bus, "p", false).await, 1).await;
    declare(&*bus, "q", &["a"]).await;
    bus.close().await;
    for key in rig.store.keys("").await.unwrap().iter().map(String::as_str).chain(["bus/held/other"]) {
        overwrite(key, r#"{"v":1,"rec"#).await;
    }

    let bus = rig.open_with_p().await;
    bus.publish(numbered(2)).await.unwrap();
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 2).await, [0, 2]);
    backlogs_become(&*bus, &[("p", 0)]).await;
    bus.close().await;

    overwrite("bus/consumers", r#"{"v":2,"record":{}}"#).await;
    let refusal = hookspan_bus::open(&rig.options, rig.store.clone()).await.err();
    assert!(matches!(&refusal, Some(BusError::Refused(why)) if why.contains("upgrade")), "{refusal:?}");
    assert!(rig.store.get("bus/consumers").await.unwrap().is_some());
}
