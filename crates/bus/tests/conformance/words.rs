//! The words that the rules are written in. The engine's simulation puts its own bus to the same rules.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::bus::WINDOW;
use hookspan_core::{Attributes, Bus, BusError, ConsumerSpec, Delivery, Event, Published, Subscription};
use serde_json::json;

const PATIENCE: Duration = Duration::from_secs(60);

/// Tries again while the bus is unavailable, as the engine does.
pub async fn patiently<T>(attempt: impl AsyncFn() -> Result<T, BusError>) -> T {
    let began = tokio::time::Instant::now();
    loop {
        match attempt().await {
            Err(BusError::Unavailable(_)) if began.elapsed() < PATIENCE => {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            result => return result.unwrap(),
        }
    }
}

pub async fn declare(bus: &dyn Bus, name: &str, sources: &[&str]) {
    let sources = sources.iter().map(ToString::to_string).collect();
    bus.declare(&ConsumerSpec { name: name.into(), sources, shared: false }).await.unwrap();
}

pub async fn subscribe(bus: &dyn Bus, consumer: &str, shared: bool) -> Box<dyn Subscription> {
    patiently(async || bus.subscribe(consumer, shared).await).await
}

/// The event numbered `n`. With an empty `id` it is never a repeat.
pub fn event(source: &str, id: &str, n: u64, padding: usize) -> Arc<Event> {
    let attributes = Attributes { id: id.into(), source: source.into(), kind: "test".into(), ..Attributes::default() };
    Arc::new(Event::from_value(attributes, json!({"n": n, "padding": "x".repeat(padding)})))
}

/// Publishes one after the other, so that their order is known.
pub async fn publish(bus: &dyn Bus, source: &str, numbers: Range<u64>) {
    for n in numbers {
        assert_eq!(bus.publish(event(source, "", n, 0)).await.unwrap(), Published::Stored, "event {n}");
    }
}

pub async fn take(subscription: &dyn Subscription, count: usize) -> Vec<Delivery> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let most = (count - taken.len()).min(WINDOW);
        let next = tokio::time::timeout(PATIENCE, subscription.next(most)).await;
        let next = next.unwrap_or_else(|_| panic!("only {} of {count} came", taken.len())).unwrap();
        assert!((1..=most).contains(&next.len()));
        taken.extend(next);
    }
    taken
}

/// Takes and acks `count` deliveries, and gives their numbers.
pub async fn consume(subscription: &dyn Subscription, count: usize) -> Vec<u64> {
    let mut found = Vec::new();
    while found.len() < count {
        let taken = take(subscription, (count - found.len()).min(100)).await;
        ack(subscription, &taken);
        found.extend(numbers(&taken));
    }
    subscription.flush().await.unwrap();
    found
}

pub fn ack<'a>(subscription: &dyn Subscription, deliveries: impl IntoIterator<Item = &'a Delivery>) {
    subscription.ack(&deliveries.into_iter().map(|delivery| delivery.tag).collect::<Vec<_>>());
}

pub fn numbers<'a>(deliveries: impl IntoIterator<Item = &'a Delivery>) -> Vec<u64> {
    deliveries.into_iter().map(|delivery| delivery.event.data().to_value()["n"].as_u64().unwrap()).collect()
}

/// Waits until the consumers and their backlogs are exactly these.
pub async fn backlogs_become(bus: &dyn Bus, expected: &[(&str, u64)]) {
    patiently(async || {
        let consumers = bus.consumers().await?;
        let mut found: Vec<_> = consumers.iter().map(|consumer| (consumer.name.as_str(), consumer.backlog)).collect();
        found.sort();
        if found == expected { Ok(()) } else { Err(BusError::Unavailable(format!("{found:?} is not {expected:?}"))) }
    })
    .await;
}

/// Waits until a subscription fails, and says how.
pub async fn failure_of(subscription: &dyn Subscription) -> BusError {
    tokio::time::timeout(PATIENCE, subscription.next(1)).await.expect("the subscription goes on").unwrap_err()
}
