//! One WebSocket, in either of GraphQL's two subprotocols.
//!
//! Their names mislead: `graphql-transport-ws` is the current one, and `graphql-ws` the legacy one.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use hookspan_body::{MediaType, decompress, to_text, whole_characters};
use hookspan_connections::{Authorization, Connection, Upgraded, graphql_failure};
use hookspan_core::{Cause, Failure};
use http::header::{SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION};
use http::{HeaderMap, HeaderValue};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};

const CURRENT: &str = "graphql-transport-ws";
const LEGACY: &str = "graphql-ws";
const BOTH: &str = "graphql-transport-ws, graphql-ws";

/// How long the server may take to acknowledge the connection, or to take a message.
const PATIENCE: Duration = Duration::from_secs(15);

const LARGEST_MESSAGE: usize = 64 * 1024 * 1024;

/// Why a socket is of no more use.
pub enum End {
    Lost(Cause),
    /// The server asked for this much time before the next attempt.
    Busy(Cause, Duration),
    /// The server may speak a subprotocol that it did not pick.
    Misunderstood(Cause),
    Unauthorized(Cause),
    /// The server will not run the subscription.
    Refused(Cause),
}

impl End {
    pub fn of_errors(errors: &Value) -> Self {
        match graphql_failure(errors) {
            Failure::Credentials(cause) => Self::Unauthorized(cause),
            Failure::Throttled { cause, after, .. } => Self::Busy(cause, after),
            failure => Self::Refused(failure.cause().clone()),
        }
    }

    fn lost(cause: impl std::fmt::Display) -> Self {
        Self::Lost(Cause::new(cause))
    }

    fn of_close(frame: Option<CloseFrame>) -> Self {
        let (code, reason) = frame.map_or((1005, String::new()), |frame| (frame.code.into(), frame.reason.to_string()));
        let cause = Cause::new(format!("the server closed the socket with code {code} {reason}").trim_end());
        match code {
            4401 | 4403 => Self::Unauthorized(cause),
            _ if matches!(graphql_failure(&json!({"message": reason})), Failure::Credentials(_)) => {
                Self::Unauthorized(cause)
            }
            1002 | 4406 => Self::Misunderstood(cause),
            // This is how graphql-ws reports an operation that threw.
            1011 | 4400 | 4500 => Self::Refused(cause),
            _ => Self::Lost(cause),
        }
    }
}

impl From<Failure> for End {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Credentials(cause) => Self::Unauthorized(cause),
            Failure::Throttled { cause, after, .. } | Failure::Retry { cause, after: Some(after) } => {
                Self::Busy(cause, after)
            }
            Failure::Permanent(cause) => Self::Misunderstood(cause),
            failure => Self::Lost(failure.cause().clone()),
        }
    }
}

#[derive(Deserialize)]
struct Frame {
    #[serde(rename = "type")]
    kind: String,
    payload: Option<Box<RawValue>>,
}

impl Frame {
    fn read(bytes: &[u8]) -> Result<Self, String> {
        let headers = HeaderMap::new();
        let plain = decompress(bytes, &headers, LARGEST_MESSAGE).unwrap_or(bytes.into());
        let text = to_text(&plain, &MediaType::default())?;
        serde_json::from_str(&whole_characters(&text)).map_err(|error| error.to_string())
    }

    fn errors(&self) -> Value {
        self.payload.as_ref().and_then(|payload| serde_json::from_str(payload.get()).ok()).unwrap_or_default()
    }
}

pub struct Socket {
    stream: WebSocketStream<Upgraded>,
    is_legacy: bool,
    ping_every: Duration,
    next_ping: Instant,
    heard_since_ping: bool,
}

impl Socket {
    /// Connects, and waits until the server has accepted the token.
    pub async fn open(
        connection: &Connection,
        authorization: Option<&Authorization>,
        ping_every: Duration,
    ) -> Result<Self, End> {
        match Self::open_offering(BOTH, connection, authorization, ping_every).await {
            // A legacy server takes the first subprotocol on offer, and then finds that it does not speak it.
            Err(End::Misunderstood(first)) => {
                Self::open_offering(LEGACY, connection, authorization, ping_every).await.map_err(|end| match end {
                    End::Misunderstood(_) => End::Lost(first),
                    end => end,
                })
            }
            opened => opened,
        }
    }

    async fn open_offering(
        offer: &'static str,
        connection: &Connection,
        authorization: Option<&Authorization>,
        ping_every: Duration,
    ) -> Result<Self, End> {
        let key = generate_key();
        let headers = HeaderMap::from_iter([
            (SEC_WEBSOCKET_KEY, HeaderValue::try_from(&key).map_err(End::lost)?),
            (SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13")),
            (SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(offer)),
        ]);
        let (upgraded, reply) = connection.upgrade(authorization, headers).await?;
        if reply.get(SEC_WEBSOCKET_ACCEPT).is_none_or(|accept| *accept != derive_accept_key(key.as_bytes())) {
            return Err(End::lost("the server's answer is not a WebSocket handshake"));
        }
        let is_legacy = match reply.get(SEC_WEBSOCKET_PROTOCOL) {
            Some(chosen) if chosen == CURRENT => false,
            Some(chosen) if chosen == LEGACY => true,
            _ => {
                return Err(End::Misunderstood(Cause::new(format!(
                    "the server speaks neither {CURRENT} nor {LEGACY}"
                ))));
            }
        };
        let config =
            WebSocketConfig::default().max_message_size(Some(LARGEST_MESSAGE)).max_frame_size(Some(LARGEST_MESSAGE));
        let stream = WebSocketStream::from_raw_socket(upgraded, Role::Client, Some(config)).await;
        let mut socket =
            Self { stream, is_legacy, ping_every, next_ping: Instant::now() + ping_every, heard_since_ping: true };
        match timeout(PATIENCE, socket.introduce(connection.connection_init(authorization))).await {
            Ok(Ok(())) => Ok(socket),
            // A legacy server's close can be lost in the reset that our first message draws.
            Ok(Err(End::Lost(cause))) => Err(End::Misunderstood(cause)),
            // No subscription was sent, so none was refused.
            Ok(Err(End::Refused(cause))) => Err(End::Lost(cause)),
            Ok(Err(end)) => Err(end),
            Err(_) => Err(End::lost("the server did not acknowledge connection_init")),
        }
    }

    async fn introduce(&mut self, payload: Value) -> Result<(), End> {
        self.say(json!({"type": "connection_init", "payload": payload})).await?;
        loop {
            let frame = self.frame().await?;
            match frame.kind.as_str() {
                "connection_ack" => return Ok(()),
                "connection_error" => return Err(End::Unauthorized(graphql_failure(&frame.errors()).cause().clone())),
                _ => {}
            }
        }
    }

    pub async fn subscribe(&mut self, query: &str, variables: &Map<String, Value>) -> Result<(), End> {
        let kind = if self.is_legacy { "start" } else { "subscribe" };
        self.say(json!({"id": "1", "type": kind, "payload": {"query": query, "variables": variables}})).await
    }

    /// Waits for the next result, or for None when the server completes the subscription. It is cancel safe.
    pub async fn next(&mut self) -> Result<Option<Box<RawValue>>, End> {
        loop {
            let frame = self.frame().await?;
            match frame.kind.as_str() {
                "next" | "data" if frame.payload.is_some() => return Ok(frame.payload),
                "error" | "connection_error" => return Err(End::of_errors(&frame.errors())),
                "complete" => return Ok(None),
                _ => {}
            }
        }
    }

    /// Tells the server that we are alive, while its pings lie unread behind results that must wait.
    pub async fn reassure(&mut self) {
        self.heard_since_ping = true;
        // If the socket is broken, the next read will say so.
        let _ = self.send(Message::Pong(Default::default())).await;
    }

    async fn frame(&mut self) -> Result<Frame, End> {
        loop {
            let Ok(message) = timeout_at(self.next_ping, self.stream.next()).await else {
                self.ping().await?;
                continue;
            };
            self.heard_since_ping = true;
            let bytes =
                match message.transpose().map_err(|error| End::lost(format_args!("the socket failed: {error}")))? {
                    Some(message @ (Message::Text(_) | Message::Binary(_))) => message.into_data(),
                    Some(Message::Close(frame)) => return Err(End::of_close(frame)),
                    Some(_) => continue,
                    None => return Err(End::lost("the server hung up")),
                };
            let frame = Frame::read(&bytes)
                .map_err(|error| End::lost(format_args!("the server sent a message that is not GraphQL's: {error}")))?;
            if frame.kind != "ping" {
                return Ok(frame);
            }
            self.say(json!({"type": "pong"})).await?;
        }
    }

    /// Sends a WebSocket ping. graphql-ws 4 closes the socket on the subprotocol's own.
    async fn ping(&mut self) -> Result<(), End> {
        if !self.heard_since_ping {
            return Err(End::lost(format_args!("the server did not answer a ping within {:?}", self.ping_every)));
        }
        self.send(Message::Ping(Default::default())).await?;
        (self.heard_since_ping, self.next_ping) = (false, Instant::now() + self.ping_every);
        Ok(())
    }

    async fn say(&mut self, message: Value) -> Result<(), End> {
        self.send(Message::text(message.to_string())).await
    }

    async fn send(&mut self, message: Message) -> Result<(), End> {
        let sent =
            timeout(PATIENCE, self.stream.send(message)).await.map_err(|_| End::lost("the server stopped reading"))?;
        sent.map_err(|error| End::lost(format_args!("the socket failed: {error}")))
    }
}
