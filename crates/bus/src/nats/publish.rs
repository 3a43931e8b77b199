//! Storing an event for its readers, and announcing it to other programs.

use std::sync::Arc;
use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use async_nats::{HeaderMap, HeaderName, Request, RequestErrorKind};
use futures_util::future::{join_all, try_join_all};
use hookspan_connect::nats::{ApiError, unreadable};
use hookspan_core::event::CONTENT_TYPE;
use hookspan_core::{BusError, Event, Published, Uid};
use serde::Deserialize;

use super::room::SERVER_IS_FULL;
use super::stream::Stream;
use crate::tenures::{Lineup, Tenures, came_before};

/// Headers count towards the server's limits.
const HEADROOM: usize = 512;

const MESSAGE_TOO_LARGE: u32 = 10054;

/// It leaves the copies time to be stored.
const QUESTION_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
struct Receipt {
    error: Option<ApiError>,
    #[serde(default)]
    seq: u64,
    #[serde(default)]
    duplicate: bool,
}

pub(super) async fn publish(
    stream: &Stream,
    event: &Event,
    readers: &[Arc<str>],
    tenures: &Tenures,
) -> Result<Published, BusError> {
    stream.jetstream.require_connection()?;
    check_size(stream, event)?;
    let key = event.dedupe_key();
    let lineup = key.and_then(|_| tenures.lineup(event, readers));
    let is_new = match (readers, key.zip(lineup.filter(|_| stream.is_stream_of(tenures)))) {
        ([], _) => true,
        (_, Some((key, lineup))) => Box::pin(store_by_seniority(stream, event, key, lineup)).await?,
        ([reader], None) => store(stream, event, key, reader).await?.is_none(),
        _ => try_join_all(readers.iter().map(|reader| store(stream, event, key, reader))).await?.contains(&None),
    };
    if !is_new {
        return Ok(Published::Duplicate);
    }
    announce(stream, event, key).await;
    Ok(if readers.is_empty() { Published::Unrouted } else { Published::Stored })
}

/// The server would close the connection on a message that is too large.
pub(super) fn check_size(stream: &Stream, event: &Event) -> Result<(), BusError> {
    let (size, limit) = (event.envelope().len(), stream.jetstream.client.max_payload().saturating_sub(HEADROOM));
    if size > limit {
        Err(BusError::TooLarge { size, limit, setting: "the NATS server's max_payload" })
    } else {
        Ok(())
    }
}

/// Stores the copies of the longest readers first, since their receipts tell whether the event is a repeat
/// from before the newer ones began. It says whether any copy is new.
async fn store_by_seniority(stream: &Stream, event: &Event, key: Uid, lineup: Lineup<'_>) -> Result<bool, BusError> {
    let (mut readers, mut departed, mut sightings) = (&lineup.readers[..], &lineup.departed[..], Vec::new());
    let mut is_new = false;
    while let Some(since) = readers.first().map(|reader| reader.since) {
        let mut count = readers.len();
        if !is_new {
            let earlier = departed.split_off(..departed.partition_point(|span| span.since < since)).unwrap_or_default();
            let found = join_all(earlier.iter().map(|span| find(stream, key, span.consumer))).await;
            sightings.extend(earlier.iter().copied().zip(found));
            if came_before(since, &sightings) {
                return Ok(false);
            }
            count = readers.partition_point(|reader| reader.since == since);
        }
        let peers = readers.split_off(..count).unwrap_or_default();
        let found = try_join_all(peers.iter().map(|span| store(stream, event, Some(key), span.consumer))).await?;
        is_new |= found.contains(&None);
        sightings.extend(peers.iter().copied().zip(found));
    }
    Ok(is_new)
}

/// The sequence of a former reader's copy, if the server remembers one.
///
/// JetStream has no such question. But it looks for a repeat before it looks at a rollup, so a message
/// with an invalid one is answered as a repeat or refused, and is never stored. With no answer the
/// event counts as new, which at worst runs it twice.
pub(super) async fn find(stream: &Stream, key: Uid, reader: &str) -> Option<u64> {
    let mut headers = id_of_copy(key, reader);
    headers.insert(const { HeaderName::from_static("Nats-Rollup") }, "none");
    let request = Request::new().headers(headers).timeout(Some(QUESTION_PATIENCE));
    let reply = stream.jetstream.client.send_request(stream.subject(reader), request).await.ok()?;
    let receipt: Receipt = serde_json::from_slice(&reply.payload).ok()?;
    (receipt.duplicate && receipt.seq > 0).then_some(receipt.seq)
}

/// Each copy has its own id, so that a sender's retry completes a publish that failed half-way.
fn id_of_copy(key: Uid, reader: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert(NATS_MESSAGE_ID, format!("{key}.{reader}"));
    headers
}

/// Stores one reader's copy. If it has had one with this id, that one's sequence is given instead.
async fn store(stream: &Stream, event: &Event, key: Option<Uid>, reader: &str) -> Result<Option<u64>, BusError> {
    let mut tries = 0;
    let reply = loop {
        let mut request = Request::new().payload(event.envelope().clone()).timeout(None);
        request.headers = key.map(|key| id_of_copy(key, reader));
        match stream.jetstream.client.send_request(stream.subject(reader), request).await {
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
        Receipt { duplicate, seq, .. } => Ok(duplicate.then_some(seq)),
    }
}

async fn explain(stream: &Stream, event: &Event, error: ApiError) -> BusError {
    let ApiError { err_code, description, .. } = error;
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
        format!("{SERVER_IS_FULL} ({description})")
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
    if let Err(error) = stream.jetstream.client.publish_with_headers(subject, headers, event.envelope().clone()).await {
        tracing::debug!(%error, "cannot announce an event");
    }
}
