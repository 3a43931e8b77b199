//! Keep-alive connections to one origin.
//!
//! reqwest and hyper hand each request and each reply through channels to a connection's own task.
//! Here the caller writes to the connection that it has taken and reads the reply, which costs far less.
//! Proxies, WebSockets and large requests are left to reqwest.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use http::{Method, Uri};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio::io::{AsyncBufRead, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tower_service::Service;

use crate::Reply;
use crate::room::Room;
use crate::wire::{self, BoxError, Broken, talking};

/// Nothing is read until the request is written, so it must fit in the sockets' buffers: a server
/// may answer a larger one, with 413 say, without reading it.
pub(crate) const LARGEST_REQUEST: usize = 32 << 10;

/// Routers and load balancers forget quiet connections without a word, most after a minute or more.
pub(crate) const LONGEST_IDLE: Duration = Duration::from_secs(50);

struct Line {
    stream: BufReader<TokioIo<MaybeHttpsStream<TokioIo<TcpStream>>>>,
    used: Instant,
}

impl Line {
    /// Also notices that the server has closed it, or has sent something unasked, since its last use.
    fn is_usable(&mut self, now: Instant) -> bool {
        now < self.used + LONGEST_IDLE
            && Pin::new(&mut self.stream).poll_fill_buf(&mut Context::from_waker(Waker::noop())).is_pending()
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

    /// Sends what [`wire::request`] made.
    pub async fn send(&self, method: &Method, request: Vec<u8>, room: &Room) -> Result<Reply, Broken> {
        let now = Instant::now();
        let idle =
            std::iter::from_fn(|| self.idle.lock().pop()).find_map(|mut line| line.is_usable(now).then_some(line));
        let mut line = match idle {
            Some(line) => line,
            None => Box::pin(self.connect()).await.map_err(Broken::Connecting)?,
        };
        line.stream.write_all(&request).await.map_err(talking)?;
        drop(request);
        line.stream.flush().await.map_err(talking)?;
        let (reply, is_reusable) = wire::reply(&mut line.stream, method, room).await?;
        if is_reusable && line.stream.buffer().is_empty() {
            line.used = now;
            self.idle.lock().push(line);
        }
        Ok(reply)
    }

    async fn connect(&self) -> Result<Box<Line>, BoxError> {
        let connecting = self.connector.clone().call(self.origin.clone());
        let stream =
            tokio::time::timeout(self.connect_timeout, connecting).await.map_err(|_| "operation timed out")??;
        Ok(Box::new(Line { stream: BufReader::new(TokioIo::new(stream)), used: Instant::now() }))
    }

    /// Closes the connections that have been idle too long, or that the server has closed.
    pub fn sweep(&self) {
        let now = Instant::now();
        self.idle.lock().retain_mut(|line| line.is_usable(now));
    }
}
