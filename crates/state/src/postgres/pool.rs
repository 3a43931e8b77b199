//! A few connections, made when needed and dropped at the first doubt.

use std::error::Error as _;
use std::time::Duration;

use hookspan_core::StoreError;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Error, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::FORMAT;

const PATIENCE: Duration = Duration::from_secs(5);

const FULL: &str = "the disk of PostgreSQL is full";

/// The server gives up before we do, so that a write which timed out does not land later. And a
/// commit is durable even on a server that is set not to wait for its disk.
const SESSION: &str = "
    SET statement_timeout = '4s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

/// The statements run as one transaction. The lock is for replicas that start together, since
/// `IF NOT EXISTS` does not keep two creators apart.
const SCHEMA: &str = r#"
    SELECT pg_advisory_xact_lock(hashtext('hookspan_state'));
    CREATE TABLE IF NOT EXISTS hookspan_format (version integer PRIMARY KEY);
    CREATE SEQUENCE IF NOT EXISTS hookspan_revision;
    CREATE TABLE IF NOT EXISTS hookspan_state (
        namespace text COLLATE "C" NOT NULL,
        key text COLLATE "C" NOT NULL,
        revision bigint NOT NULL DEFAULT nextval('hookspan_revision'),
        expires bigint,
        value bytea NOT NULL,
        PRIMARY KEY (namespace, key) INCLUDE (expires)
    );
    CREATE INDEX IF NOT EXISTS hookspan_state_expiry ON hookspan_state (namespace, expires) WHERE expires IS NOT NULL;"#;

pub type Parameter<'a> = (&'a (dyn ToSql + Sync), Type);

struct Connection {
    client: Client,
    /// Dropping it closes the socket, even if the server has gone mute.
    _driver: JoinSet<Result<(), Error>>,
}

pub struct Pool {
    config: Config,
    tls: MakeRustlsConnect,
    idle: Mutex<Vec<Connection>>,
    places: Semaphore,
}

impl Pool {
    pub fn new(config: Config, tls: MakeRustlsConnect, size: usize) -> Self {
        Self { config, tls, idle: Mutex::default(), places: Semaphore::new(size) }
    }

    /// Another pool for the same server.
    pub fn another(&self, size: usize) -> Self {
        Self::new(self.config.clone(), self.tls.clone(), size)
    }

    /// Makes the tables unless they are there, so that a role which may not create any can use them.
    pub async fn declare(&self) -> Result<(), StoreError> {
        let format = within_patience(async { declare(&self.connect().await?.client).await })
            .await?
            .map_err(|error| if is_refusal(&error) { StoreError::Refused(describe(&error)) } else { outage(&error) })?;
        crate::check_format("the PostgreSQL table hookspan_state", format.cast_unsigned())
    }

    /// Runs one statement. Nothing is prepared, so it takes one round trip and passes through a pooler.
    pub async fn query(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, StoreError> {
        let attempt = async {
            let _place = self.places.acquire().await;
            let connection = match self.take_idle() {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let rows = match connection.client.query_typed(sql, parameters).await {
                Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {
                    declare(&connection.client).await?;
                    connection.client.query_typed(sql, parameters).await?
                }
                rows => rows?,
            };
            self.idle.lock().push(connection);
            Ok(rows)
        };
        // Once running, even a refused login is waited out: an administrator can mend it.
        let rows = within_patience(attempt).await.and_then(|rows| rows.map_err(|error| outage(&error)));
        // What broke one connection, such as a failover, has likely broken the others.
        rows.inspect_err(|_| self.idle.lock().clear())
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|connection| !connection.client.is_closed());
        idle.pop()
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let (client, socket) = self.config.connect(self.tls.clone()).await?;
        let mut driver = JoinSet::new();
        driver.spawn(socket);
        client.batch_execute(SESSION).await?;
        Ok(Connection { client, _driver: driver })
    }
}

/// Gives the format version of the tables.
async fn declare(client: &Client) -> Result<i32, Error> {
    let probe = "SELECT to_regclass('hookspan_format') IS NOT NULL AND to_regclass('hookspan_state') IS NOT NULL";
    if !client.query_typed_one(probe, &[]).await?.try_get::<_, bool>(0)? {
        let note = format!("INSERT INTO hookspan_format VALUES ({FORMAT}) ON CONFLICT DO NOTHING");
        client.batch_execute(&format!("{SCHEMA} {note}")).await?;
    }
    client.query_typed_one("SELECT coalesce(max(version), 0) FROM hookspan_format", &[]).await?.try_get(0)
}

async fn within_patience<T>(work: impl Future<Output = T>) -> Result<T, StoreError> {
    let silent = |_| StoreError::Unavailable(format!("PostgreSQL did not answer within {PATIENCE:?}"));
    tokio::time::timeout(PATIENCE, work).await.map_err(silent)
}

/// A wrong login, database, privilege or certificate, or a server without TLS.
fn is_refusal(error: &Error) -> bool {
    match error.code() {
        Some(state) => ["28", "3D", "3F", "42"].iter().any(|class| state.code().starts_with(class)),
        None => {
            let text = describe(error);
            hookspan_bus::tls::is_refusal(error)
                || text.contains("not support TLS")
                || text.contains("password missing")
        }
    }
}

/// Whether the server had no room for the statement.
pub fn is_full(error: &StoreError) -> bool {
    matches!(error, StoreError::Unavailable(why) if why.starts_with(FULL))
}

fn outage(error: &Error) -> StoreError {
    if error.code() == Some(&SqlState::DISK_FULL) {
        return StoreError::Unavailable(format!("{FULL} ({})", describe(error)));
    }
    StoreError::Unavailable(describe(error))
}

fn describe(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        // The server's detail line can quote a stored value.
        (Some(error), _) => format!("PostgreSQL: {}", error.message()),
        (None, Some(cause)) if hookspan_bus::tls::is_refusal(error) => {
            format!("TLS with PostgreSQL fails ({cause}): check --state-ca, the host name and the client certificate")
        }
        (None, Some(cause)) => format!("PostgreSQL: {error}: {cause}"),
        (None, None) => format!("PostgreSQL: {error}"),
    }
}
