//! One event through its steps.
//!
//! An [`Attempt`] loads the event and its `notes`, makes one pass over the `steps`, and has `verdict`
//! say what a failure means. It runs as a task of its own, and knows nothing of other events.

mod attempt;
mod for_each;
mod gaps;
mod loader;
mod notes;
mod progress;
mod rehearse;
mod steps;
mod verdict;

use std::sync::Arc;

use hookspan_core::{Lease, Store, StoreError, Uid};
use tokio::sync::OnceCell;
use tokio_util::sync::CancellationToken;

pub use self::attempt::{Attempt, Report};
use self::loader::Loader;
pub use self::notes::Notes;
pub use self::rehearse::{Rehearsal, rehearse};
use crate::records::{Kind, Sequence};
use crate::setup::Setup;
use crate::storage;

/// What the attempts of a pipeline have in common.
#[derive(Clone)]
pub struct Context {
    pub setup: Arc<Setup>,
    pub store: Arc<dyn Store>,
    /// None on a helper.
    pub lease: Option<Arc<dyn Lease>>,
    /// Ends a long attempt early, between two calls.
    pub stopping: CancellationToken,
    loader: Arc<Loader>,
    dead_letters: Arc<OnceCell<Sequence>>,
}

impl Context {
    pub fn new(setup: Arc<Setup>, store: Arc<dyn Store>, lease: Option<Arc<dyn Lease>>) -> Self {
        let (stopping, loader, dead_letters) = Default::default();
        Self { setup, store, lease, stopping, loader, dead_letters }
    }

    /// The same, for a new version of the pipeline.
    pub fn with_setup(&self, setup: Arc<Setup>) -> Self {
        Self { setup, ..self.clone() }
    }

    pub fn name(&self) -> &str {
        self.setup.name()
    }

    /// Fails if the lease has run out.
    pub fn check_lease(&self) -> Result<(), StoreError> {
        if self.lease.as_ref().is_none_or(|lease| lease.is_held()) { Ok(()) } else { Err(StoreError::Conflict) }
    }

    /// The key of a new dead letter.
    pub async fn dead_key(&self, uid: Uid) -> Result<String, StoreError> {
        let sequence = self.dead_letters.get_or_try_init(|| storage::sequence(&*self.store, Kind::Dead, self.name()));
        Ok(sequence.await?.next(uid))
    }
}
