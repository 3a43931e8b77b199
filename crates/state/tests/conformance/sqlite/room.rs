//! The store and the embedded bus on a disk that fills.

use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use hookspan_core::store::ESSENTIAL;
use hookspan_core::{Attributes, Bus, ConsumerSpec, Event, Expect, Store, StoreError};

use crate::{Place, delete, pattern, put, set, until};

const DISK: &str = "HOOKSPAN_TEST_DISK";

/// Runs the calling test again in a process that has a 64 MiB disk, and gives the disk only to that one.
fn small_disk() -> Option<PathBuf> {
    if let Some(disk) = std::env::var_os(DISK) {
        return Some(disk.into());
    }
    let folder = tempfile::tempdir().unwrap();
    let output = Command::new("unshare")
        .args(["-rm", "sh", "-c", &format!(r#"mount -t tmpfs -o size=64m tmpfs "${DISK}" && exec "$@""#), "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--exact", std::thread::current().name().unwrap()])
        .env(DISK, folder.path())
        .output()
        .expect("install util-linux");
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(said.contains(" 1 passed"), "{said}");
    None
}

/// Takes every byte that is free, as another program's log would.
fn exhaust(disk: &Path) {
    let mut file = std::fs::File::options().create(true).append(true).open(disk.join("other")).unwrap();
    while file.write_all(&[1; 4096]).is_ok() {}
}

fn open_bus(disk: &Path) -> Arc<dyn Bus> {
    hookspan_bus::embedded::open(&disk.join("data"), u64::MAX).unwrap()
}

async fn declare(bus: &dyn Bus) {
    bus.declare(&ConsumerSpec { name: "p".into(), sources: vec!["a".into()], shared: false }).await.unwrap();
}

fn event(bytes: usize) -> Arc<Event> {
    Arc::new(Event::from_value(Attributes { source: "a".into(), ..Attributes::default() }, "x".repeat(bytes).into()))
}

async fn takes_essentials(store: &dyn Store) {
    for kind in ESSENTIAL {
        set(store, &format!("{kind}/{}", fastrand::u64(..)), pattern(500)).await;
    }
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn room_ends_before_writes_do_and_returns_with_deletes() {
    let Some(disk) = small_disk() else { return };
    let store = &*Place::at("sqlite", &disk).open().await.store;
    let (size, mut count) = (200_000, 0);
    while store.room().await.expect("the room is known") >= size as u64 {
        set(store, &format!("wait/{count}"), pattern(size)).await;
        count += 1;
    }
    let parked = count;
    while store.put(&format!("wait/{count}"), pattern(size), Expect::Any, None).await.is_ok() {
        count += 1;
    }
    assert!(parked * size > 32 << 20 && (count - parked) * size > 8 << 20, "{parked} of {count}");
    assert_eq!(store.room().await, Some(0));
    takes_essentials(store).await;

    store.write((0..count).map(|n| delete(format!("wait/{n}"))).collect()).await.unwrap();
    until("roomy", async || store.room().await > Some(32 << 20)).await;
    let too_large = store.put("large", pattern(60 << 20), Expect::Any, None).await;
    assert!(matches!(&too_large, Err(StoreError::Unavailable(why)) if why.contains("full")), "{too_large:?}");
    assert_eq!(store.room().await, Some(0));
    until("roomy again", async || store.room().await > Some(32 << 20)).await;
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn a_full_bus_leaves_the_store_room_and_hands_it_more_as_it_drains() {
    let Some(disk) = small_disk() else { return };
    let (store, bus) = (&*Place::at("sqlite", &disk).open().await.store, open_bus(&disk));
    declare(&*bus).await;
    let mut accepted = 0;
    while bus.publish(event(200_000)).await.is_ok() {
        accepted += 1;
    }
    assert!(accepted > 100, "{accepted}");

    // Every event becomes a dead letter, which together are more than was left free.
    let subscription = bus.subscribe("p", false).await.unwrap();
    for n in 0..accepted {
        let delivery = subscription.next(1).await.unwrap().remove(0);
        let bury = async || store.put(&format!("dead/{n}"), delivery.event.envelope().clone(), Expect::Any, None).await;
        bury().await.unwrap_or_else(|error| panic!("{n} of {accepted}: {error}"));
        subscription.ack(&[delivery.tag]);
        subscription.flush().await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn while_another_program_takes_every_free_byte_all_that_finishes_works() {
    let Some(disk) = small_disk() else { return };
    let place = Place::at("sqlite", &disk);
    let (state, bus) = (place.open().await, open_bus(&disk));
    declare(&*bus).await;
    for _ in 0..10 {
        futures_util::future::try_join_all((0..1000).map(|_| bus.publish(event(700)))).await.unwrap();
    }
    set(&*state.store, "dead/large", pattern(6 << 20)).await;
    state.store.write((0..8000).map(|n| put(format!("wait/{n}"), pattern(900))).collect()).await.unwrap();
    bus.close().await;
    state.close().await;

    for _ in 0..2 {
        exhaust(&disk);
        let (state, bus) = (place.open().await, open_bus(&disk));
        takes_essentials(&*state.store).await;
        bus.close().await;
        state.close().await;
    }
    exhaust(&disk);
    let (state, bus) = (place.open().await, open_bus(&disk));
    let store = &*state.store;
    exhaust(&disk);
    assert!(bus.publish(event(700)).await.is_err() && !bus.is_up());
    assert!(store.put("wait/more", pattern(900), Expect::Any, None).await.is_err());
    assert_eq!(store.room().await, Some(0));

    let (subscription, mut left) = (bus.subscribe("p", false).await.unwrap(), 10_000);
    while left > 0 {
        let tags: Vec<_> = subscription.next(500).await.unwrap().iter().map(|delivery| delivery.tag).collect();
        exhaust(&disk);
        subscription.ack(&tags);
        tokio::time::timeout(crate::PATIENCE, subscription.flush()).await.expect("acks are not saved").unwrap();
        left -= tags.len();
        takes_essentials(store).await;
    }
    exhaust(&disk);
    store.write((0..8000).map(|n| delete(format!("wait/{n}"))).collect()).await.unwrap();
    exhaust(&disk);
    store.delete("dead/large", Expect::Any).await.unwrap();
    let size = |name| disk.join("data").join(name).metadata().unwrap().len();
    until("small", async || size("bus.db") + size("state.db") < 1 << 20).await;

    std::fs::remove_file(disk.join("other")).unwrap();
    until("roomy", async || store.room().await > Some(16 << 20) && bus.is_up()).await;
    bus.publish(event(700)).await.unwrap();
    set(store, "wait/more", pattern(900)).await;
}
