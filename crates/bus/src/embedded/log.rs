//! The SQL of the log.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use hookspan_core::bus::{DEDUPE_WINDOW, WINDOW};
use hookspan_core::{Event, Millis};
use hookspan_recovery::SteadyClock;
use rusqlite::types::Type;
use rusqlite::{Connection, Row, params};
use serde::de::DeserializeOwned;

use super::cursor::QUEUE_BYTES;
use super::file::Fault;

/// The file's format version, kept in `PRAGMA user_version`.
pub const FORMAT: i64 = 1;

pub const SCHEMA: &str = "
    CREATE TABLE events (seq INTEGER PRIMARY KEY, route INTEGER NOT NULL, envelope BLOB NOT NULL);
    CREATE TABLE routes (id INTEGER PRIMARY KEY, consumers TEXT NOT NULL, pruned_to INTEGER NOT NULL);
    CREATE TABLE consumers (
        name TEXT PRIMARY KEY, sources TEXT NOT NULL, next INTEGER NOT NULL, unacked TEXT NOT NULL,
        backlog INTEGER NOT NULL, counted_to INTEGER NOT NULL
    );
    CREATE TABLE seen (key BLOB PRIMARY KEY, at INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX seen_by_age ON seen (at);";

/// The most log positions looked at in one read.
const READ_SPAN: u64 = 16_384;

/// The most pages given back to the file system in one go.
const SHRINK_PAGES: u64 = 2048;

/// The most ids forgotten in one go.
const FORGET_IDS: u64 = 10_000;

/// While the disk is short, no more pages, ids or events go at once, so that the change fits in the reserve.
pub const SMALL_STEP: u64 = 256;

/// Free pages up to this size are kept for reuse while events flow.
const SPARE_BYTES: u64 = 64 << 20;

pub struct ConsumerRow {
    pub name: String,
    pub sources: Vec<String>,
    pub next: u64,
    pub unacked: Vec<u64>,
    /// Its unacked events up to `counted_to`. Counting a million rows would slow every start.
    pub backlog: u64,
    pub counted_to: u64,
}

#[derive(Clone)]
pub struct RouteRow {
    pub id: usize,
    pub consumers: Vec<String>,
    pub pruned_to: u64,
}

/// What the file held when it was opened.
pub struct Stored {
    pub head: u64,
    pub consumers: Vec<ConsumerRow>,
    pub routes: Vec<RouteRow>,
}

#[derive(Clone, Copy)]
pub struct Prune {
    pub route: usize,
    pub after: u64,
    pub to: u64,
    pub is_partial: bool,
}

/// One transaction.
#[derive(Default)]
pub struct Commit {
    pub routes: Vec<RouteRow>,
    /// The log's last position so far.
    pub head: u64,
    pub events: Vec<(usize, Arc<Event>)>,
    pub consumers: Vec<ConsumerRow>,
    pub removed: Option<String>,
    pub prunes: Vec<Prune>,
    /// Whether it must outlast a power cut. Losing acks to one only repeats events.
    pub is_synced: bool,
}

impl Commit {
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.consumers.is_empty() && self.removed.is_none() && self.prunes.is_empty()
    }
}

/// How much of its free pages the file gives back.
#[derive(Clone, Copy, PartialEq)]
pub enum Tidying {
    /// Events flow, and will use most of them again.
    Busy,
    Idle,
    /// The state store may need every one.
    ShortOfRoom,
}

pub struct Log {
    db: Connection,
    /// Dates the ids, so that setting the time of day makes none older or younger.
    clock: SteadyClock,
    is_synced: bool,
}

fn json<T: DeserializeOwned>(row: &Row<'_>, index: usize) -> rusqlite::Result<T> {
    serde_json::from_str(row.get_ref(index)?.as_str()?)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(index, Type::Text, error.into()))
}

pub fn text(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn number(row: &Row<'_>, index: usize) -> rusqlite::Result<u64> {
    row.get(index).map(i64::cast_unsigned)
}

impl Log {
    /// The inner error is the version of a newer file, which is left untouched.
    pub fn open(path: &Path) -> rusqlite::Result<Result<Self, i64>> {
        let db = Connection::open(path)?;
        db.busy_timeout(std::time::Duration::ZERO)?;
        db.execute_batch("PRAGMA locking_mode = EXCLUSIVE")?;
        let format: i64 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        if format > FORMAT {
            return Ok(Err(format));
        }
        if format == 0 {
            db.execute_batch("PRAGMA auto_vacuum = INCREMENTAL")?;
        }
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
             PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 8388608",
        )?;
        if format == 0 {
            db.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT"))?;
        }
        // If the time of day was set back since, the clock goes on from the last id.
        let newest: i64 = db.query_row("SELECT coalesce(max(at), 0) FROM seen", [], |row| row.get(0))?;
        let clock = SteadyClock::new(newest.saturating_sub(Millis::now().0 as i64).max(0));
        Ok(Ok(Self { db, clock, is_synced: true }))
    }

    pub fn load(&mut self) -> rusqlite::Result<Stored> {
        let routes = self.rows("SELECT id, consumers, pruned_to FROM routes ORDER BY id", [], |row| {
            Ok(RouteRow { id: number(row, 0)? as usize, consumers: json(row, 1)?, pruned_to: number(row, 2)? })
        })?;
        if let Some(stray) = routes.iter().enumerate().find(|(index, route)| route.id != *index) {
            let why = format!("the route {} is missing", stray.0);
            return Err(rusqlite::Error::FromSqlConversionFailure(0, Type::Integer, why.into()));
        }
        let mut consumers =
            self.rows("SELECT name, sources, next, unacked, backlog, counted_to FROM consumers", [], |row| {
                let (next, gaps): (u64, Vec<u64>) = (number(row, 2)?, json(row, 3)?);
                let unacked = gaps.into_iter().map(|gap| next.saturating_sub(gap)).collect();
                let (backlog, counted_to) = (number(row, 4)?, number(row, 5)?);
                Ok(ConsumerRow { name: row.get(0)?, sources: json(row, 1)?, next, unacked, backlog, counted_to })
            })?;
        for consumer in &mut consumers {
            let sql = "SELECT route, count(*) FROM events WHERE seq > ?1 GROUP BY route";
            for (id, count) in
                self.rows(sql, [consumer.counted_to as i64], |row| Ok((number(row, 0)?, number(row, 1)?)))?
            {
                if routes.get(id as usize).is_some_and(|route| route.consumers.contains(&consumer.name)) {
                    consumer.backlog += count;
                }
            }
        }
        // Positions are never used twice, even when the log is empty.
        let last = self.db.query_row("SELECT coalesce(max(seq), 0) FROM events", [], |row| number(row, 0))?;
        let passed = consumers.iter().map(|row| row.counted_to).chain(routes.iter().map(|row| row.pruned_to));
        Ok(Stored { head: passed.fold(last, u64::max), consumers, routes })
    }

    fn rows<T>(
        &self,
        sql: &str,
        values: impl rusqlite::Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Vec<T>> {
        self.db.prepare_cached(sql)?.query_map(values, read)?.collect()
    }

    fn execute(&self, sql: &str, values: impl rusqlite::Params) -> rusqlite::Result<usize> {
        self.db.prepare_cached(sql)?.execute(values)
    }

    /// Gives each event's position, or None for a repeat.
    pub fn commit(&mut self, commit: &Commit) -> rusqlite::Result<Vec<Option<u64>>> {
        if self.is_synced != commit.is_synced {
            self.db.pragma_update(None, "synchronous", if commit.is_synced { "FULL" } else { "NORMAL" })?;
            self.is_synced = commit.is_synced;
        }
        self.execute("BEGIN", [])?;
        let now = self.clock.now();
        let result = self.write(commit, now).and_then(|positions| self.execute("COMMIT", []).map(|_| positions));
        if !self.db.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        result
    }

    fn write(&self, commit: &Commit, now: Millis) -> rusqlite::Result<Vec<Option<u64>>> {
        for route in &commit.routes {
            let values = params![route.id as i64, text(&route.consumers), route.pruned_to as i64];
            self.execute("INSERT OR REPLACE INTO routes VALUES (?1, ?2, ?3)", values)?;
        }
        let (now, window) = (now.0 as i64, DEDUPE_WINDOW.as_millis() as i64);
        let mut insert = self.db.prepare_cached("INSERT OR REPLACE INTO events VALUES (?1, ?2, ?3)")?;
        let (mut head, mut positions) = (commit.head, Vec::with_capacity(commit.events.len()));
        for (route, event) in &commit.events {
            let see = "INSERT INTO seen VALUES (?1, ?2) ON CONFLICT DO UPDATE SET at = ?2 WHERE at < ?3";
            if let Some(key) = event.dedupe_key()
                && self.execute(see, params![key.0.to_be_bytes(), now, now - window])? == 0
            {
                positions.push(None);
                continue;
            }
            head += 1;
            insert.execute(params![head as i64, *route as i64, &event.envelope()[..]])?;
            positions.push(Some(head));
        }
        for row in &commit.consumers {
            // Distances from `next` are short, which keeps the row within one page.
            let gaps: Vec<_> = row.unacked.iter().map(|seq| row.next - seq).collect();
            let (next, backlog, counted_to) = (row.next as i64, row.backlog as i64, row.counted_to as i64);
            self.execute(
                "INSERT INTO consumers VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE
                 SET sources = ?2, next = ?3, unacked = ?4, backlog = ?5, counted_to = ?6",
                params![row.name, text(&row.sources), next, text(&gaps), backlog, counted_to],
            )?;
        }
        if let Some(name) = &commit.removed {
            self.execute("DELETE FROM consumers WHERE name = ?1", [name])?;
        }
        for prune in &commit.prunes {
            let (route, after, to) = (prune.route as i64, prune.after as i64, prune.to as i64);
            self.execute("DELETE FROM events WHERE seq > ?2 AND seq <= ?3 AND route = ?1", [route, after, to])?;
            self.execute("UPDATE routes SET pruned_to = ?2 WHERE id = ?1", [route, to])?;
        }
        Ok(positions)
    }

    /// Reads the events on some routes, from `from` on. The range says how far it looked.
    pub fn read(&self, routes: &[usize], from: u64, head: u64) -> Result<Read, Fault> {
        let mut range = from..(from + READ_SPAN).min(head + 1).max(from);
        let sql = "SELECT seq, route, envelope FROM events WHERE seq >= ?1 AND seq < ?2 ORDER BY seq";
        let mut statement = self.db.prepare_cached(sql)?;
        let mut rows = statement.query([range.start as i64, range.end as i64])?;
        let (mut events, mut bytes) = (Vec::new(), 0);
        while let Some(row) = rows.next()? {
            let seq = number(row, 0)?;
            if events.len() == WINDOW / 2 || bytes >= QUEUE_BYTES / 2 {
                range.end = seq;
                break;
            }
            if routes.contains(&(number(row, 1)? as usize)) {
                let envelope: Vec<u8> = row.get(2)?;
                bytes += envelope.len();
                match crate::envelope::read(envelope.into()) {
                    Ok(event) => events.push((seq, event)),
                    Err(error) if events.is_empty() => return Err(Fault::Refused(error.to_string())),
                    Err(_) => return Ok((from..seq, events)),
                }
            }
        }
        Ok((range, events))
    }

    /// Forgets old ids and gives free pages back. True if there is more to give back.
    pub fn tidy(&mut self, tidying: Tidying) -> rusqlite::Result<bool> {
        let (ids, pages, kept) = match tidying {
            Tidying::Busy => (FORGET_IDS, SHRINK_PAGES, SPARE_BYTES),
            Tidying::Idle => (FORGET_IDS, SHRINK_PAGES, 0),
            Tidying::ShortOfRoom => (SMALL_STEP, SMALL_STEP, 0),
        };
        let oldest = self.clock.now() - DEDUPE_WINDOW;
        let forget = "DELETE FROM seen WHERE key IN (SELECT key FROM seen WHERE at < ?1 LIMIT ?2)";
        let has_more_ids = self.execute(forget, [oldest.0 as i64, ids as i64])? as u64 == ids;
        let has_spare = self.size()?.1 > kept;
        if has_spare {
            self.rows(&format!("PRAGMA incremental_vacuum({pages})"), [], |_| Ok(()))?;
        }
        match tidying {
            Tidying::Idle if !has_spare => _ = self.rows("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?,
            Tidying::ShortOfRoom => self.checkpoint()?,
            _ => {}
        }
        Ok(has_spare || has_more_ids)
    }

    /// Moves SQLite's log into the file, which is when that shrinks.
    pub fn checkpoint(&self) -> rusqlite::Result<()> {
        self.db.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |_| Ok(()))
    }

    /// The bytes of the pages in use, and of the free ones.
    pub fn size(&self) -> rusqlite::Result<(u64, u64)> {
        let pragma = |name| self.db.pragma_query_value(None, name, |row| number(row, 0));
        let (size, pages, free) = (pragma("page_size")?, pragma("page_count")?, pragma("freelist_count")?);
        Ok((pages.saturating_sub(free) * size, free * size))
    }
}

pub type Read = (Range<u64>, Vec<(u64, Arc<Event>)>);
