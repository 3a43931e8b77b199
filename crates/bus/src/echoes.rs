//! Events that this process has just published to a broker. Most come straight back, and need not be
//! parsed again.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use hookspan_core::uid::UidMap;
use hookspan_core::{BusError, Event, Uid};
use parking_lot::Mutex;

/// An event is forgotten once this much has been published after it, since another replica may read it.
const BYTES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Echoes(Mutex<Awaited>);

#[derive(Default)]
struct Awaited {
    /// With how many copies of each are yet to come.
    events: UidMap<(Arc<Event>, usize)>,
    published: VecDeque<(Uid, usize)>,
    bytes: usize,
}

impl Echoes {
    pub fn expect(&self, event: &Arc<Event>, copies: usize) {
        let (size, awaited) = (event.envelope().len(), &mut *self.0.lock());
        if copies == 0 || size > BYTES / 8 {
            return;
        }
        awaited.events.insert(event.uid(), (event.clone(), copies));
        awaited.published.push_back((event.uid(), size));
        awaited.bytes += size;
        while awaited.bytes > BYTES
            && let Some((uid, size)) = awaited.published.pop_front()
        {
            awaited.events.remove(&uid);
            awaited.bytes -= size;
        }
    }

    /// Reads a message's body. A newer release's is refused, and stays on the broker.
    pub fn decode(&self, body: Bytes) -> Result<Arc<Event>, BusError> {
        match self.take(&body) {
            Some(event) => Ok(event),
            None => crate::envelope::read(body).map_err(|error| BusError::Refused(error.to_string())),
        }
    }

    fn take(&self, body: &[u8]) -> Option<Arc<Event>> {
        let (uid, events) = (Event::peek_uid(body)?, &mut self.0.lock().events);
        let (event, copies) = events.get_mut(&uid).filter(|(event, _)| event.envelope() == body)?;
        *copies -= 1;
        if *copies > 0 { Some(event.clone()) } else { events.remove(&uid).map(|(event, _)| event) }
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Attributes;

    use super::*;

    fn event(text: &str) -> Arc<Event> {
        Arc::new(Event::from_value(
            Attributes { source: "a".into(), kind: "b".into(), ..Attributes::default() },
            text.into(),
        ))
    }

    #[test]
    fn only_the_very_same_bytes_are_an_echo() {
        let (echoes, sent) = (Echoes::default(), event("sent"));
        echoes.expect(&sent, 2);
        let altered = String::from_utf8_lossy(sent.envelope()).replace("sent", "else");
        assert_eq!(echoes.decode(altered.into()).unwrap().data().as_str(), Some("else"));
        let is_echo = || Arc::ptr_eq(&echoes.decode(sent.envelope().clone()).unwrap(), &sent);
        assert_eq!([is_echo(), is_echo(), is_echo()], [true, true, false]);
    }

    #[test]
    fn events_that_never_come_back_are_let_go() {
        let (echoes, first) = (Echoes::default(), event(""));
        echoes.expect(&first, 1);
        (0..BYTES / 1000).for_each(|_| echoes.expect(&event(&"x".repeat(1000)), 1));
        assert_eq!(Arc::strong_count(&first), 1);
    }
}
