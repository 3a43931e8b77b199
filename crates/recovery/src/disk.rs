//! The disk of the data folder, and the room that is kept on it.
//!
//! As the disk fills, first new and waiting events are refused, which leaves [`Disk::margin`] for
//! the records that finish them. When that is gone too, or another program took it, a [`Reserve`]
//! still lets acks and deletes through.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;

const MARGIN: u64 = 32 << 20;

/// A reserve grows by this much at a time, and so takes nearly all that a full disk has for it.
const STEP: u64 = 64 << 10;

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Disk {
    pub free: u64,
    pub total: u64,
}

impl Disk {
    /// None if the file system does not tell.
    pub fn under(folder: &Path) -> Option<Self> {
        let disk = statvfs(folder).ok().filter(|disk| disk.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Some(Self { free: bytes(disk.f_bavail), total: bytes(disk.f_blocks) })
    }

    /// The room that events leave alone, on the bus and while they wait.
    pub fn margin(&self) -> u64 {
        MARGIN.min(self.total / 4)
    }
}

/// A file that holds room for SQLite's log: even a delete is written there before it frees anything.
#[derive(Debug)]
pub struct Reserve {
    path: PathBuf,
    size: u64,
    is_whole: bool,
}

impl Reserve {
    /// It holds `size` bytes once it is filled, or less on a very small disk.
    pub fn new(folder: &Path, name: &str, size: u64) -> Self {
        let size = Disk::under(folder).map_or(size, |disk| size.min(disk.total / 8));
        Self { path: folder.join(name), size, is_whole: false }
    }

    /// Takes what it lacks, as far as the disk has it, and says whether it is whole.
    pub fn fill(&mut self) -> bool {
        self.is_whole = self.is_whole || self.grow().is_ok();
        self.is_whole
    }

    /// Frees the room only while `work` runs, since whatever filled the disk would take it too.
    pub fn lend<T>(&mut self, work: impl FnOnce() -> T) -> T {
        // If it cannot be removed, the work that needed the room reports the failure.
        let _ = fs::remove_file(&self.path);
        self.is_whole = false;
        let result = work();
        self.fill();
        result
    }

    fn grow(&self) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path)?;
        // A restore from backup, or Kubernetes' fsGroup, widens the mode. Some volumes have no modes at all.
        let _ = file.set_permissions(Permissions::from_mode(0o600));
        for offset in (file.metadata()?.len()..self.size).step_by(STEP as usize) {
            match fallocate(&file, FallocateFlags::empty(), offset, STEP) {
                Err(Errno::OPNOTSUPP) => file.write_all_at(&vec![0xff; STEP as usize], offset)?,
                allocated => allocated?,
            }
        }
        Ok(())
    }
}
