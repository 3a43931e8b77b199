//! The SQL. Each method runs inside a [`Table::transaction`].

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use hookspan_core::{Entry, Millis, Revision};
use hookspan_recovery::SteadyClock;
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
pub const SCHEMA: &str = "
    CREATE TABLE records (
        revision INTEGER PRIMARY KEY AUTOINCREMENT,
        key TEXT NOT NULL UNIQUE,
        expires INTEGER,
        value BLOB NOT NULL
    );
    CREATE INDEX records_by_expiry ON records (expires) WHERE expires IS NOT NULL;";

/// Holds the clock's lead and the time at which that last changed. No listing reaches this key.
pub const CLOCK: &str = "~clock";

const INCREMENTAL: u32 = 2;

const MOST_COUNTS: usize = 4096;

pub struct Table {
    pub connection: Connection,
    /// The rows under each prefix that was counted, kept in step so that the next count reads no page.
    counts: HashMap<String, i64>,
    /// Expiry goes by this, so that setting the time of day ends no record early.
    clock: SteadyClock,
    saved_lead: i64,
    /// When the transaction began.
    now: Millis,
}

impl Table {
    /// Opens the file, and gives its format version. A newer file is left untouched.
    pub fn open(path: &Path) -> Result<(Self, u32)> {
        let connection = Connection::open(path)?;
        let format = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format <= FORMAT {
            // With FULL, as earlier releases had it, a delete moves as many pages as it frees, and so
            // needs that much room in the log. Setting it is a write, so it is set only once.
            if connection.pragma_query_value(None, "auto_vacuum", |row| row.get::<_, u32>(0))? != INCREMENTAL {
                connection.pragma_update(None, "auto_vacuum", INCREMENTAL)?;
            }
            connection.execute_batch(SETTINGS)?;
        }
        if format == 0 {
            connection.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT;"))?;
        }
        let saved_lead = if format <= FORMAT { saved_lead(&connection)? } else { 0 };
        let (clock, now) = (SteadyClock::new(saved_lead), Millis::default());
        Ok((Self { connection, counts: HashMap::new(), clock, saved_lead, now }, format))
    }

    pub fn transaction<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.now = self.clock.now();
        let saved_lead = self.saved_lead;
        let result = self.run("BEGIN").and_then(|()| work(self)).and_then(|done| self.run("COMMIT").map(|()| done));
        if result.is_err() {
            self.counts.clear();
            self.saved_lead = saved_lead;
            // After some errors SQLite has rolled back already.
            let _ = self.run("ROLLBACK");
        }
        result
    }

    fn run(&self, sql: &str) -> Result<()> {
        self.connection.prepare_cached(sql)?.execute([]).map(drop)
    }

    pub fn get(&self, key: &str) -> Result<Option<Entry>> {
        self.connection
            .prepare_cached(
                "SELECT value, revision, expires FROM records WHERE key = ?1 AND (expires IS NULL OR expires > ?2)",
            )?
            .query_row(params![key, stored(self.now)], |row| {
                Ok(Entry {
                    value: row.get::<_, Vec<u8>>(0)?.into(),
                    revision: row.get::<_, i64>(1)?.cast_unsigned(),
                    expires: row.get::<_, Option<i64>>(2)?.map(|at| self.clock.time_of_day(Millis(at.cast_unsigned()))),
                })
            })
            .optional()
    }

    pub fn revision(&self, key: &str) -> Result<Option<Revision>> {
        self.connection
            .prepare_cached("SELECT revision FROM records WHERE key = ?1 AND (expires IS NULL OR expires > ?2)")?
            .query_row(params![key, stored(self.now)], |row| row.get(0).map(i64::cast_unsigned))
            .optional()
    }

    pub fn put(&mut self, key: &str, value: &[u8], ttl: Option<Duration>) -> Result<Revision> {
        self.delete(key)?;
        let revision = self
            .connection
            .prepare_cached("INSERT INTO records (key, expires, value) VALUES (?1, ?2, ?3)")?
            .insert(params![key, ttl.map(|ttl| stored(self.now + ttl)), value])?;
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
            .query_map(params![stored(self.now), most], |row| row.get(0))?
            .collect::<Result<_>>()?;
        keys.iter().try_for_each(|key| self.delete(key))
    }

    pub fn until_next_expiry(&self) -> Result<Option<Duration>> {
        let next: Option<i64> = self
            .connection
            .prepare_cached("SELECT min(expires) FROM records WHERE expires IS NOT NULL")?
            .query_row([], |row| row.get(0))?;
        Ok(next.map(|at| Millis(at.cast_unsigned()).since(self.now)))
    }

    /// Cuts up to `most` free pages off the file, and says whether more are left.
    pub fn shrink(&self, most: u32) -> Result<bool> {
        let free: u32 = self.connection.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        if free > 0 {
            self.connection.pragma(None, "incremental_vacuum", most, |_| Ok(()))?;
        }
        Ok(free > most)
    }

    /// Notes that the time of day was set, so that the next process reads each expiry as this one does.
    pub fn save_clock(&mut self) -> Result<()> {
        let lead = self.clock.lead();
        if std::mem::replace(&mut self.saved_lead, lead) != lead {
            let value = serde_json::to_vec(&(lead, self.now)).unwrap_or_default();
            self.connection.execute("REPLACE INTO records (key, value) VALUES (?1, ?2)", params![CLOCK, value])?;
        }
        Ok(())
    }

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
            .query_map(params![stored(self.now), prefix, key::end_of(prefix)], |row| row.get(0))?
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

fn saved_lead(connection: &Connection) -> Result<i64> {
    let saved =
        connection.query_row("SELECT value FROM records WHERE key = ?1", [CLOCK], |row| row.get::<_, Vec<u8>>(0));
    let saved = saved.optional()?.and_then(|value| serde_json::from_slice::<(i64, Millis)>(&value).ok());
    // A machine with no battery begins every boot in the past, and the leads would add up.
    Ok(saved.map_or(0, |(lead, at)| lead.max(stored(at) - stored(Millis::now()))))
}

fn stored(time: Millis) -> i64 {
    i64::try_from(time.0).unwrap_or(i64::MAX)
}
