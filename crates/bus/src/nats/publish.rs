//! Storing an event for its readers, and announcing it to other programs.

use std::sync::Arc;
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{HeaderMap, HeaderName, Request, RequestErrorKind};
use futures_util::future::try_join_all;
use hookspan_core::event::CONTENT_TYPE;
use hookspan_core::{BusError, Event, Published, Uid};
use serde::Deserialize;

use super::stream::{ApiError, Stream, unreadable};

/// Headers count towards the server's limits.
const HEADROOM: usize = 512;

const MESSAGE_TOO_LARGE: u32 = 10054;

#[derive(Deserialize)]
struct Receipt {
    error: Option<ApiError>,
    #[serde(default)]
    seq: u64,
    #[serde(default)]
    duplicate: bool,
}

pub(super) async fn publish(stream: &Stream, event: &Event, readers: &[Arc<str>]) -> Result<Published, BusError> {
    stream.require_connection()?;
    // The server would close the connection.
    let (size, limit) = (event.envelope().len(), stream.client.max_payload().saturating_sub(HEADROOM));
    if size > limit {
        return Err(BusError::TooLarge { size, limit, setting: "the NATS server's max_payload" });
    }
    let key = event.dedupe_key();
    let is_new = match readers {
        [] => true,
        [reader] => store(stream, event, key, reader).await?,
        _ => try_join_all(readers.iter().map(|reader| store(stream, event, key, reader))).await?.contains(&true),
    };
    if !is_new {
        return Ok(Published::Duplicate);
    }
    announce(stream, event, key).await;
    Ok(if readers.is_empty() { Published::Unrouted } else { Published::Stored })
}

/// Stores one reader's copy, and says whether it is new. Each copy has its own id, so that a
/// sender's retry completes a publish that failed half-way.
async fn store(stream: &Stream, event: &Event, key: Option<Uid>, reader: &str) -> Result<bool, BusError> {
    let mut tries = 0;
    let reply = loop {
        let mut request = Request::new().payload(event.envelope().clone()).timeout(None);
        request.headers = key.map(|key| {
            let mut headers = HeaderMap::new();
            headers.insert(NATS_MESSAGE_ID, format!("{key}.{reader}"));
            headers
        });
        match stream.client.send_request(stream.subject(reader), request).await {
            Ok(reply) => break reply,
            // Nothing took it: the stream is gone, or is choosing a leader. The caller ends the wait.
            Err(error) if error.kind() == RequestErrorKind::NoResponders => {
                tokio::time::sleep(Duration::from_millis(100) * tries).await;
                tries += 1;
                Box::pin(stream.ensure()).await?;
            }
            Err(error) => return Err(BusError::Unavailable(format!("NATS did not take the event: {error}"))),
        }
    };
    match serde_json::from_slice(&reply.payload).map_err(unreadable)? {
        Receipt { error: Some(error), .. } => Err(Box::pin(explain(stream, event, error)).await),
        // A cluster says this of a repeat whose original is still on its way, and may yet fail.
        Receipt { seq: 0, .. } => Err(BusError::Unavailable("NATS has not confirmed the event".into())),
        Receipt { duplicate, .. } => Ok(!duplicate),
    }
}

async fn explain(stream: &Stream, event: &Event, error: ApiError) -> BusError {
    let ApiError { err_code, description } = error;
    if err_code == MESSAGE_TOO_LARGE
        && let Ok(info) = stream.ensure().await
        && let Some(limit) = info["config"]["max_msg_size"].as_u64()
    {
        let limit = (limit as usize).saturating_sub(HEADROOM);
        return BusError::TooLarge { size: event.envelope().len(), limit, setting: "the NATS stream's max_msg_size" };
    }
    BusError::Unavailable(if description.contains("maximum bytes") {
        format!("the bus is full: the NATS stream {} has reached --bus-max-size", stream.name)
    } else if description.contains("resource") {
        format!("the bus is full: NATS has reached its storage limit ({description})")
    } else {
        format!("NATS did not store the event: {description}")
    })
}

async fn announce(stream: &Stream, event: &Event, key: Option<Uid>) {
    let mut headers = HeaderMap::new();
    headers.insert(const { HeaderName::from_static("Content-Type") }, CONTENT_TYPE);
    if let Some(key) = key {
        headers.insert(NATS_MESSAGE_ID, key.to_string());
    }
    let subject = [&stream.namespace, ".events.", &event.attributes().source].concat();
    if let Err(error) = stream.client.publish_with_headers(subject, headers, event.envelope().clone()).await {
        tracing::debug!(%error, "cannot announce an event");
    }
}
