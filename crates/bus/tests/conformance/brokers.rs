//! The rules that hold where the bus is a server, which replicas share and others can tamper with.

use std::time::Duration;

use futures_util::future::join_all;
use hookspan_core::{BusError, Published};
use lapin::{Channel, Connection};

use crate::rig::*;
use crate::servers::{MESSAGE_LIMIT, Proxy};

async fn amqp(rig: &Rig) -> Channel {
    Connection::connect(&rig.options.url, Default::default()).await.unwrap().create_channel().await.unwrap()
}

async fn nats_request(rig: &Rig, subject: String, body: &'static str) -> serde_json::Value {
    let client = async_nats::connect(&rig.options.url).await.unwrap();
    let reply: serde_json::Value =
        serde_json::from_slice(&client.request(subject, body.into()).await.unwrap().payload).unwrap();
    assert!(reply.get("error").is_none(), "{reply}");
    reply
}

pub async fn an_event_over_the_limit_is_refused_and_harms_no_other(rig: Rig) {
    let bus = rig.open_with_p().await;
    let subscription = subscribe(&*bus, "p", false).await;
    let padding = |n| if n == 2 { 2 * MESSAGE_LIMIT } else { 0 };
    let mut results = join_all((0..5).map(|n| bus.publish(event("a", "", n, padding(n))))).await;
    let Err(BusError::TooLarge { limit, .. }) = results.remove(2) else { panic!("it was not refused") };
    assert!(results.iter().all(Result::is_ok), "{results:?}");

    // The limit that it names is one that works.
    let envelope = event("a", "id", 5, 0).envelope().len();
    bus.publish(event("a", "id", 5, limit - envelope)).await.unwrap();
    let mut found = consume(&*subscription, 5).await;
    found.sort_unstable();
    assert_eq!(found, [0, 1, 3, 4, 5]);
}

pub async fn each_replica_routes_by_its_own_sources_and_to_the_others_consumers(rig: Rig) {
    let (old, new) = (rig.open_with_p().await, rig.open().await);
    declare(&*new, "p", &["b"]).await;
    declare(&*new, "added", &["a"]).await;
    publish(&*old, "a", 0..1).await;
    publish(&*new, "b", 1..2).await;
    publish(&*new, "a", 2..3).await;
    publish(&*old, "a", 3..4).await;

    let subscription = subscribe(&*new, "p", false).await;
    assert_eq!(numbers(&take(&*subscription, 3).await), [0, 1, 3]);
    backlogs_become(&*old, &[("added", 3), ("p", 3)]).await;
    assert_eq!(consume(&*subscribe(&*old, "added", false).await, 3).await, [0, 2, 3]);
}

pub async fn shared_subscriptions_split_the_events_and_keep_what_they_hold(rig: Rig) {
    let (one, two) = (rig.open_with_p().await, rig.open().await);
    let first = subscribe(&*one, "p", true).await;
    publish(&*one, "a", 0..10).await;
    // The other five wait in its buffer.
    assert_eq!(numbers(&take(&*first, 5).await), [0, 1, 2, 3, 4]);
    let second = subscribe(&*two, "p", true).await;
    let longer_than_the_ack_wait = Duration::from_secs(13);
    let stolen = tokio::time::timeout(longer_than_the_ack_wait, second.next(10)).await;
    assert!(stolen.is_err(), "{stolen:?}");
    assert_eq!(consume(&*first, 5).await, [5, 6, 7, 8, 9]);

    drop(first);
    let mut given_back = consume(&*second, 5).await;
    given_back.sort_unstable();
    assert_eq!(given_back, [0, 1, 2, 3, 4]);
    backlogs_become(&*one, &[("p", 0)]).await;
}

pub async fn a_mute_owner_is_replaced_and_cannot_ack_when_it_wakes(rig: Rig) {
    let proxy = Proxy::to(rig.port).await;
    let (bus, mute) = (rig.open_with_p().await, rig.open_at(proxy.port).await);
    publish(&*bus, "a", 0..5).await;
    let stale = subscribe(&*mute, "p", false).await;
    let held = take(&*stale, 5).await;
    proxy.stall(true);
    ack(&*stale, &held);
    publish(&*bus, "a", 5..7).await;

    let owner = subscribe(&*bus, "p", false).await;
    assert_eq!(numbers(&take(&*owner, 7).await), Vec::from_iter(0..7));
    proxy.stall(false);
    assert!(stale.flush().await.is_err());
    publish(&*bus, "a", 7..8).await;
    assert_eq!(numbers(&take(&*owner, 1).await), [7]);
    drop(owner);
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 8).await, Vec::from_iter(0..8));
}

pub async fn an_ack_lost_with_the_connection_repeats_nothing(rig: Rig) {
    let proxy = Proxy::to(rig.port).await;
    let bus = rig.open_at(proxy.port).await;
    declare(&*bus, "p", &["a"]).await;
    publish(&*bus, "a", 0..4).await;
    let first = subscribe(&*bus, "p", false).await;
    let held = take(&*first, 4).await;
    proxy.cut();
    ack(&*first, &held[..1]);
    assert!(matches!(failure_of(&*first).await, BusError::Unavailable(_)));
    ack(&*first, &held[2..3]);
    drop(first);
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 2).await, [1, 3]);
    backlogs_become(&*bus, &[("p", 0)]).await;
}

/// On RabbitMQ it is the binding that goes, one of two.
pub async fn a_deleted_consumer_is_declared_again(rig: Rig) {
    let (bus, namespace) = (rig.open_with_p().await, &rig.options.namespace);
    declare(&*bus, "q", &["a"]).await;
    publish(&*bus, "a", 0..1).await;
    let subscription = subscribe(&*bus, "p", false).await;
    take(&*subscription, 1).await;
    if rig.kind == Kind::RabbitMq {
        let (queue, exchange) = (format!("{namespace}.pipelines.p"), format!("{namespace}.pipelines"));
        amqp(&rig).await.queue_unbind(queue.into(), exchange.into(), "p".into(), Default::default()).await.unwrap();
    } else {
        let names = nats_request(&rig, format!("$JS.API.CONSUMER.NAMES.{namespace}_events"), "").await;
        let name = names["consumers"][0].as_str().unwrap();
        nats_request(&rig, format!("$JS.API.CONSUMER.DELETE.{namespace}_events.{name}"), "").await;
        failure_of(&*subscription).await;
    }
    for published in join_all((1..30).map(|n| bus.publish(event("a", "", n, 0)))).await {
        assert_eq!(published.unwrap(), Published::Stored);
    }
    drop(subscription);
    for consumer in ["p", "q"] {
        let mut found = consume(&*subscribe(&*bus, consumer, false).await, 30).await;
        found.sort_unstable();
        assert_eq!(found, Vec::from_iter(0..30));
    }
    backlogs_become(&*bus, &[("p", 0), ("q", 0)]).await;
}

pub async fn deleted_storage_is_declared_again(rig: Rig) {
    let (bus, namespace) = (rig.open_with_p().await, &rig.options.namespace);
    let subscription = subscribe(&*bus, "p", false).await;
    publish(&*bus, "a", 0..1).await;
    consume(&*subscription, 1).await;
    if rig.kind == Kind::RabbitMq {
        let channel = amqp(&rig).await;
        channel.queue_delete(format!("{namespace}.pipelines.p").into(), Default::default()).await.unwrap();
        channel.exchange_delete(format!("{namespace}.pipelines").into(), Default::default()).await.unwrap();
    } else {
        nats_request(&rig, format!("$JS.API.STREAM.DELETE.{namespace}_events"), "").await;
    }
    publish(&*bus, "a", 1..3).await;
    failure_of(&*subscription).await;
    drop(subscription);
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 2).await, [1, 2]);
}

pub async fn a_consumer_removed_by_another_replica_stays_removed(rig: Rig) {
    let (one, two) = (rig.open_with_p().await, rig.open().await);
    one.forget("p");
    two.remove("p").await.unwrap();
    assert_eq!(one.publish(event("a", "", 0, 0)).await.unwrap(), Published::Unrouted);
    backlogs_become(&*one, &[]).await;
}

pub async fn a_second_replica_needs_shared_state(mut rig: Rig) {
    rig.store = hookspan_state::memory().store;
    let first = rig.open_with_p().await;
    let second = hookspan_bus::open(&rig.options, hookspan_state::memory().store).await.err();
    assert!(matches!(&second, Some(BusError::Refused(why)) if why.contains("--state")), "{second:?}");
    publish(&*first, "a", 0..1).await;
    first.close().await;
    backlogs_become(&*rig.open().await, &[("p", 1)]).await;
}

pub async fn a_newer_envelope_stays_on_the_broker(rig: Rig) {
    let (bus, namespace) = (rig.open_with_p().await, &rig.options.namespace);
    for body in ["no envelope", r#"{"hookspanversion":99}"#] {
        if rig.kind == Kind::RabbitMq {
            let (channel, queue) = (amqp(&rig).await, format!("{namespace}.pipelines.p").into());
            channel.confirm_select(Default::default()).await.unwrap();
            let sent = channel.basic_publish("".into(), queue, Default::default(), body.as_bytes(), Default::default());
            assert!(sent.await.unwrap().await.unwrap().is_ack());
        } else {
            nats_request(&rig, format!("{namespace}.pipelines.p"), body).await;
        }
    }
    let subscription = subscribe(&*bus, "p", false).await;
    let unreadable = take(&*subscription, 1).await;
    assert_eq!(unreadable[0].event.attributes().kind, hookspan_core::event::UNREADABLE);
    ack(&*subscription, &unreadable);
    assert!(matches!(failure_of(&*subscription).await, BusError::Refused(why) if why.contains("upgrade")));
    drop(subscription);
    backlogs_become(&*bus, &[("p", 1)]).await;
}
