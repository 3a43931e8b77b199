//! The SQLite file, and the thread that owns it.

use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use hookspan_core::bus::{DEDUPE_WINDOW, WINDOW};
use hookspan_core::{BusError, Event, Millis};
use rusqlite::types::Type;
use rusqlite::{Connection, ErrorCode, Row, params};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::cursor::QUEUE_BYTES;

/// The file's format version, kept in `PRAGMA user_version`.
const FORMAT: i64 = 1;

const SCHEMA: &str = "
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
    pub space: Space,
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

#[derive(Clone, Copy)]
pub struct Space {
    pub used: u64,
    /// Free pages within the file.
    pub spare: u64,
    pub disk_free: u64,
    pub disk_total: u64,
}

pub struct Log {
    db: Connection,
    dir: PathBuf,
    is_synced: bool,
}

fn json<T: DeserializeOwned>(row: &Row<'_>, index: usize) -> rusqlite::Result<T> {
    serde_json::from_str(row.get_ref(index)?.as_str()?)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(index, Type::Text, error.into()))
}

fn text(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

fn number(row: &Row<'_>, index: usize) -> rusqlite::Result<u64> {
    row.get(index).map(i64::cast_unsigned)
}

pub fn failed(error: rusqlite::Error) -> BusError {
    BusError::Unavailable(match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => "the disk of the embedded bus is full".into(),
        _ => format!("the embedded bus cannot use its disk: {error}"),
    })
}

impl Log {
    pub fn open(dir: &Path) -> Result<(Self, Stored), BusError> {
        let path = dir.join("bus.db");
        let refuse = |why: &dyn std::fmt::Display| BusError::Refused(format!("cannot open {}: {why}", path.display()));
        let unusable = |error: rusqlite::Error| match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy) => refuse(&"another hookspan is using it; give each its own --data-dir"),
            _ => refuse(&error),
        };
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|error| refuse(&error))?;
        // SQLite gives its other files this one's permissions. It is not opened if it exists,
        // because closing a file drops every lock that this process has on it.
        let _ = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);

        let db = Connection::open(&path).map_err(unusable)?;
        db.busy_timeout(std::time::Duration::ZERO).map_err(unusable)?;
        db.execute_batch("PRAGMA locking_mode = EXCLUSIVE").map_err(unusable)?;
        let format: i64 = db.pragma_query_value(None, "user_version", |row| row.get(0)).map_err(unusable)?;
        if format > FORMAT {
            return Err(refuse(&format_args!(
                "it has format version {format}, which is newer than this release of hookspan reads (up to \
                 {FORMAT}): upgrade hookspan"
            )));
        }
        if format == 0 {
            db.execute_batch("PRAGMA auto_vacuum = INCREMENTAL").map_err(unusable)?;
        }
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
             PRAGMA temp_store = MEMORY; PRAGMA journal_size_limit = 8388608",
        )
        .map_err(unusable)?;
        if format == 0 {
            db.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {FORMAT}; COMMIT")).map_err(unusable)?;
        }
        let log = Self { db, dir: dir.to_owned(), is_synced: true };
        let stored = log.load().map_err(unusable)?;
        Ok((log, stored))
    }

    fn load(&self) -> rusqlite::Result<Stored> {
        let routes = self.rows("SELECT id, consumers, pruned_to FROM routes ORDER BY id", [], |row| {
            Ok(RouteRow { id: number(row, 0)? as usize, consumers: json(row, 1)?, pruned_to: number(row, 2)? })
        })?;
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
        Ok(Stored { head: passed.fold(last, u64::max), consumers, routes, space: self.space()? })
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
        let result = self.write(commit).and_then(|positions| self.execute("COMMIT", []).map(|_| positions));
        if !self.db.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        result
    }

    fn write(&self, commit: &Commit) -> rusqlite::Result<Vec<Option<u64>>> {
        for route in &commit.routes {
            let values = params![route.id as i64, text(&route.consumers), route.pruned_to as i64];
            self.execute("INSERT OR REPLACE INTO routes VALUES (?1, ?2, ?3)", values)?;
        }
        let (now, window) = (Millis::now().0 as i64, DEDUPE_WINDOW.as_millis() as i64);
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
    pub fn read(&self, routes: &[usize], from: u64, head: u64) -> Result<Read, BusError> {
        let mut range = from..(from + READ_SPAN).min(head + 1).max(from);
        let sql = "SELECT seq, route, envelope FROM events WHERE seq >= ?1 AND seq < ?2 ORDER BY seq";
        let mut statement = self.db.prepare_cached(sql).map_err(failed)?;
        let mut rows = statement.query([range.start as i64, range.end as i64]).map_err(failed)?;
        let (mut events, mut bytes) = (Vec::new(), 0);
        while let Some(row) = rows.next().map_err(failed)? {
            let seq = number(row, 0).map_err(failed)?;
            if events.len() == WINDOW / 2 || bytes >= QUEUE_BYTES / 2 {
                range.end = seq;
                break;
            }
            if routes.contains(&(number(row, 1).map_err(failed)? as usize)) {
                let envelope: Vec<u8> = row.get(2).map_err(failed)?;
                bytes += envelope.len();
                match Event::from_bus(envelope.into()) {
                    Ok(event) => events.push((seq, Arc::new(event))),
                    Err(error) if events.is_empty() => return Err(BusError::Refused(error.to_string())),
                    Err(_) => return Ok((from..seq, events)),
                }
            }
        }
        Ok((range, events))
    }

    /// Forgets old ids and gives free pages back. True if there is more to give back.
    pub fn tidy(&self, is_idle: bool) -> rusqlite::Result<bool> {
        let oldest = Millis::now().0 as i64 - DEDUPE_WINDOW.as_millis() as i64;
        let forget = "DELETE FROM seen WHERE key IN (SELECT key FROM seen WHERE at < ?1 LIMIT 10000)";
        let has_more_ids = self.execute(forget, [oldest])? == 10_000;
        let has_spare = self.space()?.spare > if is_idle { 0 } else { SPARE_BYTES };
        if has_spare {
            self.rows(&format!("PRAGMA incremental_vacuum({SHRINK_PAGES})"), [], |_| Ok(()))?;
        } else if is_idle {
            self.rows("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
        }
        Ok(has_spare || has_more_ids)
    }

    pub fn space(&self) -> rusqlite::Result<Space> {
        let pragma = |name| self.db.pragma_query_value(None, name, |row| number(row, 0));
        let (size, pages, free) = (pragma("page_size")?, pragma("page_count")?, pragma("freelist_count")?);
        let (disk_free, disk_total) = rustix::fs::statvfs(&self.dir)
            .map_or((0, 0), |disk| (disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize));
        Ok(Space { used: (pages - free) * size, spare: free * size, disk_free, disk_total })
    }

    pub fn into_thread(mut self) -> Result<LogThread, BusError> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let thread = std::thread::Builder::new()
            .name("bus".into())
            .spawn(move || queue.into_iter().for_each(|job| job(&mut self)));
        let thread = thread.map_err(|error| BusError::Refused(format!("cannot start the bus's thread: {error}")))?;
        Ok(LogThread { jobs, thread })
    }
}

pub type Read = (Range<u64>, Vec<(u64, Arc<Event>)>);

type Job = Box<dyn FnOnce(&mut Log) + Send>;

pub struct LogThread {
    jobs: mpsc::Sender<Job>,
    thread: std::thread::JoinHandle<()>,
}

impl LogThread {
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Log) -> T + Send + 'static,
    ) -> Result<T, BusError> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move |log| drop(reply.send(job(log)))));
        answer.await.map_err(|_| super::closed())
    }

    /// Returns once the file is closed and unlocked.
    pub async fn close(self) {
        drop(self.jobs);
        let _ = tokio::task::spawn_blocking(move || self.thread.join()).await;
    }
}
