//! State in PostgreSQL: the table `hookspan_state`, with a column for the namespace.
//!
//! Every call is one statement, and expiry goes by the server's clock.

mod address;
mod hosts;
mod pool;
mod room;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_core::{Entry, Expect, Millis, Revision, Store, StoreError, Write};
use tokio::task::JoinSet;
use tokio_postgres::Row;
use tokio_postgres::types::{FromSql, Type};

use self::hosts::Hosts;
use self::pool::{Parameter, Pool};
use self::room::Room;
use crate::{Options, key};

const CONNECTIONS: usize = 8;
const LEASE_CONNECTIONS: usize = 2;

/// A longer `write` is split, so that each statement ends well within its time.
const STATEMENT_BYTES: usize = 8 << 20;
const STATEMENT_ROWS: usize = 2000;

const SWEEP_EVERY: Duration = Duration::from_secs(60);

const NOW: &str = "(extract(epoch FROM now()) * 1000)::bigint";
const LIVE: &str = "(s.expires IS NULL OR s.expires > (extract(epoch FROM now()) * 1000)::bigint)";
const REPLACE: &str = "ON CONFLICT (namespace, key) DO UPDATE
    SET revision = excluded.revision, expires = excluded.expires, value = excluded.value";

pub struct PostgresStore {
    table: Arc<Table>,
    room: Arc<Room>,
    _upkeep: JoinSet<()>,
}

struct Table {
    pool: Pool,
    namespace: String,
}

impl Table {
    /// The namespace is `$1`, and `parameters` follow it.
    async fn query(&self, sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Row>, StoreError> {
        self.pool.query(sql, &[&[(&self.namespace as _, Type::TEXT)], parameters].concat()).await
    }

    async fn under(&self, prefix: &str, select: &str, order: &str) -> Result<Vec<Row>, StoreError> {
        key::check_prefix(prefix)?;
        let sql = format!(
            "SELECT {select} FROM hookspan_state s WHERE namespace = $1 AND key >= $2 AND key < $3 AND {LIVE} {order}"
        );
        self.query(&sql, &[(&prefix, Type::TEXT), (&key::end_of(prefix), Type::TEXT)]).await
    }

    /// Makes changes to distinct keys, all or none. A key without a value is deleted.
    async fn apply(&self, changes: &BTreeMap<&str, Option<&[u8]>>) -> Result<(), StoreError> {
        let (keys, values): (Vec<&str>, Vec<&[u8]>) =
            changes.iter().filter_map(|(&key, &value)| Some((key, value?))).unzip();
        let gone: Vec<&str> = changes.iter().filter(|(_, value)| value.is_none()).map(|(&key, _)| key).collect();
        let sql = format!(
            "WITH gone AS (DELETE FROM hookspan_state WHERE namespace = $1 AND key = ANY($2))
             INSERT INTO hookspan_state (namespace, key, value) SELECT $1, * FROM unnest($3, $4) {REPLACE}"
        );
        let parameters: [Parameter; 3] =
            [(&gone, Type::TEXT_ARRAY), (&keys, Type::TEXT_ARRAY), (&values, Type::BYTEA_ARRAY)];
        self.query(&sql, &parameters).await.map(drop)
    }

    async fn keep_swept(self: Arc<Self>) {
        let sql = format!(
            "DELETE FROM hookspan_state WHERE namespace = $1 AND key = ANY(ARRAY(
                 SELECT key FROM hookspan_state WHERE namespace = $1 AND expires <= {NOW}
                 LIMIT {STATEMENT_ROWS} FOR UPDATE SKIP LOCKED
             )) RETURNING true"
        );
        loop {
            while self.query(&sql, &[]).await.is_ok_and(|rows| rows.len() == STATEMENT_ROWS) {}
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }
}

impl PostgresStore {
    pub async fn open(url: &str, options: &Options) -> Result<Self, StoreError> {
        let (config, tls) = address::read(url, &options.access)?;
        let mut pool = Pool::new(Arc::new(Hosts::new(&config, tls)), CONNECTIONS);
        pool.declare().await?;
        let table = Arc::new(Table { pool, namespace: options.namespace.clone() });
        let room = Arc::new(Room::default());
        room.set_aside(&table.pool).await;
        let mut upkeep = JoinSet::new();
        upkeep.spawn(table.clone().keep_swept());
        let (kept, of) = (room.clone(), table.clone());
        upkeep.spawn(async move { _ = tokio::join!(kept.keep_reclaiming(&of.pool), kept.keep_set_aside(&of.pool)) });
        Ok(Self { table, room, _upkeep: upkeep })
    }

    pub fn with_own_connections(&self) -> Self {
        let table = Table { pool: self.table.pool.another(LEASE_CONNECTIONS), namespace: self.table.namespace.clone() };
        Self { table: Arc::new(table), room: self.room.clone(), _upkeep: JoinSet::new() }
    }
}

fn column<'a, T: FromSql<'a>>(row: &'a Row, index: usize) -> Result<T, StoreError> {
    row.try_get(index)
        .map_err(|error| StoreError::Refused(format!("the table hookspan_state was not made by hookspan: {error}")))
}

fn number(row: &Row) -> Result<u64, StoreError> {
    column(row, 0).map(i64::cast_unsigned)
}

#[async_trait]
impl Store for PostgresStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        key::check(key)?;
        let sql = format!(
            "SELECT revision, expires, value FROM hookspan_state s WHERE namespace = $1 AND key = $2 AND {LIVE}"
        );
        let Some(row) = self.table.query(&sql, &[(&key, Type::TEXT)]).await?.pop() else { return Ok(None) };
        Ok(Some(Entry {
            revision: number(&row)?,
            expires: column::<Option<i64>>(&row, 1)?.map(|at| Millis(at.cast_unsigned())),
            value: column::<Vec<u8>>(&row, 2)?.into(),
        }))
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        key::check(key)?;
        let insert =
            format!("INSERT INTO hookspan_state AS s (namespace, key, value, expires) VALUES ($1, $2, $3, {NOW} + $4)");
        let sql = match expect {
            Expect::Any => format!("{insert} {REPLACE} RETURNING revision"),
            Expect::Absent => format!("{insert} {REPLACE} WHERE NOT {LIVE} RETURNING revision"),
            Expect::Revision(revision) => format!(
                "UPDATE hookspan_state s SET revision = DEFAULT, value = $3, expires = {NOW} + $4
                 WHERE namespace = $1 AND key = $2 AND revision = {revision} AND {LIVE} RETURNING revision"
            ),
        };
        let ttl = ttl.map(|ttl| ttl.as_millis().min(1 << 62) as i64);
        let parameters: [Parameter; 3] = [(&key, Type::TEXT), (&&value[..], Type::BYTEA), (&ttl, Type::INT8)];
        let rows =
            self.room.write(&self.table.pool, key::is_essential(key), || self.table.query(&sql, &parameters)).await?;
        number(rows.first().ok_or(StoreError::Conflict)?)
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        key::check(key)?;
        let revision = match expect {
            Expect::Any => return self.table.apply(&[(key, None)].into()).await,
            Expect::Absent => return key::meets(expect, self.get(key).await?.map(|entry| entry.revision)),
            Expect::Revision(revision) => revision,
        };
        let sql = format!(
            "DELETE FROM hookspan_state s WHERE namespace = $1 AND key = $2 AND revision = {revision} AND {LIVE}
             RETURNING true"
        );
        self.table.query(&sql, &[(&key, Type::TEXT)]).await?.first().map(drop).ok_or(StoreError::Conflict)
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        key::check_writes(&writes)?;
        let (mut changes, mut bytes) = (BTreeMap::new(), 0);
        for (index, write) in writes.iter().enumerate() {
            let value = match write {
                Write::Put { value, .. } => Some(&value[..]),
                Write::Delete { .. } => None,
            };
            changes.insert(key::of(write), value);
            bytes += value.map_or(0, <[u8]>::len);
            if bytes >= STATEMENT_BYTES || changes.len() == STATEMENT_ROWS || index + 1 == writes.len() {
                let is_essential = changes.iter().all(|(key, value)| value.is_none() || key::is_essential(key));
                self.room.write(&self.table.pool, is_essential, || self.table.apply(&changes)).await?;
                (changes, bytes) = (BTreeMap::new(), 0);
            }
        }
        Ok(())
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.table.under(prefix, "key", "ORDER BY key").await?.iter().map(|row| column(row, 0)).collect()
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        self.table.under(prefix, "count(*)", "").await?.iter().map(number).sum()
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn room(&self) -> Option<u64> {
        self.room.left()
    }
}
