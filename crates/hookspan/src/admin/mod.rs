//! The admin port: probes and metrics for anyone who reaches it, and the API and the console behind
//! the [`guard`].
//!
//! It answers from the first moment, also while the bridge waits for a broker, so that liveness
//! never depends on one.

mod guard;
pub mod hooks;
pub mod login;
pub mod queues;
pub mod reply;
mod status;

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::http::{Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hookspan_core::Secret;
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use metrics_exporter_prometheus::{BuildError, PrometheusBuilder, PrometheusHandle};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::reply::ApiError;
use crate::bridge::Bridge;
use crate::console;

/// Seconds, from a quick call to an event that waited a day.
const BUCKETS: [f64; 17] =
    [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 3600.0, 86_400.0];

/// Histogram samples pile up until they are folded into their buckets.
const FOLD_EVERY: Duration = Duration::from_secs(2);

pub struct Admin {
    token: Option<Secret>,
    metrics: PrometheusHandle,
    stopping: CancellationToken,
    running: OnceLock<(Arc<Bridge>, Router)>,
}

impl Admin {
    /// Starts to record metrics and to answer. `/readyz` fails until `attach`, and after `stopping`.
    pub fn start(
        listener: TcpListener,
        token: Option<Secret>,
        stopping: CancellationToken,
    ) -> Result<Arc<Self>, BuildError> {
        let metrics = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
        metrics::describe_gauge!("hookspan_build_info", "Always 1. The label is the running version.");
        metrics::gauge!("hookspan_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1.0);
        for name in ["hookspan_bus_up", "hookspan_state_up"] {
            metrics::gauge!(name).set(0.0);
        }
        let admin = Arc::new(Self { token, metrics: metrics.clone(), stopping, running: OnceLock::new() });
        tokio::spawn(admin.clone().serve(listener));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(FOLD_EVERY).await;
                metrics.run_upkeep();
            }
        });
        Ok(admin)
    }

    pub fn attach(&self, bridge: Arc<Bridge>) {
        let own = status::routes().merge(queues::routes()).merge(login::routes()).merge(hooks::routes());
        let router =
            own.with_state(bridge.clone()).merge(console::api(bridge.history.clone())).merge(console::page()).fallback(
                async || ApiError::new(StatusCode::NOT_FOUND, "there is no such route; webhooks go to the other port"),
            );
        let _ = self.running.set((bridge, router));
    }

    async fn serve(self: Arc<Self>, listener: TcpListener) {
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let admin = self.clone();
            tokio::spawn(async move {
                let service = service_fn(|request| async {
                    Ok::<_, std::convert::Infallible>(admin.answer(request, peer).await)
                });
                let mut http = hyper::server::conn::http1::Builder::new();
                let _ = http.timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), service).await;
            });
        }
    }

    async fn answer(&self, mut request: Request<Incoming>, peer: SocketAddr) -> Response {
        let running = self.running.get();
        match request.uri().path() {
            "/healthz" => "ok\n".into_response(),
            // A bus that goes down later leaves it ready: senders then get a 503 that says why.
            "/readyz" => match running {
                _ if self.stopping.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n").into_response(),
                None => (StatusCode::SERVICE_UNAVAILABLE, "starting\n").into_response(),
                Some(_) => "ready\n".into_response(),
            },
            "/metrics" => {
                if let Some((bridge, _)) = running {
                    bridge.engine.refresh_gauges().await;
                }
                ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.metrics.render())
                    .into_response()
            }
            path => {
                let verdict = guard::check(self.token.as_ref(), request.headers(), peer.ip());
                // The console's files hold no data, and it needs them to ask for the token.
                let is_page = self.token.is_some() && !path.starts_with("/api");
                let status = verdict.as_ref().err().filter(|_| path == "/").map(|refusal| refusal.status);
                match (verdict, running) {
                    (Err(refusal), _) if !is_page => refusal.into_response(),
                    (_, None) => {
                        ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the bridge is starting").into_response()
                    }
                    (_, Some((bridge, router))) => {
                        request.extensions_mut().insert(bridge.plan());
                        let mut response = TowerToHyperService::new(router.clone()).call(request).await.into_response();
                        *response.status_mut() = status.unwrap_or(response.status());
                        response
                    }
                }
            }
        }
    }
}
