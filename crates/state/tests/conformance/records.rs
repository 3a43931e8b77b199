//! The rules for records.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hookspan_core::StoreError::{Conflict, Refused};
use hookspan_core::{Expect, Millis};

use super::{Place, delete, pattern, put, set, until, value};

pub async fn a_record_is_read_back_and_replaced(place: &Place) {
    let store = &*place.open().await.store;
    assert_eq!(value(store, "a/b").await, None);
    for content in [&b"\0\xff\r\n"[..], b""] {
        let revision = set(store, "a/b", content).await;
        let entry = store.get("a/b").await.unwrap().unwrap();
        assert_eq!((&entry.value[..], entry.revision, entry.expires), (content, revision, None));
    }
    for _ in 0..2 {
        store.delete("a/b", Expect::Any).await.unwrap();
        assert_eq!(value(store, "a/b").await, None);
    }
}

pub async fn a_condition_that_does_not_hold_changes_nothing(place: &Place) {
    let store = &*place.open().await.store;
    let (stale, current, others) = (set(store, "a", "1").await, set(store, "a", "2").await, set(store, "b", "3").await);
    for expect in [Expect::Absent, Expect::Revision(stale), Expect::Revision(others), Expect::Revision(0)] {
        assert!(matches!(store.put("a", "x".into(), expect, None).await, Err(Conflict)), "{expect:?}");
        assert!(matches!(store.delete("a", expect).await, Err(Conflict)), "{expect:?}");
    }
    assert_eq!((value(store, "a").await.unwrap(), value(store, "b").await.unwrap()), ("2".into(), "3".into()));

    store.delete("a", Expect::Revision(current)).await.unwrap();
    assert!(matches!(store.delete("a", Expect::Revision(current)).await, Err(Conflict)));
    assert!(matches!(store.put("a", "x".into(), Expect::Revision(current), None).await, Err(Conflict)));
    store.delete("a", Expect::Absent).await.unwrap();
    store.put("a", "4".into(), Expect::Absent, None).await.unwrap();
}

pub async fn a_revision_never_returns(place: &Place) {
    let store = &*place.open().await.store;
    let mut revisions = vec![set(store, "a", "same").await, set(store, "a", "same").await];
    store.delete("a", Expect::Any).await.unwrap();
    revisions.push(set(store, "a", "same").await);
    assert!(revisions.is_sorted_by(|a, b| a < b), "{revisions:?}");
}

pub async fn of_many_racing_writers_exactly_one_wins(place: &Place) {
    let store = &*place.open().await.store;
    let mut expect = Expect::Absent;
    for _ in 0..3 {
        let results = join_all((0..20u8).map(|n| store.put("a", vec![n].into(), expect, None))).await;
        assert_eq!(results.iter().filter(|result| matches!(result, Err(Conflict))).count(), 19, "{results:?}");
        let entry = store.get("a").await.unwrap().unwrap();
        assert_eq!(results[usize::from(entry.value[0])].as_ref().ok(), Some(&entry.revision));
        expect = Expect::Revision(entry.revision);
    }
}

pub async fn an_expired_record_is_absent(place: &Place) {
    let store = &*place.open().await.store;
    let brief = async |key| store.put(key, Bytes::new(), Expect::Any, Some(Duration::from_millis(200))).await.unwrap();
    let (hour, start) = (Duration::from_secs(3600), Millis::now());
    store.put("a/long", Bytes::new(), Expect::Absent, Some(hour)).await.unwrap();
    store.put("a/endless", Bytes::new(), Expect::Absent, Some(Duration::MAX)).await.unwrap();
    brief("a/kept").await;
    set(store, "a/kept", "for good").await;
    let revision = brief("a/brief").await;

    until("expired", async || value(store, "a/brief").await.is_none()).await;
    assert!(matches!(store.put("a/brief", Bytes::new(), Expect::Revision(revision), None).await, Err(Conflict)));
    store.put("a/brief", Bytes::new(), Expect::Absent, None).await.unwrap();
    assert_eq!(store.count("a/").await.unwrap(), 4);
    assert!(value(store, "a/kept").await.is_some() && value(store, "a/endless").await.is_some());
    let expires = store.get("a/long").await.unwrap().unwrap().expires.unwrap();
    assert!((start + hour..=Millis::now() + hour + Duration::from_millis(1)).contains(&expires));
}

pub async fn a_batch_is_made_in_order(place: &Place) {
    let store = &*place.open().await.store;
    store.write(Vec::new()).await.unwrap();
    let writes = [put("a", "1"), delete("a"), delete("a"), put("b", "1"), delete("b"), put("b", "2"), put("b", "3")];
    store.write(writes.into()).await.unwrap();
    assert_eq!((value(store, "a").await, value(store, "b").await), (None, Some("3".into())));

    let keys: Vec<_> = (0..300).map(|n| format!("wait/p/{n:04}")).collect();
    assert_eq!(store.count("wait/p/").await.unwrap(), 0);
    store.write(keys.iter().map(|key| put(key, "x")).collect()).await.unwrap();
    assert_eq!(store.count("wait/p/").await.unwrap(), 300);
    store.write(keys[1..].iter().map(delete).collect()).await.unwrap();
    assert_eq!((store.count("wait/p/").await.unwrap(), store.keys("wait/").await.unwrap()), (1, keys[..1].to_vec()));
}

pub async fn a_listing_is_in_byte_order_and_stays_in_its_prefix(place: &Place) {
    let store = &*place.open().await.store;
    let inside = ["a_b/-", "a_b/0", "a_b/0-1", "a_b/0/1", "a_b/00", "a_b/Z", "a_b/_", "a_b/a", "a_b/zzz"];
    let outside = ["A_b/1", "a_b", "a_b-c/1", "a_b0/1", "axb/1", "bell/1"];
    store.write(inside.iter().rev().chain(&outside).map(|&key| put(key, "")).collect()).await.unwrap();
    assert_eq!(store.keys("a_b/").await.unwrap(), inside);
    assert_eq!(store.count("a_b/").await.unwrap(), 9);
    assert_eq!((store.keys("none/").await.unwrap().len(), store.count("none/").await.unwrap()), (0, 0));

    let mut all = store.keys("").await.unwrap();
    assert_eq!(store.count("").await.unwrap(), all.len() as u64);
    all.retain(|key| !key.starts_with("replica/"));
    assert!(all.is_sorted() && all.len() == 15, "{all:?}");
}

pub async fn a_value_may_be_of_any_size(place: &Place) {
    let store = &*place.open().await.store;
    let mut expect = Expect::Absent;
    for size in [512 << 10, (512 << 10) + 1, 6 << 20, 3] {
        expect = Expect::Revision(store.put("a/large", pattern(size), expect, None).await.unwrap());
        assert!(value(store, "a/large").await == Some(pattern(size)), "{size} bytes");
    }
    store.write(vec![put("a/large", pattern(1 << 20))]).await.unwrap();
    assert!(value(store, "a/large").await == Some(pattern(1 << 20)));
    assert_eq!(store.keys("a/").await.unwrap(), ["a/large"]);
}

pub async fn a_bad_key_is_refused(place: &Place) {
    let store = &*place.open().await.store;
    for key in ["", "a//b", "a/", "a.b", "a/*", "a b", "é", &"a".repeat(2000)] {
        assert!(matches!(store.get(key).await, Err(Refused(_))), "{key}");
        assert!(matches!(store.write(vec![put(key, "")]).await, Err(Refused(_))), "{key}");
    }
    assert!(matches!(store.keys("a").await, Err(Refused(_))));
}

pub async fn records_outlast_the_process(place: &Place) {
    let first = place.open().await;
    let revision = set(&*first.store, "a", "kept").await;
    first.close().await;
    let entry = place.open().await.store.get("a").await.unwrap().unwrap();
    assert_eq!((entry.value, entry.revision), ("kept".into(), revision));
}

pub async fn namespaces_are_apart(place: &Place) {
    let (ours, theirs) = (place.open().await, place.fresh().open().await);
    set(&*ours.store, "a/b", "ours").await;
    assert_eq!((value(&*theirs.store, "a/b").await, theirs.store.count("a/").await.unwrap()), (None, 0));
}
