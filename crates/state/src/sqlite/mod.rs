//! State in one SQLite file, `state.db`, for one process.
//!
//! Each call is a closure that is sent to the [`worker`] thread, and is answered once the
//! transaction it ran in is synced.

mod folder;
mod table;
mod worker;

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_core::{Entry, Expect, Revision, Store, StoreError, Write};
use tokio::sync::oneshot;

use self::table::Table;
use self::worker::{Call, Message, Worker};
use crate::key;

/// A disk that takes longer than this is as good as gone.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct SqliteStore(mpsc::Sender<Message>);

#[derive(Clone, Copy, PartialEq)]
enum Space {
    Needed,
    NotNeeded,
}

struct Pending<T, F> {
    space: Space,
    work: F,
    result: Result<T, StoreError>,
    caller: oneshot::Sender<Result<T, StoreError>>,
}

impl<T: Send, F: FnMut(&mut Table) -> rusqlite::Result<T> + Send> Call for Pending<T, F> {
    fn grows(&self) -> bool {
        self.space == Space::Needed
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
        let folder = folder.to_owned();
        let (sender, messages) = mpsc::channel();
        let (opened, opening) = oneshot::channel();
        std::thread::Builder::new()
            .name("state".into())
            .spawn(move || match Worker::open(&folder) {
                Ok(worker) => {
                    let _ = opened.send(Ok(()));
                    worker.serve(&messages);
                }
                Err(error) => _ = opened.send(Err(error)),
            })
            .map_err(|error| StoreError::Unavailable(format!("its thread cannot start: {error}")))?;
        opening.await.map_err(|_| closed())??;
        Ok(Self(sender))
    }

    /// Returns once earlier calls are answered and the folder is unlocked.
    pub async fn close(&self) {
        let (done, closing) = oneshot::channel();
        let _ = self.0.send(Message::Close(done));
        let _ = closing.await;
    }

    async fn call<T: Send + 'static>(
        &self,
        space: Space,
        work: impl FnMut(&mut Table) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (caller, answer) = oneshot::channel();
        let pending = Pending { space, work, result: Err(StoreError::Conflict), caller };
        self.0.send(Message::Call(Box::new(pending))).map_err(|_| closed())?;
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
        space: Space,
        change: impl Fn(&mut Table, &str) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        key::check(key)?;
        let key = key.to_owned();
        self.call(space, move |table| match key::meets(expect, table.revision(&key)?) {
            Ok(()) => change(table, &key).map(Ok),
            Err(conflict) => Ok(Err(conflict)),
        })
        .await?
    }
}

fn closed() -> StoreError {
    StoreError::Unavailable("it is closed".into())
}

#[async_trait]
impl Store for SqliteStore {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        key::check(key)?;
        let key = key.to_owned();
        self.call(Space::NotNeeded, move |table| table.get(&key)).await
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.change_if(key, expect, Space::Needed, move |table, key| table.put(key, &value, ttl)).await
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        self.change_if(key, expect, Space::NotNeeded, Table::delete).await
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        key::check_writes(&writes)?;
        let puts = writes.iter().any(|write| matches!(write, Write::Put { .. }));
        self.call(if puts { Space::Needed } else { Space::NotNeeded }, move |table| {
            writes.iter().try_for_each(|write| match write {
                Write::Put { key, value } => table.put(key, value, None).map(drop),
                Write::Delete { key } => table.delete(key),
            })
        })
        .await
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        key::check_prefix(prefix)?;
        let prefix = prefix.to_owned();
        self.call(Space::NotNeeded, move |table| table.keys(&prefix)).await
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        key::check_prefix(prefix)?;
        let prefix = prefix.to_owned();
        self.call(Space::NotNeeded, move |table| table.count(&prefix)).await
    }

    fn is_shared(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// SQLite answers at its page limit as it does on a full disk.
    async fn limit_pages(store: &SqliteStore, pages: u32) {
        let limit = move |table: &mut Table| table.connection.pragma_update(None, "max_page_count", pages);
        store.call(Space::NotNeeded, limit).await.unwrap();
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
