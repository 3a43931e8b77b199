//! The HTTP client: one request and one whole reply, within a time limit and a size limit.

use std::error::Error;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use hookspan_core::{Cause, Failure};
use http::{HeaderMap, Method, StatusCode};
use reqwest::{Client, Response, Upgraded};
use rustls::{ClientConfig, RootCertStore};
use url::Url;

use crate::{Reply, address};

const USER_AGENT: &str = concat!("hookspan/", env!("CARGO_PKG_VERSION"));
const LONGEST_CONNECT: Duration = Duration::from_secs(10);

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// The clients of one connection. Each is made on first use, so that `check` does no I/O and an
/// `http://` service never needs the system's certificates.
pub(crate) struct Network {
    timeout: Duration,
    max_reply: u64,
    private_roots: RootCertStore,
    plain: OnceLock<Result<Client, String>>,
    secure: OnceLock<Result<Client, String>>,
}

impl Network {
    pub fn new(timeout: Duration, max_reply: u64, private_roots: RootCertStore) -> Self {
        Self { timeout, max_reply, private_roots, plain: OnceLock::new(), secure: OnceLock::new() }
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub async fn send(&self, method: Method, url: &Url, mut headers: HeaderMap, body: Bytes) -> Result<Reply, Failure> {
        if body.is_empty() && matches!(method, Method::POST | Method::PUT | Method::PATCH) {
            // Some servers answer 411 without it.
            headers.insert(http::header::CONTENT_LENGTH, 0.into());
        }
        let mut request = reqwest::Request::new(method, url.clone());
        *request.headers_mut() = headers;
        *request.body_mut() = Some(body.into());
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
            Ok((response.upgrade().await.map_err(|error| failed(url, error))?, headers))
        })
        .await
    }

    async fn in_time<T>(&self, url: &Url, call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        tokio::time::timeout(self.timeout, call).await.unwrap_or_else(|_| {
            Err(Failure::retry(format!(
                "{} did not answer within the `timeout` of {:?}",
                address::host(url),
                self.timeout
            )))
        })
    }

    async fn execute(&self, url: &Url, request: reqwest::Request) -> Result<Response, Failure> {
        let secure = request.url().scheme() == "https";
        let client = if secure { &self.secure } else { &self.plain }.get_or_init(|| self.client(secure));
        let client = client.as_ref().map_err(|error| Failure::Unreachable(Cause::new(error)))?;
        client.execute(request).await.map_err(|error| failed(url, error))
    }

    async fn read(&self, url: &Url, mut response: Response) -> Result<Reply, Failure> {
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| failed(url, error))? {
            if (body.len() + chunk.len()) as u64 > self.max_reply {
                // The status of a failure says all that matters, however long its page is.
                if !status.is_success() {
                    break;
                }
                return Err(Failure::permanent(format!(
                    "the reply (HTTP {status}) is larger than the connection's `max_reply` of {}",
                    size(self.max_reply)
                )));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Reply { status, headers, body: body.into() })
    }

    fn client(&self, secure: bool) -> Result<Client, String> {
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
        let tls = ClientConfig::builder_with_provider(Arc::new(provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(USER_AGENT)
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            // Shorter than the whole, so that a host which drops packets counts as unreachable.
            .connect_timeout(self.timeout.mul_f64(0.9).min(LONGEST_CONNECT))
            .build()
            .map_err(|error| format!("the HTTP client cannot be set up: {}", root_cause(&error)))
    }
}

fn failed(url: &Url, error: reqwest::Error) -> Failure {
    let error = error.without_url();
    let (host, reason) = (address::host(url), root_cause(&error));
    if error.is_connect() {
        let help = if reason.contains("UnknownIssuer") { " (for a private CA, set the connection's `ca`)" } else { "" };
        Failure::Unreachable(Cause::new(format!("cannot connect to {host}: {reason}{help}")))
    } else if error.is_builder() {
        Failure::permanent(format!("the request to {host} cannot be made: {reason}"))
    } else {
        Failure::retry(format!("the request to {host} broke off: {reason}"))
    }
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

fn size(bytes: u64) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} bytes"),
    }
}
