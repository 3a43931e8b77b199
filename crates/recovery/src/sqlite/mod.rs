//! Telling SQLite's failures apart, and making a sound file from a damaged one.
//!
//! SQL reaches a row only through the pages above it, so one bad page can hide a whole table, and
//! SQLite's own recovery extension is no part of the library. So [`pages`] reads the rows straight
//! from the file, and the file's owner puts those that it knows into a new one.

mod pages;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rusqlite::{Connection, Error, ErrorCode};

use self::pages::Pages;
pub use self::pages::Row;
use crate::damage::Place;
use crate::disk::Disk;

/// Whether the file holds something other than what was written.
pub fn is_damage(error: &Error) -> bool {
    match error {
        // No statement of ours breaks a constraint while a table and its indexes agree.
        Error::SqliteFailure(failure, _) => matches!(
            failure.code,
            ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::ConstraintViolation
        ),
        Error::FromSqlConversionFailure(..) | Error::InvalidColumnType(..) | Error::Utf8Error(..) => true,
        _ => false,
    }
}

/// A quota, a limit on the size of files, and a full disk met at a sync all come as I/O errors.
pub fn is_lack_of_room(error: &Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure))
}

/// The rows of a damaged file, in no order.
pub type Rows<'a> = &'a mut dyn Iterator<Item = Row>;

/// Replaces the file at `path`, which no connection has open, by one that `refill` makes from its
/// rows. After a failure or a crash the old file is still in place.
///
/// It fails with `InvalidData` if no page of the file is a database's, since then it may be someone else's.
pub fn salvage(
    path: &Path,
    place: Place,
    cause: &str,
    refill: impl FnOnce(&Connection, Rows) -> rusqlite::Result<()>,
) -> io::Result<()> {
    // Closing the last connection moves the log into the file, unless the disk is full.
    if beside(path, "-wal").metadata().is_ok_and(|log| log.len() > 0) {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "its log cannot be moved into it"));
    }
    let (folder, new) = (path.parent().unwrap_or(path), beside(path, ".new"));
    let _ = fs::remove_file(&new);
    let pages = Pages::open(path)?;
    let needed = pages.bytes_in_use();
    if Disk::under(folder).is_some_and(|disk| disk.free < needed) {
        return Err(io::Error::new(io::ErrorKind::StorageFull, format!("its salvage needs {needed} free bytes")));
    }
    write(&new, &pages, refill).inspect_err(|_| _ = fs::remove_file(&new))?;
    let copy = keep_copy(path, folder);
    fs::rename(&new, path)?;
    File::open(folder)?.sync_all()?;

    let kept = copy.map_or("There is no room to keep the damaged file".into(), |copy| {
        format!("The damaged file is kept as {}, until you delete it", copy.display())
    });
    place.report(format_args!("{} is damaged ({cause}). What could be read is salvaged. {kept}", path.display()));
    Ok(())
}

fn write(new: &Path, pages: &Pages, refill: impl FnOnce(&Connection, Rows) -> rusqlite::Result<()>) -> io::Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(new)?;
    let mut has_tree = false;
    let mut rows = pages.trees().inspect(|_| has_tree = true).flatten();
    let written = Connection::open(new).and_then(|db| {
        // Nobody reads the file before it is whole and synced, so it needs no journal.
        db.execute_batch(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
             PRAGMA temp_store = MEMORY; BEGIN",
        )?;
        refill(&db, &mut rows)?;
        db.execute_batch("COMMIT")
    });
    written.map_err(io::Error::other)?;
    drop(rows);
    if !has_tree {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "none of its pages can be read"));
    }
    file.sync_all()
}

/// A copy must not be what fills the disk, so as much again has to be free beside it.
fn keep_copy(path: &Path, folder: &Path) -> Option<PathBuf> {
    let size = path.metadata().ok()?.len();
    if Disk::under(folder).is_some_and(|disk| disk.free < size + disk.margin()) {
        return None;
    }
    let copy = (1..).map(|n| beside(path, &format!(".damaged-{n}"))).find(|copy| !copy.exists())?;
    fs::hard_link(path, &copy).or_else(|_| fs::copy(path, &copy).map(drop)).ok()?;
    Some(copy)
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
