//! Filling a new `state.db` from the rows of a damaged one.

use hookspan_recovery::sqlite::Rows;
use rusqlite::types::Value::{Blob, Integer, Null, Text};
use rusqlite::{Connection, Result, params};

use super::table::{CLOCK, SCHEMA};
use crate::{FORMAT, key};

/// The newest revisions may be lost with their counter, and must not be given out again.
const REVISIONS_SKIPPED: i64 = 1 << 32;

/// A greater number is noise, and would leave none for later writes.
const LAST_REVISION: i64 = 1 << 60;

/// A record whose value is lost, and whose key is still in the index, is kept with an empty value. Its
/// reader then finds it damaged and says so, where otherwise an event would vanish without a trace.
pub fn refill(db: &Connection, rows: Rows) -> Result<()> {
    db.execute_batch(&format!(
        "{SCHEMA} PRAGMA user_version = {FORMAT};
         CREATE TABLE indexed (revision INTEGER PRIMARY KEY, key TEXT, expires INTEGER)"
    ))?;
    let mut record = db.prepare("INSERT OR IGNORE INTO records VALUES (?1, ?2, ?3, ?4)")?;
    let mut indexed = db.prepare(
        "INSERT INTO indexed VALUES (?1, ?2, ?3)
         ON CONFLICT DO UPDATE SET key = coalesce(?2, key), expires = coalesce(?3, expires)",
    )?;
    let is_key = |text: &str| key::check(text).is_ok() || text == CLOCK;
    let mut last = 0;
    for row in rows {
        let revision = match (row.id, &row.values[..]) {
            (Some(revision @ ..LAST_REVISION), [Null, Text(key), expires @ (Null | Integer(_)), Blob(value)])
                if is_key(key) =>
            {
                record.execute(params![revision, key, expires, value]).map(|_| revision)?
            }
            (None, [Text(key), Integer(revision @ ..LAST_REVISION)]) if is_key(key) => {
                indexed.execute(params![revision, key, Null]).map(|_| *revision)?
            }
            (None, [Integer(expires), Integer(revision)]) => {
                indexed.execute(params![revision, Null, expires]).map(|_| 0)?
            }
            // The row of `sqlite_sequence`.
            (Some(_), [Text(_), Integer(revision @ ..LAST_REVISION)]) => *revision,
            _ => 0,
        };
        last = last.max(revision);
    }
    let lost = db.execute(
        "INSERT OR IGNORE INTO records SELECT revision, key, expires, x'' FROM indexed WHERE key NOT NULL",
        [],
    )?;
    if lost > 0 {
        tracing::error!(records = lost, "the values of some state records were on a damaged page, and are lost");
    }
    db.execute_batch(&format!(
        "DROP TABLE indexed; DELETE FROM sqlite_sequence; INSERT INTO sqlite_sequence VALUES ('records', {})",
        last + REVISIONS_SKIPPED
    ))
}
