//! Reading what a bus holds.

use std::sync::Arc;

use bytes::Bytes;
use hookspan_core::Event;
use hookspan_core::event::{DecodeError, UNREADABLE};
use hookspan_recovery::damage::Place;

/// As [`Event::from_bus`], and reports what is no envelope.
pub(crate) fn read(bytes: Bytes) -> Result<Arc<Event>, DecodeError> {
    let event = Event::from_bus(bytes)?;
    if event.attributes().kind == UNREADABLE {
        Place::Bus.report("a message on the bus is damaged; what is left of it becomes a dead letter");
    }
    Ok(Arc::new(event))
}
