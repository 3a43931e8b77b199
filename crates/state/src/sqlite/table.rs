//! The SQL. Each method runs inside a transaction that the worker opens and commits.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use hookspan_core::{Entry, Millis, Revision};
use rusqlite::{Connection, OptionalExtension, Result, params};

use crate::{FORMAT, key};

/// `fullfsync` is what makes macOS really sync. `secure_delete` keeps a replaced token out of free space.
const SETTINGS: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA fullfsync = ON;
    PRAGMA secure_delete = FAST;
    PRAGMA cache_size = -1024;
    PRAGMA temp_store = MEMORY;
    PRAGMA wal_autocheckpoint = 256;
    PRAGMA journal_size_limit = 2097152;";

/// With AUTOINCREMENT a row id is never used twice, so it serves as the revision.
const SCHEMA: &str = "
    CREATE TABLE records (
        revision INTEGER PRIMARY KEY AUTOINCREMENT,
        key TEXT NOT NULL UNIQUE,
        expires INTEGER,
        value BLOB NOT NULL
    );
    CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;";

const MOST_COUNTS: usize = 4096;

pub struct Table {
    pub connection: Connection,
    /// The rows under each prefix that was counted, kept in step so that the next count reads no page.
    counts: HashMap<String, i64>,
}

impl Table {
    /// Opens the file, and gives its format version. A newer file is left untouched.
    pub fn open(path: &Path) -> Result<(Self, u32)> {
        let connection = Connection::open(path)?;
        let format = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format == 0 {
            // It gives freed pages back to the disk. Setting it is a write, so it is set only once.
            connection.pragma_update(None, "auto_vacuum", "FULL")?;
        }
        if format <= FORMAT {
            connection.execute_batch(SETTINGS)?;
        }
        if format == 0 {
            connection.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;"))?;
        }
        Ok((Self { connection, counts: HashMap::new() }, format))
    }

    pub fn run(&self, sql: &str) -> Result<()> {
        self.connection.prepare_cached(sql)?.execute([]).map(drop)
    }

    pub fn roll_back(&mut self) {
        self.counts.clear();
        // After some errors SQLite has rolled back already.
        let _ = self.run("ROLLBACK");
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.connection
            .prepare_cached(
                "SELECT value, revision, expires FROM records WHERE key = ?1 AND (expires IS NULL OR expires > ?2)",
            )?
            .query_row(params![key, stored(Millis::now())], |row| {
                Ok(Entry {
                    value: row.get::<_, Vec<u8>>(0)?.into(),
                    revision: row.get::<_, i64>(1)?.cast_unsigned(),
                    expires: row.get::<_, Option<i64>>(2)?.map(|at| Millis(at.cast_unsigned())),
                })
            })
            .optional()
    }

    pub fn revision(&self, key: &str) -> Result<Option<Revision>> {
        self.connection
            .prepare_cached("SELECT revision FROM records WHERE key = ?1 AND (expires IS NULL OR expires > ?2)")?
            .query_row(params![key, stored(Millis::now())], |row| row.get(0).map(i64::cast_unsigned))
            .optional()
    }

    pub fn put(&mut self, key: &str, value: &[u8], ttl: Option<Duration>) -> Result<Revision> {
        self.delete(key)?;
        let revision = self
            .connection
            .prepare_cached("INSERT INTO records (key, expires, value) VALUES (?1, ?2, ?3)")?
            .insert(params![key, ttl.map(|ttl| stored(Millis::now() + ttl)), value])?;
        self.recount(key, 1);
        Ok(revision.cast_unsigned())
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        if self.connection.prepare_cached("DELETE FROM records WHERE key = ?1")?.execute([key])? > 0 {
            self.recount(key, -1);
        }
        Ok(())
    }

    pub fn keys(&self, prefix: &str) -> Result<Vec<String>> {
        let mut keys: Vec<String> = self
            .connection
            .prepare_cached("SELECT key FROM records WHERE key >= ?1 AND key < ?2 ORDER BY key")?
            .query_map([prefix, &key::end_of(prefix)], |row| row.get(0))?
            .collect::<Result<_>>()?;
        let expired = self.expired_under(prefix)?;
        keys.retain(|key| expired.binary_search(key).is_err());
        Ok(keys)
    }

    pub fn count(&mut self, prefix: &str) -> Result<u64> {
        let rows = match self.counts.get(prefix) {
            Some(&rows) => rows,
            None => {
                let rows = self
                    .connection
                    .prepare_cached("SELECT count(*) FROM records WHERE key >= ?1 AND key < ?2")?
                    .query_row([prefix, &key::end_of(prefix)], |row| row.get(0))?;
                if self.counts.len() == MOST_COUNTS {
                    self.counts.clear();
                }
                self.counts.insert(prefix.to_owned(), rows);
                rows
            }
        };
        Ok(rows.cast_unsigned().saturating_sub(self.expired_under(prefix)?.len() as u64))
    }

    /// Deletes up to `most` expired records.
    pub fn sweep(&mut self, most: u32) -> Result<()> {
        let keys: Vec<String> = self
            .connection
            .prepare_cached("SELECT key FROM records WHERE expires <= ?1 LIMIT ?2")?
            .query_map(params![stored(Millis::now()), most], |row| row.get(0))?
            .collect::<Result<_>>()?;
        keys.iter().try_for_each(|key| self.delete(key))
    }

    pub fn next_expiry(&self) -> Result<Option<Millis>> {
        self.connection
            .prepare_cached("SELECT min(expires) FROM records WHERE expires IS NOT NULL")?
            .query_row([], |row| Ok(row.get::<_, Option<i64>>(0)?.map(|at| Millis(at.cast_unsigned()))))
    }

    /// Moves the log into the database file, which is when that file shrinks.
    pub fn checkpoint(&self) -> Result<()> {
        self.connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))
    }

    /// The few that the sweep has not reached, sorted. Asking apart lets a listing read only the index of keys.
    fn expired_under(&self, prefix: &str) -> Result<Vec<String>> {
        self.connection
            .prepare_cached(
                "SELECT key FROM records INDEXED BY records_by_expiry
                 WHERE expires <= ?1 AND key >= ?2 AND key < ?3 ORDER BY key",
            )?
            .query_map(params![stored(Millis::now()), prefix, key::end_of(prefix)], |row| row.get(0))?
            .collect()
    }

    fn recount(&mut self, key: &str, change: i64) {
        for end in key.match_indices('/').map(|(at, _)| at + 1).chain([0]) {
            if let Some(rows) = self.counts.get_mut(&key[..end]) {
                *rows += change;
            }
        }
    }
}

fn stored(time: Millis) -> i64 {
    i64::try_from(time.0).unwrap_or(i64::MAX)
}
