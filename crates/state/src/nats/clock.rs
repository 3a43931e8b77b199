//! Records expire by the server's clock, so that a replica whose own is wrong ends none early.

use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;
use hookspan_core::StoreError;
use serde_json::json;
use tokio::time::Instant;

use super::bucket::Bucket;

/// 2.9 tells its time only as that of a stored message.
const KEY: &str = "=clock";

const EVERY: Duration = Duration::from_secs(60);

/// An answer that took longer says too little about now.
const PROMPT: Duration = Duration::from_millis(500);

pub async fn follow(bucket: Bucket) {
    loop {
        tokio::time::sleep(EVERY).await;
        read(&bucket).await;
    }
}

/// Sets the bucket's clock. If the server does not answer, that runs on as it was.
pub async fn read(bucket: &Bucket) {
    let (stream, began) = (&bucket.0, Instant::now());
    let stored = async {
        stream.publish(bucket.subject(KEY), HeaderMap::new(), Bytes::new(), None).await?;
        Ok::<_, StoreError>(
            stream.message(json!({"last_by_subj": bucket.subject(KEY)})).await?.and_then(|note| note.time),
        )
    };
    match stored.await {
        Ok(Some(time)) if began.elapsed() < PROMPT => stream.clock.lock().set(time),
        Ok(_) => {}
        Err(error) => tracing::debug!(%error, "cannot read the time of the NATS server"),
    }
}
