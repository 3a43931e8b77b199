mod damage;
mod room;

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;

use hookspan_core::Expect;
use tempfile::TempDir;

use crate::{Place, conforms, delete, pattern, put, set, until};

fn place() -> (TempDir, Place, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let (place, data) = (Place::at("sqlite", folder.path()), folder.path().join("data"));
    (folder, place, data)
}

#[tokio::test]
async fn sqlite_conforms() {
    let (_folder, place, _) = place();
    conforms(place).await;
}

#[tokio::test]
async fn only_the_owner_can_read_the_folder_and_its_files() {
    let (_folder, place, data) = place();
    let state = place.open().await;
    set(&*state.store, "token/a", "secret").await;
    for path in data.read_dir().unwrap().map(|file| file.unwrap().path()).chain([data.clone()]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}

#[tokio::test]
async fn a_folder_in_use_is_refused_until_it_is_closed() {
    let (_folder, place, _) = place();
    let first = place.open().await;
    assert!(place.refusal().await.contains("in use by another hookspan process"));
    first.close().await;
    place.try_open().await.unwrap();
}

#[tokio::test]
async fn after_a_clean_stop_one_file_holds_everything_and_opening_it_writes_nothing() {
    let (_folder, place, data) = place();
    let log = data.join("state.db-wal");
    place.open().await.close().await;
    assert!(!log.exists());
    let state = place.open().await;
    assert_eq!((state.store.count("a/").await.unwrap(), log.metadata().unwrap().len()), (0, 0));
}

#[tokio::test]
async fn a_replaced_value_does_not_linger_in_the_file() {
    let (_folder, place, data) = place();
    let state = place.open().await;
    for (key, copies) in [("token/short", 5), ("token/long", 2000)] {
        set(&*state.store, key, "in the clear ".repeat(copies)).await;
        set(&*state.store, &format!("{key}/neighbour"), pattern(100)).await;
        set(&*state.store, key, "sealed").await;
    }
    state.close().await;
    assert!(!String::from_utf8_lossy(&std::fs::read(data.join("state.db")).unwrap()).contains("in the clear"));
}

#[tokio::test]
async fn a_newer_or_damaged_file_is_refused() {
    let (_folder, place, data) = place();
    place.open().await.close().await;
    rusqlite::Connection::open(data.join("state.db")).unwrap().pragma_update(None, "user_version", 2).unwrap();
    assert!(place.refusal().await.contains("state.db has format version 2"));
    std::fs::write(data.join("state.db"), pattern(8192)).unwrap();
    assert!(place.refusal().await.contains("state.db is damaged"));
}

#[tokio::test]
async fn disk_space_comes_back_after_deletes_and_expiry() {
    let (_folder, place, data) = place();
    let store = place.open().await.store;
    let size = || data.join("state.db").metadata().unwrap().len();
    store.write((0..500).map(|n| put(format!("a/{n}"), pattern(8000))).collect()).await.unwrap();
    assert!(size() > 4_000_000);
    store.put("b", pattern(1 << 20), Expect::Any, Some(Duration::from_millis(1))).await.unwrap();
    store.write((0..500).map(|n| delete(format!("a/{n}"))).collect()).await.unwrap();
    until("small", async || size() < 100_000).await;
}
