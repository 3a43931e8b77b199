//! The state stores, and the leases built on them.
//!
//! A store is chosen by its address. SQLite belongs to one process, so its leases are plain
//! mutexes and a restart takes them at once. NATS KV and PostgreSQL are shared by replicas, which
//! agree on owners through records in the store.

mod key;
mod leases;
mod memory;
mod sqlite;

use std::path::PathBuf;
use std::sync::Arc;

use hookspan_core::{Access, Leases, Store, StoreError};

use crate::leases::LocalLeases;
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
}

impl State {
    /// Gives up every lease, and on SQLite the data folder.
    pub async fn close(&self) {
        match &self.ending {
            Ending::Nothing => {}
            Ending::Sqlite(store) => store.close().await,
        }
    }
}

/// Opens the store. It is `Unavailable` while a server is not there yet.
pub async fn open(options: &Options) -> Result<State, StoreError> {
    if options.url != "sqlite" {
        return Err(StoreError::Refused("--state must be sqlite".into()));
    }
    let store = Arc::new(SqliteStore::open(&options.data_dir).await?);
    Ok(State { store: store.clone(), leases: Arc::new(LocalLeases::default()), ending: Ending::Sqlite(store) })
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
