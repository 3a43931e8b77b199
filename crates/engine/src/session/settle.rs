//! Noting that events have ended. A lane moves on only after that, so a crash can repeat the last
//! event of a key, and never one before it.

use futures_util::future::BoxFuture;
use hookspan_core::Uid;
use tokio::time::Instant;

use super::Session;
use crate::records::{self, persist};

impl Session {
    /// Settles all the lanes that have finished, together. The future gives them back.
    pub(super) fn settle(&mut self) -> BoxFuture<'static, Vec<Uid>> {
        let finished = std::mem::take(&mut self.finished);
        let (setting, subscription) = (self.setting.clone(), self.subscription.clone());
        let name = self.name();
        let (mut tags, mut deletes) = (Vec::with_capacity(finished.len()), Vec::new());
        for job in finished.iter().filter_map(|key| self.lanes.get(*key)?.jobs.front()) {
            tags.extend(job.held.as_ref().map(|held| held.tag));
            // The progress goes last: an event that came back without it would repeat every step.
            deletes.extend(job.stored.then(|| records::delete(job.ticket.key(name))));
            deletes.extend(job.noted.then(|| records::delete(records::progress_key(name, job.ticket.uid))));
        }
        Box::pin(async move {
            let name = setting.metered.name();
            subscription.ack(&tags);
            // This also covers the acks of parked events: the bus would deliver such an event again
            // if its record went first. A subscription that fails here fails in `next` too.
            if subscription.flush().await.is_err() {
                return finished;
            }
            if !deletes.is_empty()
                && let Err(error) = persist(name, || setting.store.write(deletes.clone())).await
            {
                tracing::error!(pipeline = name, %error, "cannot note that events have ended, so they may be repeated");
            }
            finished
        })
    }

    pub(super) fn on_settled(&mut self, lanes: Vec<Uid>) {
        let now = Instant::now();
        for key in lanes {
            self.lanes.pop(key);
            self.advance(key, now);
        }
    }
}
