//! What the two brokers' buses have in common.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{BusError, Published, StoreError};

use crate::Options;

/// A publish must fail within 3 s.
pub(crate) const PUBLISH_PATIENCE: Duration = Duration::from_millis(2500);

const REDECLARED: &str = "hookspan_bus_redeclared_total";

/// Refuses a namespace that cannot begin a subject or a queue's name.
pub(crate) fn checked(options: &Options) -> Result<&Options, BusError> {
    let namespace = &options.namespace;
    let is_plain = namespace.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if !is_plain || !(1..=64).contains(&namespace.len()) {
        return Err(BusError::Refused(format!(
            "--namespace takes 1 to 64 letters, digits, - and _, not {namespace:?}"
        )));
    }
    Ok(options)
}

pub(crate) fn describe_metrics() {
    metrics::describe_counter!(
        REDECLARED,
        "Streams, consumers, queues and bindings that vanished and were declared again"
    );
    metrics::counter!(REDECLARED).increment(0);
}

pub(crate) fn note_redeclared(what: &str, name: &str) {
    tracing::warn!("the {what} {name} had vanished from the broker, and is declared again");
    metrics::counter!(REDECLARED).increment(1);
}

/// Fails `work` when `broker` takes too long over it.
pub(crate) async fn within<T>(
    patience: Duration,
    broker: &str,
    work: impl Future<Output = Result<T, BusError>>,
) -> Result<T, BusError> {
    let late = |_| Err(BusError::Unavailable(format!("{broker} did not answer within {patience:?}")));
    tokio::time::timeout(patience, work).await.unwrap_or_else(late)
}

/// An event that every reader of its source leaves out is filtered, and not unrouted.
pub(crate) fn by_type(published: Published, left_out: Vec<Arc<str>>) -> (Published, Vec<Arc<str>>) {
    let is_filtered = published == Published::Unrouted && !left_out.is_empty();
    (if is_filtered { Published::Stored } else { published }, left_out)
}

pub(crate) fn from_store(error: StoreError) -> BusError {
    match error {
        StoreError::Refused(why) => BusError::Refused(why),
        other => BusError::Unavailable(other.to_string()),
    }
}

pub(crate) fn second_replica(namespace: &str, remedy: &str) -> BusError {
    BusError::Refused(format!(
        "another replica already uses the namespace {namespace} on this broker, and SQLite state serves one replica \
         only: two would each run every ordered pipeline, subscription and token refresh. {remedy}, or give this \
         bridge its own --namespace"
    ))
}
