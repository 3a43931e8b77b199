//! State in one SQLite file, `state.db`, for one process.
//!
//! Each call is a closure that is sent to the [`worker`] thread, and is answered once the
//! transaction it ran in is synced.

mod database;
mod folder;
mod room;
mod salvage;
mod table;
mod worker;

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_core::{Entry, Expect, Revision, Store, StoreError, Write};
use tokio::sync::oneshot;

use self::database::{Database, Need};
use self::room::Room;
use self::table::Table;
use self::worker::{Call, Message, Worker};
use crate::key;

/// A disk that takes longer than this is as good as gone.
const PATIENCE: Duration = Duration::from_secs(10);

/// So many deletes fit in the disk's reserve, wherever their records are.
const FEW_DELETES: usize = 32;

pub struct SqliteStore {
    messages: mpsc::Sender<Message>,
    room: Arc<Room>,
}

struct Pending<T, F> {
    need: Need,
    work: F,
    result: Result<T, StoreError>,
    caller: oneshot::Sender<Result<T, StoreError>>,
}

impl<T: Send, F: FnMut(&mut Table) -> rusqlite::Result<T> + Send> Call for Pending<T, F> {
    fn need(&self) -> Need {
        self.need
    }

    fn run(&mut self, table: &mut Table) -> rusqlite::Result<()> {
        self.result = Ok((self.work)(table)?);
        Ok(())
    }

    fn answer(self: Box<Self>, committed: Result<(), StoreError>) {
        let _ = self.caller.send(committed.and(self.result));
    }
}

impl SqliteStore {
    pub async fn open(folder: &Path) -> Result<Self, StoreError> {
        let room = Arc::new(Room::new(folder));
        let (folder, for_worker) = (folder.to_owned(), room.clone());
        let (sender, messages) = mpsc::channel();
        let (opened, opening) = oneshot::channel();
        std::thread::Builder::new()
            .name("state".into())
            .spawn(move || match Database::open(&folder, for_worker) {
                Ok(database) => {
                    let _ = opened.send(Ok(()));
                    Worker::new(database).serve(&messages);
                }
                Err(error) => _ = opened.send(Err(error)),
            })
            .map_err(|error| StoreError::Unavailable(format!("its thread cannot start: {error}")))?;
        opening.await.map_err(|_| closed())??;
        Ok(Self { messages: sender, room })
    }

    /// Returns once earlier calls are answered and the folder is unlocked.
    pub async fn close(&self) {
        let (done, closing) = oneshot::channel();
        let _ = self.messages.send(Message::Close(done));
        let _ = closing.await;
    }

    async fn call<T: Send + 'static>(
        &self,
        need: Need,
        work: impl FnMut(&mut Table) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (caller, answer) = oneshot::channel();
        let pending = Pending { need, work, result: Err(StoreError::Conflict), caller };
        self.messages.send(Message::Call(Box::new(pending))).map_err(|_| closed())?;
        match tokio::time::timeout(PATIENCE, answer).await {
            Ok(answer) => answer.map_err(|_| closed())?,
            Err(_) => Err(StoreError::Unavailable(format!("the disk did not answer within {PATIENCE:?}"))),
        }
    }

    /// Runs `change` if `expect` holds of `key`.
    async fn change_if<T: Send + 'static>(
        &self,
        key: &str,
        expect: Expect,
        need: Need,
        change: impl Fn(&mut Table, &str) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        key::check(key)?;
        let key = key.to_owned();
        self.call(need, move |table| match key::meets(expect, table.revision(&key)?) {
            Ok(()) => change(table, &key).map(Ok),
            Err(conflict) => Ok(Err(conflict)),
        })
        .await?
    }

    async fn write_part(&self, writes: Arc<Vec<Write>>, part: Range<usize>) -> Result<(), StoreError> {
        let needs = writes[part.clone()].iter().map(|write| match write {
            Write::Put { key, value } => need_of(key, value),
            Write::Delete { .. } => Need::Nothing,
        });
        self.call(needs.sum(), move |table| {
            writes[part.clone()].iter().try_for_each(|write| match write {
                Write::Put { key, value } => table.put(key, value, None).map(drop),
                Write::Delete { key } => table.delete(key),
            })
        })
        .await
    }
}

fn need_of(key: &str, value: &[u8]) -> Need {
    // The key is in the index too.
    if key::is_essential(key) { Need::Nothing } else { Need::Bytes((2 * key.len() + value.len()) as u64) }
}

fn closed() -> StoreError {
    StoreError::Unavailable("it is closed".into())
}

#[async_trait]
impl Store for SqliteStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        key::check(key)?;
        let key = key.to_owned();
        self.call(Need::Nothing, move |table| table.get(&key)).await
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.change_if(key, expect, need_of(key, &value), move |table, key| table.put(key, &value, ttl)).await
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        self.change_if(key, expect, Need::Nothing, Table::delete).await
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        key::check_writes(&writes)?;
        let is_delete = |write: &Write| matches!(write, Write::Delete { .. });
        let writes = Arc::new(writes);
        let written = self.write_part(writes.clone(), 0..writes.len()).await;
        let is_full = || self.room.left() == Some(0);
        if written.is_ok() || writes.len() <= FEW_DELETES || !writes.iter().all(is_delete) || !is_full() {
            return written;
        }
        for first in (0..writes.len()).step_by(FEW_DELETES) {
            self.write_part(writes.clone(), first..writes.len().min(first + FEW_DELETES)).await?;
        }
        Ok(())
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        key::check_prefix(prefix)?;
        let prefix = prefix.to_owned();
        self.call(Need::Nothing, move |table| table.keys(&prefix)).await
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        key::check_prefix(prefix)?;
        let prefix = prefix.to_owned();
        self.call(Need::Nothing, move |table| table.count(&prefix)).await
    }

    fn is_shared(&self) -> bool {
        false
    }

    async fn room(&self) -> Option<u64> {
        self.room.left()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// SQLite answers at its page limit as it does on a full disk.
    async fn limit_pages(store: &SqliteStore, pages: u32) {
        let limit = move |table: &mut Table| table.connection.pragma_update(None, "max_page_count", pages);
        store.call(Need::Nothing, limit).await.unwrap();
    }

    #[tokio::test]
    async fn a_write_that_does_not_fit_fails_alone_and_fits_later() {
        let folder = tempfile::tempdir().unwrap();
        let store = SqliteStore::open(folder.path()).await.unwrap();
        let large = Bytes::from(vec![7; 1 << 20]);
        store.put("a/old", Bytes::new(), Expect::Any, None).await.unwrap();
        assert_eq!(store.count("a/").await.unwrap(), 1);

        limit_pages(&store, 20).await;
        let (put, delete) =
            tokio::join!(store.put("a/new", large.clone(), Expect::Any, None), store.delete("a/old", Expect::Any));
        assert!(matches!(&put, Err(StoreError::Unavailable(why)) if why.contains("full")), "{put:?}");
        delete.unwrap();
        assert_eq!(store.count("a/").await.unwrap(), 0);

        limit_pages(&store, 20_000).await;
        store.put("a/new", large, Expect::Absent, None).await.unwrap();
        assert_eq!(store.count("a/").await.unwrap(), 1);
    }
}
