//! Pages of `state.db` that cannot be read.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use hookspan_core::{Expect, Store};

use super::place;
use crate::{delete, put, set, value};

const PAGE: usize = 4096;
const RECORDS: usize = 60;

/// Long, so that the index of keys has an interior page too.
fn key(n: usize) -> String {
    format!("wait/p/{n:0150}")
}

fn mark(n: usize) -> String {
    format!("<record {n}>")
}

fn content(n: usize) -> Bytes {
    mark(n).repeat(if n == 7 { 1200 } else { 15 }).into()
}

async fn fill(store: &dyn Store) {
    store.write((0..RECORDS).map(|n| put(key(n), content(n))).collect()).await.unwrap();
    store.put(&key(3), content(3), Expect::Any, Some(Duration::from_secs(3600))).await.unwrap();
}

fn overwrite(file: &Path, page: usize, bytes: &[u8]) {
    std::fs::File::options().write(true).open(file).unwrap().write_all_at(bytes, (page * PAGE) as u64).unwrap();
}

#[tokio::test]
async fn a_damaged_page_costs_only_the_values_on_it_and_their_keys_stay_listed() {
    let (_folder, place, data) = place();
    let state = place.open().await;
    fill(&*state.store).await;
    let last_revision = set(&*state.store, &key(0), content(0)).await;
    state.close().await;
    let file = data.join("state.db");
    let sound = std::fs::read(&file).unwrap();

    let mut random = fastrand::Rng::with_seed(1);
    for (page, held) in sound.chunks(PAGE).enumerate() {
        let noise: Vec<u8> = (0..PAGE).map(|_| random.u8(..)).collect();
        for (damage, is_running) in [(vec![0; PAGE], page % 2 == 0), (noise, page % 2 == 1)] {
            std::fs::write(&file, &sound).unwrap();
            let running = if is_running { Some(place.open().await) } else { None };
            overwrite(&file, page, &damage);
            let state = match running {
                Some(state) => state,
                None => place.open().await,
            };
            let store = &*state.store;

            for n in 0..RECORDS {
                let found = value(store, &key(n)).await.unwrap_or_else(|| panic!("page {page}: {n} is gone"));
                let was_on_page = String::from_utf8_lossy(held).contains(&mark(n));
                assert!(found == content(n) || was_on_page, "page {page}: record {n} is changed");
            }
            assert_eq!(store.keys("").await.unwrap(), Vec::from_iter((0..RECORDS).map(key)), "page {page}");
            assert!(store.get(&key(3)).await.unwrap().unwrap().expires.is_some(), "page {page}");
            assert!(set(store, "new", content(7)).await > last_revision, "page {page}");
            store.write((0..RECORDS).map(|n| delete(key(n))).collect()).await.unwrap();
            assert_eq!(store.keys("").await.unwrap(), ["new"], "page {page}");
            state.close().await;
        }
    }
}

#[tokio::test]
async fn what_a_crash_left_in_the_log_outlasts_a_damaged_first_page_and_the_file_is_kept() {
    let (_folder, place, data) = place();
    let state = place.open().await;
    fill(&*state.store).await;
    state.close().await;
    let state = place.open().await;
    state.store.delete(&key(1), Expect::Any).await.unwrap();
    set(&*state.store, "late", "kept").await;

    let crashed = data.with_file_name("crashed");
    std::fs::create_dir(&crashed).unwrap();
    for name in ["state.db-wal", "state.db"] {
        std::fs::copy(data.join(name), crashed.join(name)).unwrap();
    }
    overwrite(&crashed.join("state.db"), 0, &[0; PAGE]);
    let store = place.with(|options| options.data_dir.clone_from(&crashed)).open().await.store;
    assert_eq!(value(&*store, "late").await.unwrap(), "kept");
    assert_eq!(value(&*store, &key(1)).await, None);
    assert_eq!(value(&*store, &key(7)).await, Some(content(7)));
    assert!(std::fs::read(crashed.join("state.db.damaged-1")).unwrap().starts_with(&[0; PAGE]));
}
