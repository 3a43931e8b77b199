//! `hookspan migrate`: from the embedded bus and SQLite state to a broker.
//!
//! The backlog goes into the pipelines' inboxes, which are state, and then the state is copied. So
//! the broker is not touched, and a run that was cut short can be started again.

use std::path::Path;

use futures_util::{StreamExt, TryStreamExt, stream};
use hookspan_core::{Expect, Millis, Store, StoreError};

use super::{Failed, Result, counted, print};
use crate::backends::Backends;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    backends: Backends,
}

/// Set in the data folder once its state has been copied, so that it is never copied over newer state.
const MIGRATED: &str = "migrated/at";

pub async fn run(Args { backends: target }: Args) -> Result {
    target.check()?;
    if target.is_embedded() {
        return Err(Failed::Usage("say where to: `hookspan migrate --bus nats://...` or `--bus amqp://...`".into()));
    }
    let dir = target.data_dir.display();
    if !target.data_dir.join("state.db").exists() {
        return Err(Failed::because(format!("{dir} holds no bridge's data; set --data-dir")));
    }
    let local = target.local(target.data_dir.clone());
    let state = local.open_state().await.map_err(|error| Failed::because(format!("is the bridge stopped? {error}")))?;
    refuse_if_migrated(&*state.store, &target.data_dir).await?;
    // The target is opened first, so that a wrong address changes nothing.
    let remote = if target.has_local_state() { None } else { Some(target.open_state().await?) };
    let bus = local.open_bus(state.store.clone()).await?;
    let events = hookspan_engine::unload(&*bus, &*state.store).await?;
    bus.close().await;
    print(format!("took {} off the embedded bus", counted(events, "event")))?;

    if let Some(remote) = remote {
        let records = copy(&*state.store, &*remote.store).await?;
        state.store.save(MIGRATED, &Millis::now(), Expect::Any, None).await?;
        remote.close().await;
        print(format!(
            "copied {} of state, with any waiting events, dead letters, cursors and logins",
            counted(records, "record")
        ))?;
    }
    state.close().await;
    print("now start `hookspan run` with the same --bus, --state and --namespace")
}

/// The folder of a finished migration is a spare copy, and any use of it would repeat events.
pub async fn refuse_if_migrated(store: &dyn Store, dir: &Path) -> Result {
    let Some((when, _)) = store.load::<Millis>(MIGRATED).await? else { return Ok(()) };
    Err(Failed::because(format!(
        "{} was migrated at {when}, and to use it again would repeat its events; run with the new --bus and --state, \
         or choose another --data-dir",
        dir.display()
    )))
}

/// Copies every record that the target lacks. One that it has is newer, or was copied before.
async fn copy(from: &dyn Store, to: &dyn Store) -> std::result::Result<u64, StoreError> {
    let copy_one = async |key: String| {
        let Some(entry) = from.get(&key).await? else { return Ok(0) };
        let ttl = entry.expires.map(|expires| expires.since(Millis::now()));
        match to.put(&key, entry.value, Expect::Absent, ttl).await {
            Ok(_) => Ok(1),
            Err(StoreError::Conflict) => Ok(0),
            Err(error) => Err(error),
        }
    };
    stream::iter(from.keys("").await?).map(copy_one).buffered(32).try_fold(0, async |sum, one| Ok(sum + one)).await
}
