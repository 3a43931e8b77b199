//! The `graphql.subscription` source.
//!
//! The replica that owns a subscription runs three loops, so that none holds up another. One listens,
//! and reconnects from the last cursor it heard. One hands the results to the intake, in order. One
//! saves the cursor of the last result that is durable. The saved cursor may lag, but never leads; a
//! result that comes again has the same id, and is dropped as a repeat.

mod config;
mod cursor;
mod document;
mod listen;
mod queue;
mod results;
mod socket;

use std::sync::Arc;
use std::time::Duration;

use hookspan_connections::Connection;
use hookspan_core::{Cause, Lease, Uid};
use serde_json::{Map, Value};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::Options;
use crate::health::{Health, Reason};
use crate::overrides::Overrides;
pub use config::KIND;
use cursor::Bookmark;
use document::Document;
pub use document::{QueryError, Resume, rewrite_subscription};

/// How long a subscription that is stopping may take to hand in what it has heard, and again to save its cursor.
const FINISH: Duration = Duration::from_secs(2);

pub struct Subscription {
    connection: Arc<Connection>,
    document: Document,
    variables: Map<String, Value>,
    /// Identifies the root field with its arguments.
    stream: Uid,
    overrides: Overrides,
    ping_every: Duration,
    skips_refused_cursor: bool,
}

impl Subscription {
    /// Runs until `finish`, for as long as the caller holds `lease`.
    pub async fn run(&self, options: &Options, health: &Health, lease: &dyn Lease, finish: &CancellationToken) {
        health.set(false, Some(Cause::new("connecting")));
        let mut bookmark = Bookmark::new(&*options.store, lease, health, self.stream);
        let Some(mut start) = finish.run_until_cancelled(bookmark.open()).await else { return };
        start.cursor.take_if(|_| self.document.resume.is_none());

        let (durable, mut to_save) = watch::channel(start.cursor.clone());
        let (sender, mut receiver) = queue::new();
        let hear_and_deliver = async {
            let deliver = receiver.deliver(&*options.intake, health, &durable);
            tokio::pin!(deliver);
            tokio::select! {
                _ = finish.run_until_cancelled(listen::for_ever(self, health, sender, start)) => {}
                () = &mut deliver => return,
            }
            if timeout(FINISH, deliver).await.is_err() && self.document.resume.is_none() {
                health.fault(Reason::Gap, "gap: it stopped with results that the bus had not taken, and has no cursor");
            }
        };
        tokio::select! {
            () = hear_and_deliver => {}
            () = bookmark.follow(&mut to_save) => {}
        }
        let last = durable.borrow().clone();
        let _ = timeout(FINISH, bookmark.save(last)).await;
    }
}
