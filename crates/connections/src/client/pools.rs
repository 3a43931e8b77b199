//! reqwest's clients, each of which is a pool of sockets: how they are set up, and when they are replaced.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hookspan_connect::tls;
use hookspan_core::{Cause, Failure};
use http::header::ACCEPT_ENCODING;
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use reqwest::Client;
use tokio::time::Instant;

use super::errors::root_cause;
use super::proxy::Proxies;

const AGENT: &str = concat!("hookspan/", env!("CARGO_PKG_VERSION"));

/// A socket that is always busy would never notice that its host's name has moved.
const LONGEST_AGE: Duration = Duration::from_secs(60);

/// Routers and load balancers forget quiet connections without a word, most after a minute or more.
const LONGEST_IDLE: Duration = Duration::from_secs(50);

/// In HTTP/2 a call that times out leaves its socket in use, so pings must find a dead one.
const PING: Duration = Duration::from_secs(10);

const MOST_HEADERS: usize = 1024;
const LONGEST_HEAD: u32 = 256 << 10;

/// A reply that waits for room holds up to a stream's window. Together they must not use up the socket's.
const STREAM_WINDOW: u32 = 512 << 10;
const SOCKET_WINDOW: u32 = 1 << 30;

pub(super) struct Pools {
    tls: tls::Settings,
    connect_timeout: Duration,
    offers_http2: AtomicBool,
    /// The one for HTTP/1.1 alone and the one that offers HTTP/2, each with the time at which it was made.
    clients: Mutex<[Option<(Client, Instant)>; 2]>,
}

impl Pools {
    pub fn new(tls: tls::Settings, connect_timeout: Duration, offers_http2: bool) -> Self {
        Self { tls, connect_timeout, offers_http2: offers_http2.into(), clients: Mutex::default() }
    }

    /// A client that has been replaced ends its calls, and then closes its sockets.
    pub fn client(&self, needs_http1: bool, now: Instant) -> Result<Client, Failure> {
        let offers_http2 = !needs_http1 && self.offers_http2.load(Relaxed);
        match &mut self.clients.lock()[usize::from(offers_http2)] {
            Some((client, made)) if now < *made + LONGEST_AGE => Ok(client.clone()),
            place => {
                let client = self.build(offers_http2).map_err(|why| Failure::Unreachable(Cause::new(why)))?;
                Ok(place.insert((client, now)).0.clone())
            }
        }
    }

    pub fn give_up_http2(&self) {
        self.offers_http2.store(false, Relaxed);
    }

    fn build(&self, offers_http2: bool) -> Result<Client, String> {
        let mut tls = self.tls.config();
        if offers_http2 {
            tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        }
        let builder = Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(AGENT)
            .default_headers(HeaderMap::from_iter([(ACCEPT_ENCODING, HeaderValue::from_static("gzip"))]))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(self.connect_timeout)
            .pool_idle_timeout(LONGEST_IDLE)
            .http1_allow_spaces_after_header_name_in_responses(true)
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_ignore_invalid_headers_in_responses(true)
            .http1_max_headers(MOST_HEADERS)
            .http2_max_header_list_size(LONGEST_HEAD)
            .http2_initial_stream_window_size(STREAM_WINDOW)
            .http2_initial_connection_window_size(SOCKET_WINDOW)
            .http2_keep_alive_interval(PING)
            .http2_keep_alive_timeout(PING);
        Proxies::from_env()?.apply(builder).build().map_err(|error| root_cause(&error))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    /// Answers each request with the number of its socket.
    async fn count_sockets(listener: TcpListener) {
        for number in 1..10 {
            let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
            tokio::spawn(async move {
                while let Ok(Some(line)) = lines.next_line().await {
                    if line.is_empty() {
                        let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\r\n{number}");
                        lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
                    }
                }
            });
        }
    }

    #[tokio::test]
    async fn a_socket_is_used_again_only_until_it_is_old() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(count_sockets(listener));
        let (pools, start) = (Pools::new(tls::Settings::default(), LONGEST_AGE, true), Instant::now());
        let mut sockets = Vec::new();
        for seconds in [0, 30, 59, 60, 90] {
            let client = pools.client(false, start + Duration::from_secs(seconds)).unwrap();
            sockets.push(client.get(&url).send().await.unwrap().text().await.unwrap());
        }
        assert_eq!(sockets, ["1", "1", "1", "2", "2"]);
    }
}
