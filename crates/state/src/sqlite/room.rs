//! How much the disk has left for the store, from a figure that is measured a few times a second at most.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use hookspan_recovery::disk::Disk;
use parking_lot::{Mutex, MutexGuard};

const FRESH: Duration = Duration::from_millis(250);

/// For this long after a write did not fit there is no room, whatever the disk says: a quota does not show there.
const FULL_FOR: Duration = Duration::from_secs(1);

/// For what is in the log, and has yet to be copied into the file.
const SLACK: u64 = 1 << 20;

pub struct Room {
    folder: PathBuf,
    figure: Mutex<Figure>,
}

struct Figure {
    /// Less what was written since it was measured.
    disk: Option<Disk>,
    measured: Instant,
    refused: Option<Instant>,
}

impl Room {
    pub fn new(folder: &Path) -> Self {
        let figure = Figure { disk: None, measured: Instant::now() - FRESH, refused: None };
        Self { folder: folder.to_owned(), figure: Mutex::new(figure) }
    }

    pub fn left(&self) -> Option<u64> {
        let figure = self.figure(FRESH);
        if figure.refused.is_some_and(|at| at.elapsed() < FULL_FOR) {
            return Some(0);
        }
        figure.disk.map(|disk| disk.free.saturating_sub(disk.margin()))
    }

    /// A write is on the disk twice, in the log and in the file. If only the first fitted, the log could
    /// never be emptied, and then not even a delete would work.
    pub fn fits(&self, bytes: u64) -> bool {
        let fits = |age| self.figure(age).disk.is_none_or(|disk| disk.free >= 2 * bytes + SLACK);
        fits(FRESH) || fits(Duration::ZERO)
    }

    pub fn took(&self, bytes: u64) {
        if let Some(disk) = &mut self.figure.lock().disk {
            disk.free = disk.free.saturating_sub(bytes);
        }
    }

    pub fn refused(&self) {
        self.figure.lock().refused = Some(Instant::now());
    }

    fn figure(&self, age: Duration) -> MutexGuard<'_, Figure> {
        let mut figure = self.figure.lock();
        if figure.measured.elapsed() >= age {
            (figure.disk, figure.measured) = (Disk::under(&self.folder), Instant::now());
        }
        figure
    }
}
