//! Removing expired records, and the chunks of writes that never finished.
//!
//! NATS before 2.11 cannot expire one message, so every few minutes one replica reads the headers
//! of the whole bucket.

use std::time::Duration;

use async_nats::jetstream;
use async_nats::jetstream::consumer::{AckPolicy, pull};
use bytes::Bytes;
use futures_util::TryStreamExt;
use hookspan_core::{Expect, StoreError};

use super::api::is_full;
use super::bucket::{Bucket, CHUNK_OF, Head};

const EVERY: Duration = Duration::from_secs(300);

/// While this record lives, no sweep is due. Whoever renews it sweeps.
const SWEPT: &str = "=swept";

const BATCH: usize = 500;

pub async fn keep_swept(bucket: Bucket) {
    loop {
        if let Err(error) = sweep(&bucket).await {
            tracing::debug!(%error, "expired state records were not swept");
        }
        tokio::time::sleep(EVERY / 5).await;
    }
}

async fn sweep(bucket: &Bucket) -> Result<(), async_nats::Error> {
    let last_sweep = bucket.head(SWEPT).await?.map_or(0, |head| head.revision);
    let end = match bucket.put(SWEPT, Bytes::new(), Expect::Absent, Some(EVERY)).await {
        Err(StoreError::Conflict) => return Ok(()),
        // A full server takes no note of the sweep, and needs it most.
        Err(error) if is_full(&error) => u64::MAX,
        claimed => claimed?,
    };
    if end == 1 {
        return Ok(());
    }
    let config = pull::Config {
        headers_only: true,
        ack_policy: AckPolicy::None,
        memory_storage: true,
        num_replicas: 1,
        inactive_threshold: Duration::from_secs(60),
        ..pull::Config::default()
    };
    let context = jetstream::with_prefix(bucket.0.jetstream.client.clone(), &bucket.0.jetstream.prefix());
    let consumer = context.create_consumer_on_stream(config, bucket.0.name()).await?;
    let allowed = usize::try_from(consumer.cached_info().config.max_batch).ok().filter(|&most| most > 0);
    let (most, mut reached) = (allowed.map_or(BATCH, |most| most.min(BATCH)), 0);
    while reached < end {
        let batch: Vec<_> = consumer.fetch().max_messages(most).messages().await?.try_collect().await?;
        if batch.is_empty() {
            break;
        }
        for message in batch {
            reached = message.info()?.stream_sequence;
            let Some(headers) = &message.headers else { continue };
            let head = Head::new(reached, headers, Bytes::new());
            let is_waste = match headers.get(CHUNK_OF) {
                // A chunk newer than the last sweep may belong to a write that is still going on.
                Some(key) if reached < last_sweep => {
                    bucket.head(key.as_str()).await?.is_none_or(|record| !record.chunks.contains(&reached))
                }
                _ => !head.is_live(&bucket.0),
            };
            if is_waste {
                bucket.remove(&head).await?;
            }
        }
    }
    context.delete_consumer_from_stream(&consumer.cached_info().name, bucket.0.name()).await?;
    Ok(())
}
