//! Filling a new `bus.db` from the rows of a damaged one.
//!
//! Events that were on a damaged page are lost. A route or a cursor that was is made again from the
//! events, in the way that repeats some sooner than it drops any.

use std::collections::{BTreeMap, BTreeSet};

use hookspan_core::Event;
use hookspan_recovery::sqlite::Rows;
use rusqlite::types::Value::{Blob, Integer, Null, Text};
use rusqlite::{Connection, Result, params};

use super::log::{FORMAT, SCHEMA, text};

/// A route's id is its index in a list, so a greater one is noise.
const ROUTES: i64 = 1 << 20;

/// The sources of each consumer.
type Sources = BTreeMap<String, Vec<String>>;

pub fn refill(db: &Connection, rows: Rows) -> Result<()> {
    db.execute_batch(&format!("{SCHEMA} PRAGMA user_version = {FORMAT}"))?;
    let mut event = db.prepare("INSERT OR IGNORE INTO events VALUES (?1, ?2, ?3)")?;
    let mut seen = db.prepare("INSERT OR IGNORE INTO seen VALUES (?1, ?2)")?;
    let (mut sources, mut indexed_names) = (Sources::new(), BTreeSet::new());
    let names = |list: &str| serde_json::from_str::<Vec<String>>(list).ok();
    for row in rows {
        match (row.id, &row.values[..]) {
            (Some(seq @ 1..), [Null, Integer(route @ 0..ROUTES), Blob(envelope)]) => {
                event.execute(params![seq, route, envelope])?;
            }
            (Some(id @ 0..ROUTES), [Null, Text(consumers), Integer(pruned_to @ 0..)]) if names(consumers).is_some() => {
                db.execute("INSERT OR IGNORE INTO routes VALUES (?1, ?2, ?3)", params![id, consumers, pruned_to])?;
            }
            (Some(_), [Text(name), Text(reads), Integer(0..), Text(unacked), Integer(0..), Integer(0..)]) => {
                if let (Some(reads), Ok(_)) = (names(reads), serde_json::from_str::<Vec<u64>>(unacked)) {
                    let values = rusqlite::params_from_iter(&row.values);
                    db.execute("INSERT OR IGNORE INTO consumers VALUES (?1, ?2, ?3, ?4, ?5, ?6)", values)?;
                    sources.insert(name.clone(), reads);
                }
            }
            (None, [Text(name), Integer(_)]) => _ = indexed_names.insert(name.clone()),
            // The table of ids and its index hold the same, so either will do.
            (None, [Blob(key), Integer(at)] | [Integer(at), Blob(key)]) => _ = seen.execute(params![key, at])?,
            _ => {}
        }
    }
    remake_routes(db, &sources)?;
    indexed_names.iter().filter(|name| !sources.contains_key(*name)).try_for_each(|name| remake_cursor(db, name))
}

/// A lost route leads to the consumers that now read the sources of its events.
fn remake_routes(db: &Connection, consumers: &Sources) -> Result<()> {
    let mut lost: BTreeMap<i64, (i64, BTreeSet<String>)> = BTreeMap::new();
    let mut strays =
        db.prepare("SELECT route, seq, envelope FROM events WHERE route NOT IN (SELECT id FROM routes) ORDER BY seq")?;
    for stray in strays.query_map([], |row| Ok((row.get(0)?, row.get(1)?, row.get::<_, Vec<u8>>(2)?)))? {
        let (route, seq, envelope) = stray?;
        let source = Event::decode(envelope.into()).map(|event| event.attributes().source.clone());
        lost.entry(route).or_insert((seq, BTreeSet::new())).1.extend(source.ok());
    }
    for (id, (first, sources)) in lost {
        let readers = consumers.iter().filter(|(_, reads)| reads.iter().any(|read| sources.contains(read)));
        let readers: Vec<_> = readers.map(|(name, _)| name).collect();
        tracing::error!(?sources, pipelines = ?readers, "a route was damaged: its events go to those who now read their sources");
        db.execute("INSERT INTO routes VALUES (?1, ?2, ?3)", params![id, text(&readers), first - 1])?;
    }
    let last: i64 = db.query_row("SELECT coalesce(max(id), 0) FROM routes", [], |row| row.get(0))?;
    (0..last).try_for_each(|id| db.execute("INSERT OR IGNORE INTO routes VALUES (?1, '[]', 0)", [id]).map(drop))
}

/// A lost cursor begins at the oldest event. Its sources come back when its pipeline is declared.
fn remake_cursor(db: &Connection, name: &str) -> Result<()> {
    tracing::error!(
        pipeline = name,
        "its place on the bus was damaged: finished events that are still there run again"
    );
    let sql = "INSERT INTO consumers SELECT ?1, '[]', first, '[]', 0, first - 1
               FROM (SELECT coalesce(min(seq), 1) AS first FROM events)";
    db.execute(sql, [name]).map(drop)
}
