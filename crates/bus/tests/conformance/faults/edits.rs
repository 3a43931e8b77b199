//! An id stays seen while pipelines come and go.

use std::cell::Cell;

use hookspan_core::{Bus, Published};

use crate::rig::*;

super::on_brokers! {
    a_consumer_with_no_sources_keeps_what_it_has_and_collects_no_more
    a_repeat_stays_one_for_a_consumer_that_is_added_or_renamed
    no_id_is_forgotten_in_the_moment_of_a_rename
    a_retry_completes_a_publish_that_failed_half_way_before_or_after_a_rename
}

#[tokio::test]
async fn the_embedded_bus_keeps_the_same_rules() {
    a_consumer_with_no_sources_keeps_what_it_has_and_collects_no_more(Rig::new(Kind::Embedded)).await;
    a_repeat_stays_one_for_a_consumer_that_is_added_or_renamed(Rig::new(Kind::Embedded)).await;
}

async fn a_consumer_with_no_sources_keeps_what_it_has_and_collects_no_more(rig: Rig) {
    let bus = rig.open_with_p().await;
    publish(&*bus, "a", 0..3).await;
    declare(&*bus, "p", &[]).await;
    assert_eq!(bus.publish(event("a", "", 3, 0)).await.unwrap(), Published::Unrouted);
    bus.close().await;

    let bus = rig.open().await;
    assert_eq!(bus.publish(event("a", "", 4, 0)).await.unwrap(), Published::Unrouted);
    backlogs_become(&*bus, &[("p", 3)]).await;
    assert_eq!(consume(&*subscribe(&*bus, "p", false).await, 3).await, [0, 1, 2]);
    backlogs_become(&*bus, &[("p", 0)]).await;
}

async fn send(bus: &dyn Bus, id: &str, n: u64) -> Published {
    bus.publish(event("a", id, n, 0)).await.unwrap()
}

async fn gets(bus: &dyn Bus, consumer: &str, expected: &[u64]) {
    assert_eq!(consume(&*subscribe(bus, consumer, false).await, expected.len()).await, expected, "{consumer}");
}

async fn a_repeat_stays_one_for_a_consumer_that_is_added_or_renamed(rig: Rig) {
    let repeat = if rig.kind == Kind::RabbitMq { Published::Stored } else { Published::Duplicate };
    let bus = rig.open_with_p().await;
    send(&*bus, "x", 0).await;
    gets(&*bus, "p", &[0]).await;

    declare(&*bus, "q", &["a"]).await;
    assert_eq!(send(&*bus, "x", 1).await, repeat);
    send(&*bus, "y", 2).await;
    gets(&*bus, "q", &[2]).await;
    gets(&*bus, "p", &[2]).await;

    bus.remove("p").await.unwrap();
    declare(&*bus, "q", &[]).await;
    declare(&*bus, "r", &["a"]).await;
    bus.close().await;
    let bus = rig.open().await;
    assert_eq!([send(&*bus, "x", 3).await, send(&*bus, "y", 4).await], [repeat; 2]);
    assert_eq!([send(&*bus, "z", 5).await, send(&*bus, "z", 6).await], [Published::Stored, repeat]);
    gets(&*bus, "r", &[5]).await;

    // The first name returns.
    declare(&*bus, "p", &["a"]).await;
    bus.remove("r").await.unwrap();
    for (n, id) in (7..).zip(["x", "y", "z", "new"]) {
        send(&*bus, id, n).await;
    }
    gets(&*bus, "p", &[10]).await;
}

async fn no_id_is_forgotten_in_the_moment_of_a_rename(rig: Rig) {
    let (bus, is_renamed) = (rig.open_with_p().await, Cell::new(false));
    send(&*bus, "0", 0).await;
    gets(&*bus, "p", &[0]).await;
    let sender = async {
        let mut count = 1;
        while !is_renamed.get() {
            send(&*bus, &count.to_string(), count).await;
            count += 1;
        }
        count
    };
    let (count, ()) = tokio::join!(sender, async {
        declare(&*bus, "q", &["a"]).await;
        is_renamed.set(true);
    });
    gets(&*bus, "p", &Vec::from_iter(1..count)).await;
    bus.remove("p").await.unwrap();
    for n in 0..=count {
        send(&*bus, &n.to_string(), count + n).await;
    }

    let subscription = subscribe(&*bus, "q", false).await;
    let mut n = 0;
    while n < count {
        n = consume(&*subscription, 1).await[0];
    }
    assert_eq!(n - count, count, "the repeat of this event ran");
}

async fn a_retry_completes_a_publish_that_failed_half_way_before_or_after_a_rename(rig: Rig) {
    let (bus, partial) = (rig.open().await, rig.open().await);
    // This replica reaches `p` alone, which leaves what a failure after the first copy leaves.
    declare(&*partial, "p", &["a"]).await;
    declare(&*partial, "q", &["b"]).await;
    declare(&*partial, "renamed", &["b"]).await;
    declare(&*bus, "p", &["a"]).await;
    declare(&*bus, "q", &["a"]).await;
    send(&*partial, "before", 0).await;
    send(&*bus, "whole", 1).await;
    gets(&*bus, "p", &[0, 1]).await;
    gets(&*bus, "q", &[1]).await;

    declare(&*bus, "renamed", &["a"]).await;
    declare(&*bus, "q", &[]).await;
    send(&*partial, "after", 2).await;
    gets(&*bus, "p", &[2]).await;
    for (n, id) in (3..).zip(["before", "whole", "after", "before", "after", "new"]) {
        send(&*bus, id, n).await;
    }
    gets(&*bus, "p", &[8]).await;
    gets(&*bus, "renamed", &[3, 5, 8]).await;
}
