//! Noting that events have ended. A key moves on only after that, so a crash can repeat the last
//! event of a key, and never one before it.

use futures_util::future::BoxFuture;
use hookspan_core::StoreError;

use super::session::Session;
use crate::Error;
use crate::records::{self, Kind};
use crate::schedule::{Key, Past, Place};
use crate::storage::persist;

/// The keys whose heads are noted as ended.
pub type Settled = Result<Vec<Key>, Error>;

impl Session<'_> {
    /// Settles all the keys that have finished, together.
    pub(super) fn settle(&mut self) -> BoxFuture<'static, Settled> {
        let finished = std::mem::take(&mut self.finished);
        let (context, subscription) = (self.context.clone(), self.subscription.clone());
        let name = context.name();
        let (mut tags, mut deletes) = (Vec::with_capacity(finished.len()), Vec::new());
        for head in finished.iter().filter_map(|key| self.schedule.head(*key)) {
            tags.extend(head.held().map(|held| held.tag));
            if !matches!(head.place, Place::Held(_)) {
                deletes.push(records::delete(head.ticket.record(name)));
            }
            // The progress goes last: an event that came back without it would repeat every step.
            if head.past == Past::Noted {
                deletes.push(records::delete(Kind::Progress.key(name, head.ticket.uid)));
            }
        }
        Box::pin(async move {
            subscription.ack(&tags);
            // This also covers the acks of parked events, which the bus would deliver again if the
            // process died after their records went.
            subscription.flush().await?;
            let store = &*context.store;
            if !deletes.is_empty() && persist(store, || store.write(deletes.clone())).await?.is_none() {
                return Err(StoreError::Unavailable("it is full, and takes no deletes".into()).into());
            }
            Ok(finished)
        })
    }

    pub(super) fn on_settled(&mut self, settled: Settled) {
        let now = self.clock.now();
        match settled {
            Ok(keys) => keys.into_iter().for_each(|key| self.schedule.settled(key, now)),
            Err(error) => self.finish(Err(error)),
        }
    }
}
