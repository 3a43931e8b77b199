//! The data folder: private to its owner and used by one process.

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use hookspan_core::StoreError;

pub struct Folder {
    path: PathBuf,
    /// The system lets go of it when the process ends, however it ends.
    lock: File,
}

impl Folder {
    pub fn claim(path: &Path) -> Result<Self, StoreError> {
        let shown = path.display();
        let unusable = |error: io::Error| {
            StoreError::Refused(format!(
                "the data folder {shown} cannot be used: {error}; choose another with --data-dir"
            ))
        };
        // A folder that exists keeps its mode: it may be a volume's root, or hold other things.
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(unusable)?;
        let lock = private_file(&path.join("lock")).map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(unusable(error)),
            Err(TryLockError::WouldBlock) => {
                return Err(StoreError::Refused(format!(
                    "the data folder {shown} is in use by another hookspan process: stop that one, or choose \
                     another folder with --data-dir. Replicas need shared state: --state nats://… or postgres://…"
                )));
            }
        }
        let folder = Self { path: path.to_owned(), lock };
        // SQLite gives its log and index files the mode of this one.
        private_file(&folder.database()).map_err(unusable)?;
        Ok(folder)
    }

    pub fn database(&self) -> PathBuf {
        self.path.join("state.db")
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child process that is being started has a copy of it.
        let _ = self.lock.unlock();
    }
}

fn private_file(path: &Path) -> io::Result<File> {
    let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)?;
    // A restore from backup, or Kubernetes' fsGroup, widens the mode. Some volumes have no modes at all.
    let _ = file.set_permissions(Permissions::from_mode(0o600));
    Ok(file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_free_once_closed_even_if_a_starting_child_has_a_copy_of_the_lock() {
        let path = tempfile::tempdir().unwrap();
        let folder = Folder::claim(path.path()).unwrap();
        let _inherited = folder.lock.try_clone().unwrap();
        drop(folder);
        assert!(Folder::claim(path.path()).is_ok());
    }
}
