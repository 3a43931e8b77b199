//! The HTTP client: one request and one whole reply, within a time limit and a size limit.

use std::error::Error;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use hookspan_config::Size;
use hookspan_core::{Cause, Failure};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use hyper_util::client::proxy::matcher::Matcher;
use parking_lot::RwLock;
use reqwest::{Client, Response, Upgraded};
use rustls::{ClientConfig, RootCertStore};
use url::{Position, Url};

use crate::pool::{LARGEST_REQUEST, LONGEST_IDLE, Pool};
use crate::room::Room;
use crate::wire::{self, AGENT, Broken};
use crate::{Reply, address};

const LONGEST_CONNECT: Duration = Duration::from_secs(10);

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// The clients of one connection, by origin. Each is made on first use, so that `check` does no I/O
/// and an `http://` service never needs the system's certificates.
pub(crate) struct Network {
    timeout: Duration,
    room: Room,
    private_roots: RootCertStore,
    origins: RwLock<Vec<Arc<Origin>>>,
}

struct Origin {
    /// A URL up to its path.
    text: String,
    tls: ClientConfig,
    /// None when the environment names a proxy for it.
    pool: Option<Pool>,
    client: OnceLock<Client>,
}

impl Network {
    pub fn new(timeout: Duration, max_reply: u64, private_roots: RootCertStore) -> Self {
        Self { timeout, room: Room::new(max_reply), private_roots, origins: RwLock::default() }
    }

    /// Closes idle connections that are of no more use.
    pub fn sweep(&self) {
        self.origins.read().iter().filter_map(|origin| origin.pool.as_ref()).for_each(Pool::sweep);
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub async fn send(&self, method: &Method, url: &Url, headers: &HeaderMap, body: &Bytes) -> Result<Reply, Failure> {
        let origin = self.origin(url)?;
        let size = url.as_str().len() + headers.values().map(HeaderValue::len).sum::<usize>() + body.len();
        let Some(pool) = origin.pool.as_ref().filter(|_| size <= LARGEST_REQUEST) else {
            return Box::pin(self.send_by_client(method, url, headers, body)).await;
        };

        let sending = pool.send(method, wire::request(method, url, headers, body), &self.room);
        match tokio::time::timeout(self.timeout, sending).await {
            Ok(result) => result.map_err(|broken| self.explain(url, broken)),
            Err(_) => Err(self.timed_out(url)),
        }
    }

    async fn send_by_client(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        body: &Bytes,
    ) -> Result<Reply, Failure> {
        let mut request = reqwest::Request::new(method.clone(), url.clone());
        (*request.headers_mut(), *request.body_mut()) = (headers.clone(), Some(body.clone().into()));
        if body.is_empty() && wire::needs_length(method) {
            request.headers_mut().insert(http::header::CONTENT_LENGTH, 0.into());
        }
        self.in_time(url, async { self.read(url, self.execute(url, request).await?).await }).await
    }

    /// Makes the opening handshake of a WebSocket.
    pub async fn upgrade(&self, url: &Url, headers: HeaderMap) -> Result<(Upgraded, HeaderMap), Failure> {
        let over_http = Url::parse(&url.as_str().replacen("ws", "http", 1)).map_err(Failure::permanent)?;
        let mut request = reqwest::Request::new(Method::GET, over_http);
        *request.headers_mut() = headers;
        self.in_time(url, async {
            let response = self.execute(url, request).await?;
            if response.status() != StatusCode::SWITCHING_PROTOCOLS {
                let reply = self.read(url, response).await?;
                reply.check()?;
                return Err(Failure::permanent(format!("the server did not open a WebSocket: {}", reply.summary())));
            }
            let headers = response.headers().clone();
            Ok((response.upgrade().await.map_err(|error| self.failed(url, error))?, headers))
        })
        .await
    }

    async fn in_time<T>(&self, url: &Url, call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        tokio::time::timeout(self.timeout, call).await.unwrap_or_else(|_| Err(self.timed_out(url)))
    }

    fn timed_out(&self, url: &Url) -> Failure {
        Failure::retry(format!("{} did not answer within the `timeout` of {:?}", address::host(url), self.timeout))
    }

    /// Shorter than the whole, so that a host which drops packets counts as unreachable.
    fn connect_timeout(&self) -> Duration {
        self.timeout.mul_f64(0.9).min(LONGEST_CONNECT)
    }

    fn origin(&self, url: &Url) -> Result<Arc<Origin>, Failure> {
        let text = &url[..Position::BeforePath];
        if let Some(origin) = self.origins.read().iter().find(|origin| origin.text == text) {
            return Ok(origin.clone());
        }
        let host = address::host(url);
        let uri = format!("{}://{host}", url.scheme()).parse().map_err(|error| unusable(url, &error))?;
        let tls = self.tls(url.scheme() == "https").map_err(|error| Failure::Unreachable(Cause::new(error)))?;
        let is_direct = Matcher::from_env().intercept(&uri).is_none();
        let pool = is_direct.then(|| Pool::new(uri, tls.clone(), self.connect_timeout()));
        let origin = Arc::new(Origin { text: text.into(), tls, pool, client: OnceLock::new() });
        self.origins.write().push(origin.clone());
        Ok(origin)
    }

    async fn execute(&self, url: &Url, request: reqwest::Request) -> Result<Response, Failure> {
        let origin = self.origin(request.url())?;
        let client = match origin.client.get() {
            Some(client) => client,
            None => {
                let built = Client::builder()
                    .tls_backend_preconfigured(origin.tls.clone())
                    .user_agent(AGENT)
                    .pool_idle_timeout(LONGEST_IDLE)
                    .redirect(reqwest::redirect::Policy::none())
                    .retry(reqwest::retry::never())
                    .connect_timeout(self.connect_timeout())
                    .build()
                    .map_err(|error| self.explain(url, Broken::Connecting(error.into())))?;
                origin.client.get_or_init(|| built)
            }
        };
        client.execute(request).await.map_err(|error| self.failed(url, error))
    }

    async fn read(&self, url: &Url, mut response: Response) -> Result<Reply, Failure> {
        let (status, headers) = (response.status(), response.headers().into());
        let mut body = self.room.body(status);
        while let Some(chunk) = response.chunk().await.map_err(|error| self.failed(url, error))?
            && body.add(&chunk).await.map_err(|broken| self.explain(url, broken))?
        {}
        Ok(Reply { status, headers, body: body.bytes.into() })
    }

    fn failed(&self, url: &Url, error: reqwest::Error) -> Failure {
        match error.without_url() {
            error if error.is_builder() => unusable(url, &error),
            error if error.is_connect() => self.explain(url, Broken::Connecting(error.into())),
            error => self.explain(url, Broken::Talking(error.into())),
        }
    }

    fn explain(&self, url: &Url, broken: Broken) -> Failure {
        let host = address::host(url);
        match broken {
            Broken::Connecting(error) => {
                let reason = root_cause(&*error);
                let help = if reason.contains("UnknownIssuer") {
                    " (for a private CA, set the connection's `ca`)"
                } else {
                    ""
                };
                Failure::Unreachable(Cause::new(format!("cannot connect to {host}: {reason}{help}")))
            }
            Broken::Talking(error) => {
                Failure::retry(format!("the request to {host} broke off: {}", root_cause(&*error)))
            }
            Broken::TooLong(status) => Failure::permanent(format!(
                "the reply (HTTP {status}) is larger than the connection's `max_reply` of {}",
                Size(self.room.max_reply)
            )),
        }
    }

    fn tls(&self, secure: bool) -> Result<ClientConfig, String> {
        let mut roots = self.private_roots.clone();
        if secure {
            roots.extend(SYSTEM_ROOTS.roots.iter().cloned());
            if roots.is_empty() {
                return Err("this machine has no CA certificates: install them, or set the connection's `ca`".into());
            }
        }
        #[allow(
            deprecated,
            reason = "ring is the one provider in the build, though it has no post-quantum key exchange"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider)).with_safe_default_protocol_versions();
        Ok(builder.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth())
    }
}

fn unusable(url: &Url, error: &dyn Error) -> Failure {
    Failure::permanent(format!("the request to {} cannot be made: {}", address::host(url), root_cause(error)))
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
