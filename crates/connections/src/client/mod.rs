//! The HTTP client: one request and its answer, within a time limit and a size limit. reqwest does the talking.

mod download;
mod errors;
mod pools;
mod proxy;
mod room;
mod upload;

use std::time::Duration;

use hookspan_connect::tls;
use hookspan_core::Failure;
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderMap, Method, StatusCode};
use reqwest::{Response, Upgraded};
use tokio::time::{Instant, timeout_at};
use url::Url;

pub(crate) use self::errors::proxy_as_outage;
use self::pools::Pools;
pub use self::proxy::check_proxies;
pub(crate) use self::room::Body;
pub use self::room::Room;
use crate::address::host;
use crate::reply::Answer;
use crate::request::Request;

const LONGEST_CONNECT: Duration = Duration::from_secs(10);

/// No clock can be set further ahead than its type allows.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct Client {
    timeout: Duration,
    room: Room,
    pools: Pools,
}

impl Client {
    /// It does no I/O until its first request.
    pub fn new(timeout: Duration, max_reply: u64, tls: tls::Settings, offers_http2: bool) -> Self {
        let timeout = timeout.min(LONGEST_TIMEOUT);
        // Shorter than the whole, so that a host which drops packets counts as unreachable.
        let connect_timeout = timeout.mul_f64(0.9).min(LONGEST_CONNECT);
        Self { timeout, room: Room::new(max_reply), pools: Pools::new(tls, connect_timeout, offers_http2) }
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Sends `request` to `url`, with `headers` in place of its own. Once a status has come there is an
    /// answer, whatever becomes of the body. A [`Failure::Credentials`] is about the proxy's.
    pub async fn send(&self, request: &Request, url: &Url, mut headers: HeaderMap) -> Result<Answer, Failure> {
        let deadline = Instant::now() + self.timeout;
        // Some servers answer 411 to these without it, even when there is no body.
        if !request.body.is_empty() || matches!(request.method, Method::POST | Method::PUT | Method::PATCH) {
            headers.insert(CONTENT_LENGTH, request.body.len().into());
        }
        // HTTP/2 names the host by the URL.
        let needs_http1 = headers.contains_key(HOST);
        let mut sent = reqwest::Request::new(request.method.clone(), url.clone());
        (*sent.headers_mut(), *sent.body_mut()) = (headers, Some(upload::body(&request.body)));
        let response = self.execute(sent, url, needs_http1, request.is_look_up, deadline).await?;
        Ok(self.download(response, request.is_look_up, deadline).await)
    }

    /// Makes the opening handshake of a WebSocket.
    pub async fn upgrade(&self, url: &Url, headers: HeaderMap) -> Result<(Upgraded, HeaderMap), Failure> {
        let deadline = Instant::now() + self.timeout;
        let over_http = Url::parse(&url.as_str().replacen("ws", "http", 1)).map_err(Failure::permanent)?;
        let mut sent = reqwest::Request::new(Method::GET, over_http);
        *sent.headers_mut() = headers;
        let response = self.execute(sent, url, true, true, deadline).await.map_err(proxy_as_outage)?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            let reply = self.download(response, true, deadline).await.unwrap_or_else(|unread| unread.head);
            reply.check()?;
            return Err(Failure::permanent(format!("the server did not open a WebSocket: {}", reply.summary())));
        }
        let headers = response.headers().clone();
        Ok((response.upgrade().await.map_err(|error| errors::sort(url, error, true))?, headers))
    }

    /// Gets as far as the reply's headers.
    async fn execute(
        &self,
        request: reqwest::Request,
        url: &Url,
        needs_http1: bool,
        is_look_up: bool,
        deadline: Instant,
    ) -> Result<Response, Failure> {
        let client = self.pools.client(needs_http1, Instant::now())?;
        match timeout_at(deadline, client.execute(request)).await {
            Ok(Ok(response)) if response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(errors::proxy_refused(url))
            }
            Ok(Ok(response)) => Ok(response),
            Ok(Err(error)) => {
                if errors::demands_http1(&error) {
                    self.pools.give_up_http2();
                }
                Err(errors::sort(url, error, is_look_up))
            }
            Err(_) => {
                Err(Failure::retry(format!("{} did not answer within the `timeout` of {:?}", host(url), self.timeout)))
            }
        }
    }
}
