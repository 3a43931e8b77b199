//! The state stores, and the leases built on them.
//!
//! A store is chosen by its address. SQLite belongs to one process, so its leases are plain
//! mutexes and a restart takes them at once. NATS KV and PostgreSQL are shared by replicas, which
//! agree on owners through records in the store.

mod key;
mod leases;
mod memory;
mod nats;
mod postgres;
mod sqlite;

use std::path::PathBuf;
use std::sync::Arc;

use hookspan_core::{Access, BusError, Leases, Store, StoreError};

use crate::leases::{LocalLeases, SharedLeases};
use crate::nats::NatsStore;
use crate::postgres::PostgresStore;
use crate::sqlite::SqliteStore;

/// The version of the tables and buckets that this release makes.
const FORMAT: u32 = 1;

/// Where the state is kept.
#[derive(Clone)]
pub struct Options {
    /// `sqlite`, or the `nats://`, `tls://` or `postgres://` address of a server.
    pub url: String,
    /// Keeps this bridge apart from others on the same server.
    pub namespace: String,
    /// The folder of the SQLite store.
    pub data_dir: PathBuf,
    /// How many NATS servers hold a copy.
    pub replicas: usize,
    pub access: Access,
}

/// An open store and its leases.
#[derive(Clone)]
pub struct State {
    pub store: Arc<dyn Store>,
    pub leases: Arc<dyn Leases>,
    ending: Ending,
}

/// What [`State::close`] has to end.
#[derive(Clone)]
enum Ending {
    Nothing,
    Sqlite(Arc<SqliteStore>),
    Replica(Arc<SharedLeases>),
}

impl State {
    /// Gives up every lease, and on SQLite the data folder.
    pub async fn close(&self) {
        match &self.ending {
            Ending::Nothing => {}
            Ending::Sqlite(store) => store.close().await,
            Ending::Replica(leases) => leases.close().await,
        }
    }
}

/// Opens the store. It is `Unavailable` while a server is not there yet.
pub async fn open(options: &Options) -> Result<State, StoreError> {
    open_in_domain(options, None).await
}

/// As [`open`]. On NATS it uses the JetStream of `domain`, which may be beyond a leaf node's link.
pub async fn open_in_domain(options: &Options, domain: Option<&str>) -> Result<State, StoreError> {
    let url = options.url.trim();
    let (store, for_leases): (Arc<dyn Store>, Arc<dyn Store>) = match url.split_once("://") {
        None if url == "sqlite" => {
            let store = Arc::new(SqliteStore::open(&options.data_dir).await?);
            let leases = Arc::new(LocalLeases::default());
            return Ok(State { store: store.clone(), leases, ending: Ending::Sqlite(store) });
        }
        Some(("nats" | "tls", _)) => {
            let store = Arc::new(NatsStore::open(url, domain, options).await?);
            (store.clone(), store)
        }
        Some(("postgres" | "postgresql", _)) => {
            let store = PostgresStore::open(url, options).await?;
            // A heartbeat must not queue behind a backlog of writes.
            let for_leases = Arc::new(store.with_own_connections());
            (Arc::new(store), for_leases)
        }
        // The text may hold a password, so it is not repeated.
        _ => return Err(StoreError::Refused("--state takes sqlite, or a nats://, tls:// or postgres:// URL".into())),
    };
    join(store, for_leases).await
}

async fn join(store: Arc<dyn Store>, for_leases: Arc<dyn Store>) -> Result<State, StoreError> {
    let leases = Arc::new(SharedLeases::join(for_leases).await?);
    Ok(State { store, leases: leases.clone(), ending: Ending::Replica(leases) })
}

/// Joins the replicas on any store, for the engine's simulation. It is no part of the API.
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub async fn simulate(store: Arc<dyn Store>) -> Result<State, StoreError> {
    join(store.clone(), store).await
}

/// State that ends with the process, for commands that must leave real state alone.
pub fn memory() -> State {
    State {
        store: Arc::new(memory::MemoryStore::default()),
        leases: Arc::new(LocalLeases::default()),
        ending: Ending::Nothing,
    }
}

/// Refuses what a newer release made. `what` names the file, table or bucket.
fn check_format(what: &str, found: u32) -> Result<(), StoreError> {
    if found <= FORMAT {
        return Ok(());
    }
    Err(StoreError::Refused(format!(
        "{what} has format version {found}, and this release of hookspan reads up to version {FORMAT}: \
         upgrade hookspan"
    )))
}

/// Connecting is shared with the bus, and fails in its terms.
fn from_bus(error: BusError) -> StoreError {
    match error {
        BusError::Unavailable(why) => StoreError::Unavailable(why),
        other => StoreError::Refused(format!("the state store cannot be used: {other}")),
    }
}
