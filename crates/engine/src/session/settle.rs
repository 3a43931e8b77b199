//! Noting that events have ended. A lane moves on only after that, so a crash can repeat the last
//! event of a key, and never one before it.

use futures_util::future::BoxFuture;
use hookspan_core::Uid;
use tokio::time::Instant;

use super::Session;
use crate::Error;
use crate::records::{self, persist};

/// The lanes whose heads are noted as ended.
pub type Settled = Result<Vec<Uid>, Error>;

impl Session {
    /// Settles all the lanes that have finished, together.
    pub(super) fn settle(&mut self) -> BoxFuture<'static, Settled> {
        let finished = std::mem::take(&mut self.finished);
        let (setting, subscription) = (self.setting.clone(), self.subscription.clone());
        let name = self.name();
        let (mut tags, mut deletes, mut once_acked) = (Vec::with_capacity(finished.len()), Vec::new(), Vec::new());
        for job in finished.iter().filter_map(|key| self.lanes.get(*key)?.jobs.front()) {
            tags.extend(job.held.as_ref().map(|held| held.tag));
            deletes.extend(job.stored.then(|| records::delete(job.ticket.key(name))));
            // The progress goes last: an event that came back without it would repeat every step.
            let last = if job.held.is_some() { &mut once_acked } else { &mut deletes };
            last.extend(job.noted.then(|| records::delete(records::progress_key(name, job.ticket.uid))));
        }
        Box::pin(async move {
            subscription.ack(&tags);
            // This also covers the acks of parked events, which the bus would deliver again if the
            // process died after their records went.
            let flushed = subscription.flush().await;
            deletes.extend(once_acked.into_iter().filter(|_| flushed.is_ok()));
            if !deletes.is_empty() {
                persist(setting.metered.name(), || setting.store.write(deletes.clone())).await?;
            }
            Ok(flushed.map(|()| finished)?)
        })
    }

    pub(super) fn on_settled(&mut self, settled: Settled) {
        let lanes = match settled {
            Ok(lanes) => lanes,
            Err(error) => return self.finish(Err(error)),
        };
        let now = Instant::now();
        for key in lanes {
            self.lanes.pop(key);
            self.advance(key, now);
        }
    }
}
