//! Another program's NATS.

use async_nats::{HeaderMap, HeaderName, Request, RequestErrorKind, StatusCode};
use futures_util::StreamExt;
use hookspan_connect::Proof;
use hookspan_connect::nats::{ApiError, JetStream, check_subject};
use hookspan_core::Failure;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{Publication, unconnected};

const MESSAGE_TOO_LARGE: u32 = 10054;

/// What NATS adds to the headers' own text.
const HEADROOM: usize = 128;

pub(crate) struct Nats {
    url: String,
    proof: Proof,
    domain: Option<String>,
    /// Once it is made, it reconnects by itself.
    connected: OnceCell<JetStream>,
}

#[derive(Deserialize)]
struct Receipt {
    error: Option<ApiError>,
    stream: Option<String>,
}

impl Nats {
    pub fn new(url: String, proof: Proof, domain: Option<String>) -> Self {
        Self { url, proof, domain, connected: OnceCell::new() }
    }

    pub async fn connect(&self) -> Result<&JetStream, Failure> {
        let connect = || JetStream::connect_with(&self.url, &self.proof, self.domain.as_deref(), "connection");
        let nats = self.connected.get_or_try_init(connect).await.map_err(unconnected)?;
        nats.require_connection().map_err(unconnected).map(|()| nats)
    }

    pub async fn publish(&self, subject: &str, is_stored: Option<bool>, message: &Publication) -> Result<(), Failure> {
        check_subject(subject, false).map_err(|problem| Failure::permanent(format!("{problem}: {subject:?}")))?;
        let nats = self.connect().await?;
        let (headers, size) = headers(message)?;
        // The server would close the connection.
        let (size, limit) = (size + message.body.len(), nats.client.max_payload());
        if size > limit {
            return Err(Failure::permanent(format!(
                "the message is {size} bytes, and the server's max_payload is {limit}"
            )));
        }
        let denials = nats.denials();
        let published = async {
            let is_stored = match is_stored {
                Some(known) => known,
                None => is_in_a_stream(nats, subject).await?,
            };
            if is_stored {
                store(nats, subject, headers, message).await
            } else {
                tell(nats, subject, headers, message).await
            }
        };
        // A denied message gets no answer but the server's complaint, which does not say whose it is.
        tokio::select! {
            biased;
            denial = nats.denial_after(denials) => Err(Failure::credentials(denial)),
            outcome = published => {
                tokio::task::yield_now().await;
                nats.denied_since(denials).map_or(outcome, |denial| Err(Failure::credentials(denial)))
            }
        }
    }
}

/// With the room that they take.
fn headers(message: &Publication) -> Result<(HeaderMap, usize), Failure> {
    let (mut headers, mut size) = (HeaderMap::new(), HEADROOM);
    headers.insert(async_nats::header::NATS_MESSAGE_ID, message.id.to_string());
    for (name, value) in &message.headers {
        // Names are case-sensitive here, and those that NATS and its readers know are capitalised.
        let words = name.as_str().split('-').map(|word| word.split_at(word.len().min(1)));
        let name = words.map(|(first, rest)| first.to_uppercase() + rest).collect::<Vec<_>>().join("-");
        size += name.len() + value.len() + ": \r\n".len();
        let name: HeaderName = name.parse().map_err(Failure::permanent)?;
        headers.insert(name, String::from_utf8_lossy(value.as_bytes()).into_owned());
    }
    Ok((headers, size))
}

async fn is_in_a_stream(nats: &JetStream, subject: &str) -> Result<bool, Failure> {
    let question = json!({"subject": subject}).to_string();
    match nats.client.request(nats.api("STREAM.NAMES"), question.into()).await {
        Ok(reply) => {
            let reply: Value = serde_json::from_slice(&reply.payload).unwrap_or_default();
            match reply["error"]["description"].as_str() {
                Some(error) if !error.contains("not enabled") => {
                    Err(Failure::retry(format!("JetStream answers: {error}")))
                }
                _ => Ok(!reply["streams"][0].is_null()),
            }
        }
        Err(error) if error.kind() == RequestErrorKind::NoResponders => Ok(false),
        Err(error) => Err(Failure::retry(format!("JetStream does not say whether a stream has {subject}: {error}"))),
    }
}

fn unheard(subject: &str) -> Failure {
    Failure::retry(format!("no stream and no subscriber takes {subject}"))
}

/// Waits for the stream's receipt.
async fn store(nats: &JetStream, subject: &str, headers: HeaderMap, message: &Publication) -> Result<(), Failure> {
    let request = Request::new().headers(headers).payload(message.body.clone()).timeout(None);
    let reply = nats.client.send_request(subject.to_owned(), request).await.map_err(|error| match error.kind() {
        RequestErrorKind::NoResponders => unheard(subject),
        _ => Failure::retry(format!("NATS did not take the message: {error}")),
    })?;
    match serde_json::from_slice(&reply.payload) {
        Ok(Receipt { error: Some(error), .. }) => {
            let cause = format!("JetStream did not store the message: {}", error.description);
            Err(if error.err_code == MESSAGE_TOO_LARGE { Failure::permanent(cause) } else { Failure::retry(cause) })
        }
        Ok(Receipt { stream: Some(_), .. }) => Ok(()),
        _ => Err(Failure::retry("a subscriber answered in place of JetStream, so the message may not be stored")),
    }
}

/// Core NATS confirms nothing. But it answers at once when nobody listens, and in order, so a message to
/// ourselves that comes back first shows that the server has handed this one on.
async fn tell(nats: &JetStream, subject: &str, headers: HeaderMap, message: &Publication) -> Result<(), Failure> {
    let (client, inbox) = (&nats.client, nats.client.new_inbox());
    let mut answers = client.subscribe(inbox.clone()).await.map_err(Failure::retry)?;
    let sent = client.publish_with_reply_and_headers(subject.to_owned(), inbox.clone(), headers, message.body.clone());
    let connections = client.statistics().connects.load(std::sync::atomic::Ordering::Relaxed);
    sent.await.map_err(Failure::retry)?;
    client.publish(inbox, "".into()).await.map_err(Failure::retry)?;
    let answer = answers.next().await;
    match answer.filter(|_| client.statistics().connects.load(std::sync::atomic::Ordering::Relaxed) == connections) {
        Some(answer) if answer.status == Some(StatusCode::NO_RESPONDERS) => Err(unheard(subject)),
        Some(_) => Ok(()),
        None => Err(Failure::retry("the connection to NATS was lost on the way")),
    }
}
