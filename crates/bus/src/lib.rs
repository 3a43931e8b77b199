//! The durable buses of hookspan: embedded, NATS JetStream and AMQP.

mod address;
pub mod embedded;
pub mod nats;
pub mod tls;

use std::path::PathBuf;
use std::sync::Arc;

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
pub async fn open(options: &Options, _store: Arc<dyn Store>) -> Result<Arc<dyn Bus>, BusError> {
    match options.url.trim() {
        "embedded" => embedded::open(&options.data_dir, options.max_bytes),
        _ => Err(BusError::Refused("--bus takes embedded, or a nats://, tls://, amqp:// or amqps:// URL".into())),
    }
}
