//! Keep-alive HTTP/1.1 connections to one origin.
//!
//! reqwest gives each connection a task, and each request several copies of its URL, its headers
//! and the client itself. Here the caller drives the connection that it has taken, which costs
//! less. Proxies and WebSockets are left to reqwest.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tower_service::Service;

use crate::Reply;

/// Routers and load balancers forget quiet connections without a word, most after a minute or more.
const LONGEST_IDLE: Duration = Duration::from_secs(50);

type BoxError = Box<dyn Error + Send + Sync>;

pub(crate) enum Broken {
    /// Nothing was sent.
    Connecting(BoxError),
    Talking(BoxError),
    /// A successful reply was longer than allowed.
    TooLong(StatusCode),
}

/// Adds to a reply's body. False when the rest is to be left unread: the status of a failure says all
/// that matters, however long its page is.
pub(crate) fn append(body: &mut Vec<u8>, chunk: &[u8], status: StatusCode, max_reply: u64) -> Result<bool, Broken> {
    if (body.len() + chunk.len()) as u64 > max_reply {
        return if status.is_success() { Err(Broken::TooLong(status)) } else { Ok(false) };
    }
    body.extend_from_slice(chunk);
    Ok(true)
}

struct Line {
    sender: http1::SendRequest<Full<Bytes>>,
    /// None once it has ended.
    driver: Option<http1::Connection<MaybeHttpsStream<TokioIo<TcpStream>>, Full<Bytes>>>,
    used: Instant,
}

impl Line {
    fn drive(driver: &mut Option<impl Future + Unpin>, context: &mut Context<'_>) {
        // An error that ends it also reaches the request, if there is one.
        if driver.as_mut().is_some_and(|driver| Pin::new(driver).poll(context).is_ready()) {
            *driver = None;
        }
    }

    /// Also notices that the server has closed it since its last use.
    fn is_usable(&mut self, now: Instant) -> bool {
        Self::drive(&mut self.driver, &mut Context::from_waker(Waker::noop()));
        self.driver.is_some() && self.sender.is_ready() && now < self.used + LONGEST_IDLE
    }

    async fn exchange(&mut self, request: Request<Full<Bytes>>, max_reply: u64) -> Result<Reply, Broken> {
        let sent = self.sender.send_request(request);
        let mut reading = std::pin::pin!(async {
            let (head, mut incoming) = sent.await.map_err(|error| Broken::Talking(error.into()))?.into_parts();
            let mut body = Vec::new();
            while let Some(frame) = incoming.frame().await {
                let Ok(chunk) = frame.map_err(|error| Broken::Talking(error.into()))?.into_data() else { continue };
                if !append(&mut body, &chunk, head.status, max_reply)? {
                    break;
                }
            }
            Ok(Reply { status: head.status, headers: head.headers, body: body.into() })
        });
        std::future::poll_fn(|context| {
            Self::drive(&mut self.driver, context);
            reading.as_mut().poll(context)
        })
        .await
    }
}

pub(crate) struct Pool {
    origin: Uri,
    connector: HttpsConnector<HttpConnector>,
    connect_timeout: Duration,
    /// The most recently used is last.
    #[expect(clippy::vec_box, reason = "a line is large, and goes in and out for every request")]
    idle: Mutex<Vec<Box<Line>>>,
}

impl Pool {
    pub fn new(origin: Uri, tls: ClientConfig, connect_timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(connect_timeout));
        Self { origin, connector: HttpsConnector::from((tcp, tls)), connect_timeout, idle: Mutex::default() }
    }

    pub async fn send(&self, request: Request<Full<Bytes>>, max_reply: u64) -> Result<Reply, Broken> {
        let now = Instant::now();
        let idle =
            std::iter::from_fn(|| self.idle.lock().pop()).find_map(|mut line| line.is_usable(now).then_some(line));
        let mut line = match idle {
            Some(line) => line,
            None => Box::pin(self.connect()).await.map_err(Broken::Connecting)?,
        };
        let reply = line.exchange(request, max_reply).await?;
        if line.driver.is_some() {
            line.used = now;
            self.idle.lock().push(line);
        }
        Ok(reply)
    }

    async fn connect(&self) -> Result<Box<Line>, BoxError> {
        let connecting = self.connector.clone().call(self.origin.clone());
        let stream =
            tokio::time::timeout(self.connect_timeout, connecting).await.map_err(|_| "operation timed out")??;
        let (sender, driver) = http1::Builder::new().writev(false).handshake(stream).await?;
        Ok(Box::new(Line { sender, driver: Some(driver), used: Instant::now() }))
    }

    /// Closes the connections that have been idle too long, or that the server has closed.
    pub fn sweep(&self) {
        let now = Instant::now();
        self.idle.lock().retain_mut(|line| line.is_usable(now));
    }
}
