//! Making dead letters of events that will reach no owner.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_core::bus::Rescuer;
use hookspan_core::{Cause, Event, Millis, Outcome, StoreError};

use crate::records::{self, Dead, Kind, Progress, Sequence};
use crate::{Engine, storage};

#[async_trait]
impl Rescuer for Engine {
    async fn keep(&self, pipeline: &str, why: &str, events: &[Arc<Event>]) -> Result<(), StoreError> {
        let store = &*self.parts.store;
        if storage::is_full(store).await {
            return Err(StoreError::Unavailable("the state store has no room".into()));
        }
        // The bus may have missed the ack of an event that the store has. They are read in the order that
        // an event passes through them.
        let mut keys = store.keys(&Kind::Inbox.prefix(pipeline)).await?;
        keys.extend(store.keys(&Kind::Wait.prefix(pipeline)).await?);
        let dead = store.keys(&Kind::Dead.prefix(pipeline)).await?;
        let (sequence, mut stored) =
            (Sequence::after(Kind::Dead, pipeline, &dead), storage::uids_of(keys.iter().chain(&dead)));
        let events: Vec<_> = events.iter().filter(|event| stored.insert(event.uid())).collect();

        let notes: Vec<_> = events.iter().map(|event| Kind::Progress.key(pipeline, event.uid())).collect();
        let mut writes = Vec::new();
        for (&event, noted) in events.iter().zip(storage::read_all::<Progress>(store, &notes).await?) {
            let noted = noted.record();
            let note = noted.is_some().then(|| records::delete(Kind::Progress.key(pipeline, event.uid())));
            let progress = Progress { step: "from".into(), error: why.into(), ..noted.unwrap_or_default() };
            let dead = Dead { event: event.clone(), events: Vec::new(), died: Millis::now(), progress };
            writes.push(records::put(sequence.next(event.uid()), &dead)?);
            writes.extend(note);
        }
        store.write(writes).await?;

        let setup = self.setup(pipeline);
        for event in events {
            match &setup {
                Some(setup) => {
                    setup.ran(event, Vec::new(), Outcome::Dead { step: "from".into(), cause: Cause::new(why) })
                }
                None => tracing::error!(pipeline, event_id = event.attributes().id, error = why, "dead letter"),
            }
        }
        Ok(())
    }
}
