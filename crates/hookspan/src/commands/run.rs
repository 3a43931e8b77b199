//! `hookspan run`: starts the parts in order, and stops them in the reverse order.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{Size, Span};
use hookspan_connections::{Services, Transport};
use hookspan_core::{Backoff, Bus, BusError, Lease, Leases, Secret, StoreError};
use hookspan_engine::{Engine, Parts};
use hookspan_sources::Sources;
use hookspan_state::State;
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::{Failed, Result};
use crate::admin::Admin;
use crate::backends::Backends;
use crate::bridge::Bridge;
use crate::console::History;
use crate::logging::{self, Format};
use crate::plan::{self, Plan};
use crate::signals::{self, Signals};

#[derive(clap::Args)]
#[command(after_help = "Set HOOKSPAN_STATE_KEY to encrypt the OAuth tokens in the state store.")]
pub struct Args {
    /// Pipeline files, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The public port, which serves only /hooks/
    #[arg(long, env = "HOOKSPAN_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDRESS")]
    listen: String,
    /// The port for probes, metrics, the API and the console
    #[arg(long, env = "HOOKSPAN_ADMIN_LISTEN", default_value = "127.0.0.1:8081", value_name = "ADDRESS")]
    admin_listen: String,
    /// Opens the API and the console to whoever sends it. With none, they answer only this machine
    #[arg(long, env = "HOOKSPAN_ADMIN_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    admin_token: Option<String>,
    /// Where senders reach the public port, for `register:`
    #[arg(long, env = "HOOKSPAN_PUBLIC_URL", value_name = "URL")]
    public_url: Option<Url>,
    /// Print each request in place of sending it, and leave the real bus and state alone
    #[arg(long, env = "HOOKSPAN_DRY_RUN", value_parser = clap::builder::BoolishValueParser::new())]
    dry_run: bool,
    #[arg(long, env = "HOOKSPAN_LOG_FORMAT", value_enum, default_value = "text", value_name = "FORMAT")]
    log_format: Format,
    /// error, warn, info or debug, which has a line for each event
    #[arg(long, env = "HOOKSPAN_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: tracing::Level,
    /// The largest webhook body, after decompression
    #[arg(long, env = "HOOKSPAN_MAX_BODY", default_value = "5MiB", value_name = "SIZE")]
    max_body: Size,
    /// How long a sender may take to send a request
    #[arg(long, env = "HOOKSPAN_REQUEST_TIMEOUT", default_value = "30s", value_name = "DURATION")]
    request_timeout: Span,
    /// How long a connection may stay open between requests. Keep it above what a proxy in front allows
    #[arg(long, env = "HOOKSPAN_IDLE_TIMEOUT", default_value_t = Span(Sources::IDLE_TIMEOUT), value_name = "DURATION")]
    idle_timeout: Span,
    /// How long a removed pipeline keeps collecting events, in case it comes back
    #[arg(long, env = "HOOKSPAN_REMOVAL_GRACE", default_value = "10m", value_name = "DURATION")]
    removal_grace: Span,
    /// On SIGTERM, how long /readyz fails before the public port closes
    #[arg(long, env = "HOOKSPAN_DRAIN_DELAY", default_value = "200ms", value_name = "DURATION")]
    drain_delay: Span,
    /// After that, how long requests and steps in flight have to finish
    #[arg(long, env = "HOOKSPAN_DRAIN_TIMEOUT", default_value = "20s", value_name = "DURATION")]
    drain_timeout: Span,
    /// Threads for requests and pipelines. One uses the least CPU for each event
    #[arg(long, env = "HOOKSPAN_THREADS", default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    pub threads: u8,
    #[command(flatten)]
    backends: Backends,
}

/// The time that the last writes get, on top of `--drain-timeout`.
const CLOSING: Duration = Duration::from_secs(3);

pub async fn run(args: Args) -> Result {
    args.backends.check()?;
    hookspan_connections::check_proxies().map_err(Failed::because)?;
    let Signals { stop, mut hangup } = signals::listen()?;
    signals::allow_many_sockets();
    logging::start(args.log_format, args.log_level);
    // A mistake in the files is reported before anything is opened or waited for.
    let State { store, leases, .. } = hookspan_state::memory();
    load(&args, &Services { store, leases, transport: Transport::DryRun })?;

    let scratch = args.dry_run.then(tempfile::tempdir).transpose()?;
    let backends = scratch.as_ref().map_or_else(|| args.backends.clone(), |dir| args.backends.local(dir.path().into()));
    // Of two bridges on one folder, the second must hear of the folder and not of the ports.
    let early_state = if backends.has_local_state() { Some(backends.open_state().await?) } else { None };
    if let Some(state) = &early_state {
        super::migrate::refuse_if_migrated(&*state.store, &backends.data_dir).await?;
    }
    let admin_listener = bind(&args.admin_listen, "--admin-listen").await?;
    let admin_address = admin_listener.local_addr()?;
    let token = args.admin_token.as_deref().map(str::trim).filter(|token| !token.is_empty()).map(Secret::new);
    let admin = Admin::start(admin_listener, token, stop.clone())?;

    let Some(started) = stop.run_until_cancelled(start(&args, &backends, early_state)).await else { return Ok(()) };
    let Started { state, bus, bridge, inputs, listener, alone } = started?;
    let address = listener.local_addr()?;
    let (close_port, stop_history) = (CancellationToken::new(), CancellationToken::new());
    let ingress =
        tokio::spawn(bridge.sources.clone().serve_with_idle_timeout(listener, args.idle_timeout.0, close_port.clone()));
    let history = tokio::spawn(bridge.history.clone().run(stop_history.clone()));
    admin.attach(bridge.clone());
    tracing::info!(listen = %address, admin = %admin_address, dry_run = args.dry_run, "ready");
    if args.log_format == Format::Text {
        greet(&bridge.plan(), address, admin_address);
    }

    stop.run_until_cancelled(bridge.follow(&args.paths, inputs, &mut hangup)).await;

    tracing::info!("stopping");
    bridge.engine.hand_over();
    tokio::time::sleep(args.drain_delay.0).await;
    let began = Instant::now();
    close_port.cancel();
    let _ =
        timeout_at(began + args.drain_timeout.0 / 2, async { tokio::join!(ingress, bridge.sources.shutdown()) }).await;
    bridge.engine.shutdown(args.drain_timeout.0.saturating_sub(began.elapsed())).await;
    stop_history.cancel();
    let _ = timeout_at(began + args.drain_timeout.0 + CLOSING, bridge.settle_connections()).await;
    let _ = tokio::time::timeout(CLOSING, async { tokio::join!(history, bus.close()) }).await;
    drop(alone);
    let _ = tokio::time::timeout(CLOSING, state.close()).await;
    tracing::info!("stopped");
    Ok(())
}

struct Started {
    state: State,
    bus: Arc<dyn Bus>,
    bridge: Arc<Bridge>,
    inputs: plan::Inputs,
    listener: TcpListener,
    alone: Option<Arc<dyn Lease>>,
}

async fn start(args: &Args, backends: &Backends, state: Option<State>) -> Result<Started> {
    let state = match state {
        Some(state) => state,
        None => {
            patiently("the state store", || backends.open_state(), |error| matches!(error, StoreError::Refused(_)))
                .await?
        }
    };
    metrics::gauge!("hookspan_state_up").set(1.0);
    let (store, leases) = (state.store.clone(), state.leases.clone());
    let alone = if backends.is_embedded() && store.is_shared() { Some(be_alone(&*leases).await?) } else { None };
    let bus = patiently("the bus", || backends.open_bus(store.clone()), |error| matches!(error, BusError::Refused(_)))
        .await?;

    let transport = if args.dry_run { Transport::DryRun } else { Transport::Network };
    let services = Services { store: store.clone(), leases: leases.clone(), transport };
    let (plan, inputs, warnings) = load(args, &services)?;
    if !warnings.is_empty() {
        report(args, &warnings, false);
    }
    let listener = bind(&args.listen, "--listen").await?;
    let history = History::new(store.clone());
    let parts = Parts { bus: bus.clone(), store: store.clone(), leases: leases.clone() };
    let engine = Engine::new(parts, history.clone(), args.removal_grace.0);
    engine.limit_waiting(backends.bus_max_size.0);
    let sources = Sources::new(hookspan_sources::Options {
        intake: engine.clone(),
        store,
        leases,
        public_url: args.public_url.clone(),
        max_body: usize::try_from(args.max_body.0).unwrap_or(usize::MAX),
        request_timeout: args.request_timeout.0,
        dry_run: args.dry_run,
    });
    let bridge = Arc::new(Bridge::new(engine, sources, history, services, plan.clone()));
    patiently("the bus and the state store", || bridge.apply(plan.clone()), hookspan_engine::Error::is_final).await?;
    Ok(Started { state, bus, bridge, inputs, listener, alone })
}

/// Replicas on the embedded bus would share leases but not events, so there must be only one.
async fn be_alone(leases: &dyn Leases) -> Result<Arc<dyn Lease>> {
    // The lease of a bridge that was killed runs out well within this.
    let turn = tokio::time::timeout(Duration::from_secs(20), leases.lock("embedded/bus")).await;
    Ok(turn.map_err(|_| {
        Failed::because(
            "another bridge on the embedded bus uses this --state and --namespace; replicas need a broker (--bus)",
        )
    })??)
}

/// The plan, what it was read from, and any warnings.
fn load(args: &Args, services: &Services) -> Result<(Arc<Plan>, plan::Inputs, String)> {
    let loaded = plan::load(&args.paths, services, None);
    let messages = loaded.diagnostics.to_string();
    let Some(plan) = loaded.plan else {
        report(args, &messages, true);
        return Err(Failed::Reported);
    };
    Ok((Arc::new(plan), loaded.inputs, messages))
}

fn report(args: &Args, messages: &str, is_error: bool) {
    match args.log_format {
        Format::Text => eprintln!("{}", messages.trim_end()),
        Format::Json if is_error => tracing::error!("{messages}"),
        Format::Json => tracing::warn!("{messages}"),
    }
}

async fn bind(address: &str, flag: &str) -> Result<TcpListener> {
    // `:8080` is a common way to say every interface.
    let full = if address.starts_with(':') { format!("0.0.0.0{address}") } else { address.to_owned() };
    TcpListener::bind(full)
        .await
        .map_err(|error| Failed::because(format!("cannot listen on {address} ({flag}): {error}")))
}

/// Tries until it works, since a broker may start after the bridge does.
async fn patiently<T, E: Display, F: Future<Output = std::result::Result<T, E>>>(
    what: &str,
    attempt: impl Fn() -> F,
    is_final: impl Fn(&E) -> bool,
) -> Result<T> {
    const BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(2));
    let mut failures = 0;
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(error) if is_final(&error) => return Err(Failed::because(error)),
            Err(error) if failures % 15 == 0 => tracing::warn!(%error, "waiting for {what}"),
            Err(_) => {}
        }
        failures += 1;
        tokio::time::sleep(BACKOFF.after(failures)).await;
    }
}

/// Tells a person at a terminal what to try.
fn greet(plan: &Plan, public: std::net::SocketAddr, admin: std::net::SocketAddr) {
    let url = |address: std::net::SocketAddr| match address.ip().is_unspecified() {
        true => format!("http://127.0.0.1:{}", address.port()),
        false => format!("http://{address}"),
    };
    let example = plan.sources.iter().find_map(|source| source.example_curl(&url(public)));
    let example =
        example.map(|curl| format!("Send an event from another terminal:\n\n  {curl}\n\n")).unwrap_or_default();
    let _ = super::print(format!("\n{example}The console is at {}/\n", url(admin)));
}
