//! The console: a history of recent runs, its API, and the page that shows it.
//!
//! The engine reports each run to [`history`], which only copies it into a ring. Everything slow
//! happens later and elsewhere: [`archive`] saves the rings to the state store a few times a minute,
//! and secrets are removed at the moment that a run is saved or shown. The history is a convenience
//! and no part of delivery: a crash loses its last seconds, and a failure to save it stops nothing.

mod archive;
mod filter;
mod follow;
mod history;
mod routes;
mod run;
mod scrub;
mod search;
mod shelf;
#[cfg(test)]
mod tests;
mod trial;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::observe::PipelineObserver;
use hookspan_core::{Observer, Store};
use tokio_util::sync::CancellationToken;

use self::archive::Archive;
pub use self::filter::Filter;
pub use self::follow::Line;
use self::history::Recent;
pub use self::routes::{api, page};
pub use self::run::{Heading, Standing, Verdict};
pub use self::scrub::redact_strings;

const SAVE_EVERY: Duration = Duration::from_secs(10);

pub struct History {
    recent: Recent,
    archive: Archive,
    stopped: CancellationToken,
}

impl History {
    pub fn new(store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self { recent: Recent::default(), archive: Archive::new(store), stopped: CancellationToken::new() })
    }

    /// Saves new runs until `stop`, and once more then.
    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        let (mut saved, mut failing) = (HashMap::new(), false);
        while !self.stopped.is_cancelled() {
            if stop.run_until_cancelled(tokio::time::sleep(SAVE_EVERY)).await.is_none() {
                self.stopped.cancel();
            }
            let result = self.archive.save(&self.recent, &mut saved).await;
            if let (Err(error), false) = (&result, failing) {
                tracing::warn!(%error, "the console's history cannot be saved; it stays in memory meanwhile");
            }
            failing = result.is_err();
            self.archive.release_unused_cache();
        }
    }
}

impl Observer for History {
    fn pipeline(&self, name: &str) -> Arc<dyn PipelineObserver> {
        self.recent.pipeline(name)
    }
}
