//! `state.db` through its faults: a disk that is full, and pages that are damaged.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hookspan_core::StoreError;
use hookspan_recovery::damage::Place;
use hookspan_recovery::disk::Reserve;
use hookspan_recovery::sqlite::{is_damage, is_lack_of_room, salvage};
use rusqlite::{Error, ErrorCode};

use super::folder::Folder;
use super::room::Room;
use super::table::Table;

/// Enough to empty the log, and then to write a batch of deletes to it.
const RESERVE: u64 = 4 << 20;

/// A salvage reads the whole file, so one that failed or did not help is not tried again at once.
const BETWEEN_SALVAGES: Duration = Duration::from_secs(5);

/// What a transaction asks of the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// It may use the reserve: it reads, deletes, or writes what is essential.
    Nothing,
    Bytes(u64),
}

impl std::iter::Sum for Need {
    fn sum<I: Iterator<Item = Self>>(needs: I) -> Self {
        needs.fold(Self::Nothing, |sum, need| match (sum, need) {
            (Self::Bytes(sum), Self::Bytes(bytes)) => Self::Bytes(sum + bytes),
            (Self::Nothing, other) | (other, Self::Nothing) => other,
        })
    }
}

pub struct Database {
    /// None while the file cannot be opened.
    table: Option<Table>,
    path: PathBuf,
    reserve: Reserve,
    room: Arc<Room>,
    salvaged: Option<Instant>,
    _folder: Folder,
}

impl Database {
    pub fn open(folder: &Path, room: Arc<Room>) -> Result<Self, StoreError> {
        let claimed = Folder::claim(folder)?;
        let (path, reserve) = (claimed.database(), Reserve::new(folder, "state.reserve", RESERVE));
        let mut database = Self { table: None, path, reserve, room, salvaged: None, _folder: claimed };
        database.commit(Need::Nothing, |_| Ok(()))?;
        database.reserve.fill();
        Ok(database)
    }

    pub fn is_short_of_room(&self) -> bool {
        self.room.left() == Some(0)
    }

    /// Counts the rows that were ever changed, give or take a salvage.
    pub fn changes(&self) -> u64 {
        self.table.as_ref().map_or(0, |table| table.connection.total_changes())
    }

    /// Runs `work` in a transaction, and again if a fault that can be mended undid it.
    pub fn commit<T>(
        &mut self,
        need: Need,
        mut work: impl FnMut(&mut Table) -> rusqlite::Result<T>,
    ) -> Result<T, StoreError> {
        if let Need::Bytes(bytes) = need {
            if !(self.reserve.fill() && self.room.fits(bytes)) {
                self.room.refused();
                return Err(StoreError::Unavailable(format!("the disk of {} is full", self.path.display())));
            }
            self.room.took(bytes);
        }
        let result = match self.commit_in_room(need, &mut work) {
            Err(Fault::Sqlite(error)) if is_damage(&error) => {
                self.salvage(&error)?;
                self.commit_in_room(need, &mut work)
            }
            result => result,
        };
        result.map_err(|fault| match fault {
            Fault::Newer(refusal) => refusal,
            Fault::Sqlite(error) => self.failure(&error),
        })
    }

    /// Moves the log into the file, which is when that shrinks. The reserve has first call on the room.
    pub fn checkpoint(&mut self) {
        if let Some(table) = &self.table
            && table.checkpoint().is_err()
        {
            let _ = self.reserve.lend(|| table.checkpoint());
        }
        self.reserve.fill();
    }

    fn commit_in_room<T>(
        &mut self,
        need: Need,
        mut work: impl FnMut(&mut Table) -> rusqlite::Result<T>,
    ) -> Result<T, Fault> {
        let mut attempt = |table: &mut Option<Table>| Ok(opened(table, &self.path)?.transaction(&mut work)?);
        match attempt(&mut self.table) {
            Err(Fault::Sqlite(error)) if is_lack_of_room(&error) => {}
            result => return result,
        }
        // After a checkpoint the log starts again in the space that it already has.
        let empty_log = |table: &Option<Table>| _ = table.as_ref().map(Table::checkpoint);
        if need == Need::Nothing {
            return self.reserve.lend(|| {
                empty_log(&self.table);
                let result = attempt(&mut self.table);
                empty_log(&self.table);
                result
            });
        }
        self.reserve.lend(|| empty_log(&self.table));
        attempt(&mut self.table)
    }

    fn salvage(&mut self, cause: &Error) -> Result<(), StoreError> {
        let damaged = format!("{} is damaged ({cause})", self.path.display());
        if self.salvaged.is_some_and(|at| at.elapsed() < BETWEEN_SALVAGES) {
            return Err(StoreError::Unavailable(damaged));
        }
        let result = self.reserve.lend(|| {
            self.table = None;
            salvage(&self.path, Place::State, &cause.to_string(), super::salvage::refill)
        });
        self.salvaged = Some(Instant::now());
        result.map_err(|error| {
            if error.kind() == io::ErrorKind::InvalidData {
                return StoreError::Refused(format!("{damaged}, and {error}: restore it from a backup, or delete it"));
            }
            tracing::error!(%error, "{damaged}, and cannot be salvaged yet");
            StoreError::Unavailable(format!("{damaged}, and cannot be salvaged yet: {error}"))
        })
    }

    fn failure(&self, error: &Error) -> StoreError {
        if is_lack_of_room(error) {
            self.room.refused();
        }
        let path = self.path.display();
        match error.sqlite_error_code() {
            Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => {
                StoreError::Refused(format!("{path} cannot be written: {error}"))
            }
            _ => StoreError::Unavailable(format!("{path}: {error}")),
        }
    }
}

/// The room that the log had goes to the reserve, for the next start.
impl Drop for Database {
    fn drop(&mut self) {
        if self.table.take().is_some() {
            self.reserve.fill();
        }
    }
}

enum Fault {
    Sqlite(Error),
    Newer(StoreError),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Sqlite(error)
    }
}

fn opened<'a>(table: &'a mut Option<Table>, path: &Path) -> Result<&'a mut Table, Fault> {
    match table {
        Some(table) => Ok(table),
        None => {
            let (opened, format) = Table::open(path)?;
            crate::check_format(&path.display().to_string(), format).map_err(Fault::Newer)?;
            Ok(table.insert(opened))
        }
    }
}
