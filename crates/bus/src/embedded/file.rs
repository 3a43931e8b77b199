//! `bus.db` through its faults, a full disk and damaged pages, and the thread that owns it.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use hookspan_core::BusError;
use hookspan_recovery::damage::Place;
use hookspan_recovery::disk::{Disk, Reserve};
use hookspan_recovery::sqlite::{is_damage, is_lack_of_room, salvage};
use rusqlite::{Error, ErrorCode};
use tokio::sync::oneshot;

use super::log::{FORMAT, Log, Stored};

/// Enough to empty SQLite's log, and then to write acks and a small pruning to it.
const RESERVE: u64 = 8 << 20;

const IN_USE: &str = "another hookspan is using it; give each its own --data-dir";

pub struct LogFile {
    /// None while the file cannot be opened.
    log: Option<Log>,
    dir: PathBuf,
    reserve: Reserve,
    /// SQLite's own lock is let go during a salvage.
    lock: File,
}

pub enum Fault {
    Sqlite(Error),
    Refused(String),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Sqlite(error)
    }
}

impl Fault {
    /// What SQLite said, if a salvage would help.
    pub fn damage(&self) -> Option<String> {
        match self {
            Self::Sqlite(error) if is_damage(error) => Some(error.to_string()),
            _ => None,
        }
    }
}

impl From<Fault> for BusError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(why) => Self::Refused(why),
            Fault::Sqlite(error) if is_damage(&error) => damaged(&error),
            Fault::Sqlite(error) if error.sqlite_error_code() == Some(ErrorCode::DiskFull) => disk_is_full(),
            Fault::Sqlite(error) => Self::Unavailable(format!("the embedded bus cannot use its disk: {error}")),
        }
    }
}

pub fn disk_is_full() -> BusError {
    BusError::Unavailable("the disk of the embedded bus is full".into())
}

pub fn damaged(cause: &dyn std::fmt::Display) -> BusError {
    BusError::Unavailable(format!("the file of the embedded bus is damaged ({cause}), and is being salvaged"))
}

#[derive(Clone, Copy)]
pub struct Space {
    pub used: u64,
    /// Free pages within the file.
    pub spare: u64,
    pub disk: Option<Disk>,
    pub has_reserve: bool,
}

impl LogFile {
    pub fn open(dir: &Path) -> Result<(Self, Stored, Space), BusError> {
        let path = dir.join("bus.db");
        let refuse = |why: &dyn std::fmt::Display| BusError::Refused(format!("cannot open {}: {why}", path.display()));
        DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(|error| refuse(&error))?;
        let lock = File::open(dir).map_err(|error| refuse(&error))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(refuse(&IN_USE));
        }
        // SQLite gives its other files this one's permissions. It is not opened if it exists,
        // because closing a file drops every lock that this process has on it.
        let _ = File::options().write(true).create_new(true).mode(0o600).open(&path);

        let reserve = Reserve::new(dir, "bus.reserve", RESERVE);
        let mut file = Self { log: None, dir: dir.to_owned(), reserve, lock };
        let mut stored = file.finish(Log::load);
        if let Some(cause) = stored.as_ref().err().and_then(Fault::damage) {
            file.salvage(&cause).map_err(|error| {
                let damaged = format!("{} is damaged ({cause})", path.display());
                match error.kind() {
                    io::ErrorKind::InvalidData => {
                        BusError::Refused(format!("{damaged}, and {error}: restore it from a backup, or delete it"))
                    }
                    _ => BusError::Unavailable(format!("{damaged}, and cannot be salvaged yet: {error}")),
                }
            })?;
            stored = file.finish(Log::load);
        }
        match stored.and_then(|stored| Ok((stored, file.space()?))) {
            Ok((stored, space)) => Ok((file, stored, space)),
            Err(Fault::Refused(why)) => Err(refuse(&why)),
            Err(Fault::Sqlite(error)) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                Err(refuse(&IN_USE))
            }
            Err(Fault::Sqlite(error)) => Err(refuse(&error)),
        }
    }

    /// The open file.
    pub fn log(&mut self) -> Result<&mut Log, Fault> {
        opened(&mut self.log, &self.dir)
    }

    /// Does what lets events finish, and so must work on a full disk.
    pub fn finish<T>(&mut self, mut work: impl FnMut(&mut Log) -> rusqlite::Result<T>) -> Result<T, Fault> {
        let mut attempt = |log: &mut Option<Log>| Ok(work(opened(log, &self.dir)?)?);
        match attempt(&mut self.log) {
            Err(Fault::Sqlite(error)) if is_lack_of_room(&error) => self.reserve.lend(|| {
                // After a checkpoint SQLite's log starts again in the space that it already has.
                let _ = self.log.as_ref().map(Log::checkpoint);
                let result = attempt(&mut self.log);
                let _ = self.log.as_ref().map(Log::checkpoint);
                result
            }),
            result => result,
        }
    }

    pub fn salvage(&mut self, cause: &str) -> io::Result<()> {
        self.reserve.lend(|| {
            self.log = None;
            salvage(&self.dir.join("bus.db"), Place::Bus, cause, super::salvage::refill)
        })
    }

    pub fn space(&mut self) -> Result<Space, Fault> {
        let (used, spare) = self.log()?.size()?;
        let has_reserve = self.reserve.fill();
        Ok(Space { used, spare, disk: Disk::under(&self.dir), has_reserve })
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

impl Drop for LogFile {
    fn drop(&mut self) {
        // The room that SQLite's log had goes to the reserve, for the next start.
        if self.log.take().is_some() {
            self.reserve.fill();
        }
        // Closing is not enough while a child process that is being started has a copy of it.
        let _ = self.lock.unlock();
    }
}

fn opened<'a>(log: &'a mut Option<Log>, dir: &Path) -> Result<&'a mut Log, Fault> {
    match log {
        Some(log) => Ok(log),
        None => match Log::open(&dir.join("bus.db"))? {
            Ok(opened) => Ok(log.insert(opened)),
            Err(format) => Err(Fault::Refused(format!(
                "it has format version {format}, which is newer than this release of hookspan reads (up to \
                 {FORMAT}): upgrade hookspan"
            ))),
        },
    }
}

type Job = Box<dyn FnOnce(&mut LogFile) + Send>;

pub struct LogThread {
    jobs: mpsc::Sender<Job>,
    thread: std::thread::JoinHandle<()>,
}

impl LogThread {
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut LogFile) -> T + Send + 'static,
    ) -> Result<T, BusError> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.send(Box::new(move |file| drop(reply.send(job(file)))));
        answer.await.map_err(|_| super::closed())
    }

    /// Returns once the file is closed and unlocked.
    pub async fn close(self) {
        drop(self.jobs);
        let _ = tokio::task::spawn_blocking(move || self.thread.join()).await;
    }
}
