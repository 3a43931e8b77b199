//! A few connections, made when needed and dropped at the first doubt.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::StoreError;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row};

use super::hosts::{Connection, Hosts};
use crate::FORMAT;

const PATIENCE: Duration = Duration::from_secs(5);

const FULL: &str = "the disk of PostgreSQL is full";

/// The server gives up before we do, so that a write which timed out does not land later, or keep its
/// locks. And a commit is durable even on a server that is set not to wait for its disk.
///
/// These last for one transaction, since behind a pooler the session is shared with other clients.
const BEGIN: &str = "BEGIN;
    SET LOCAL statement_timeout = '4s';
    SET LOCAL idle_in_transaction_session_timeout = '4s';
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';";

/// The lock is for replicas that start together, since `IF NOT EXISTS` does not keep two creators apart.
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

pub struct Pool {
    hosts: Arc<Hosts>,
    /// False behind a pooler in statement mode. The server's own settings then apply.
    has_transactions: bool,
    idle: Mutex<Vec<Connection>>,
    places: Semaphore,
}

impl Pool {
    pub fn new(hosts: Arc<Hosts>, size: usize) -> Self {
        Self { hosts, has_transactions: true, idle: Mutex::default(), places: Semaphore::new(size) }
    }

    /// Another pool for the same servers.
    pub fn another(&self, size: usize) -> Self {
        Self { has_transactions: self.has_transactions, ..Self::new(self.hosts.clone(), size) }
    }

    /// Makes the tables unless they are there, so that a role which may not create any can use them.
    pub async fn declare(&mut self) -> Result<(), StoreError> {
        let look = async {
            let Connection { client, .. } = &self.hosts.connect(is_refusal).await?;
            let format = declare(client).await?;
            match client.batch_execute("BEGIN").await {
                Err(error) if describe(&error).contains("statement pooling") => Ok((format, false)),
                begun => begun.and(client.batch_execute("COMMIT").await).map(|()| (format, true)),
            }
        };
        let (format, has_transactions) = within_patience(look)
            .await?
            .map_err(|error| if is_refusal(&error) { StoreError::Refused(describe(&error)) } else { outage(&error) })?;
        self.has_transactions = has_transactions;
        crate::check_format("the PostgreSQL table hookspan_state", format.cast_unsigned())
    }

    /// Runs one statement. Nothing is prepared, so it takes one round trip and passes through a pooler.
    pub async fn query(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, StoreError> {
        self.with_connection(|connection| async move {
            let client = &connection.client;
            let rows = match self.transact(client, sql, parameters).await {
                Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {
                    declare(client).await?;
                    self.transact(client, sql, parameters).await?
                }
                rows => rows?,
            };
            Ok((connection, rows))
        })
        .await
    }

    /// Runs a statement that cannot be in a transaction.
    pub async fn run_alone(&self, sql: &str) -> Result<(), StoreError> {
        self.with_connection(|connection| async move {
            connection.client.batch_execute(sql).await.map(|()| (connection, ()))
        })
        .await
    }

    async fn with_connection<T, F>(&self, work: impl FnOnce(Connection) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = Result<(Connection, T), Error>>,
    {
        let attempt = async {
            let _place = self.places.acquire().await;
            let connection = match self.take_idle() {
                Some(connection) => connection,
                None => self.hosts.connect(is_refusal).await?,
            };
            let (connection, rows) = work(connection).await?;
            self.idle.lock().push(connection);
            Ok(rows)
        };
        // Once running, even a refused login is waited out: an administrator can mend it.
        let rows = within_patience(attempt).await.and_then(|rows| rows.map_err(|error| outage(&error)));
        // What broke one connection, such as a failover, has likely broken the others.
        rows.inspect_err(|_| self.idle.lock().clear())
    }

    async fn transact(&self, client: &Client, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, Error> {
        if !self.has_transactions {
            return client.query_typed(sql, parameters).await;
        }
        // The three are sent together, in this order.
        let (begun, rows, committed) = tokio::join!(biased; client.batch_execute(BEGIN), client.query_typed(sql, parameters), client.batch_execute("COMMIT"));
        begun.and(rows).and_then(|rows| committed.map(|()| rows))
    }

    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|connection| !connection.client.is_closed());
        idle.pop()
    }
}

/// Gives the format version of the tables.
async fn declare(client: &Client) -> Result<i32, Error> {
    let probe = "SELECT to_regclass('hookspan_format') IS NOT NULL AND to_regclass('hookspan_state') IS NOT NULL";
    if !client.query_typed_one(probe, &[]).await?.try_get::<_, bool>(0)? {
        let note = format!("INSERT INTO hookspan_format VALUES ({FORMAT}) ON CONFLICT DO NOTHING");
        client.batch_execute(&format!("{BEGIN} {SCHEMA} {note}; COMMIT")).await?;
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
            hookspan_connect::tls::is_refusal(error)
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
        (None, Some(cause)) if hookspan_connect::tls::is_refusal(error) => {
            format!("TLS with PostgreSQL fails ({cause}): check --state-ca, the host name and the client certificate")
        }
        (None, Some(cause)) => format!("PostgreSQL: {error}: {cause}"),
        (None, None) => format!("PostgreSQL: {error}"),
    }
}
