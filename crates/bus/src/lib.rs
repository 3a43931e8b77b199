//! The durable buses of hookspan: embedded, NATS JetStream and AMQP.
//!
//! All three keep the contract of [`hookspan_core::Bus`], which `tests/conformance` checks. The two
//! brokers share their routing (`routes`) and the engine's side of a subscription (`feed`).

mod amqp;
mod broker;
mod echoes;
pub mod embedded;
mod envelope;
mod feed;
mod interest;
pub mod nats;
mod routes;
mod tenures;

use std::path::PathBuf;
use std::sync::Arc;

pub use hookspan_connect::tls;
use hookspan_core::{Access, Bus, BusError, Store};

/// Which bus to use, and how to reach it.
#[derive(Clone)]
pub struct Options {
    /// `embedded`, or `nats://`, `tls://`, `amqp://` or `amqps://` URLs joined by commas.
    pub url: String,
    /// Begins the name of all that the bridge declares on a broker.
    pub namespace: String,
    /// Where the embedded bus keeps its file.
    pub data_dir: PathBuf,
    /// The bus is full when it holds this much.
    pub max_bytes: u64,
    /// How many of a broker's servers keep each event.
    pub replicas: usize,
    pub access: Access,
}

/// Opens the bus. It is `Unavailable` while a broker is not there yet, and the caller tries again.
pub async fn open(options: &Options, store: Arc<dyn Store>) -> Result<Arc<dyn Bus>, BusError> {
    open_in_domain(options, None, store).await
}

/// As [`open`]. On NATS it uses the JetStream of `domain`, which may be beyond a leaf node's link.
pub async fn open_in_domain(
    options: &Options,
    domain: Option<&str>,
    store: Arc<dyn Store>,
) -> Result<Arc<dyn Bus>, BusError> {
    broker::describe_metrics();
    hookspan_recovery::damage::describe_metrics();
    let url = options.url.trim().to_ascii_lowercase();
    match url.split_once("://") {
        None if url == "embedded" => embedded::open(&options.data_dir, options.max_bytes),
        Some(("nats" | "tls", _)) => nats::open(broker::checked(options)?, domain, store).await,
        Some(("amqp" | "amqps", _)) => amqp::open(broker::checked(options)?, store).await,
        _ => Err(BusError::Refused("--bus takes embedded, or a nats://, tls://, amqp:// or amqps:// URL".into())),
    }
}
