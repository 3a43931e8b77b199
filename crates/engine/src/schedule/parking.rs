//! Which held events move from the bus to the state store, so that they hold up no others.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::Event;

use super::queues::Queue;
use super::{Key, Place, Role, Schedule, State, Time, Wait};
use crate::records::Ticket;

/// An unacked event keeps the bus from pruning what came after it, so none is held much longer.
const LONGEST_HOLD: Duration = Duration::from_secs(5);

/// The same while other keys wait on the bus for the memory that it takes.
const LONGEST_CROWDING: Duration = Duration::from_millis(100);

/// A held event that is to be parked.
pub struct Parking {
    pub key: Key,
    pub ticket: Ticket,
    pub event: Arc<Event>,
    pub state: State,
    /// Its place in its queue.
    pub index: usize,
}

impl Schedule {
    /// Has the held events of a key parked, a running head included.
    pub fn park_soon(&mut self, key: Key) {
        if self.is_holding(key) {
            self.to_park.insert(key);
        }
    }

    /// Has all that is held parked, ahead of the schedule's end.
    pub fn park_all_soon(&mut self) {
        self.is_ending = true;
        self.to_park.extend(self.queues.holding().map(|(key, _)| key));
    }

    /// Has the keys parked that are slow rather than stopped.
    pub fn park_slow_keys(&mut self, is_memory_full: bool, now: Time) {
        let is_crowded = is_memory_full && !self.queues.has_ready();
        let is_slow = |queue: &Queue| {
            let waited = queue.held().last().map_or(Duration::ZERO, |oldest| now.since(oldest.since));
            (is_crowded && waited >= LONGEST_CROWDING) || (waited >= LONGEST_HOLD && queue.state != State::Ready)
        };
        self.to_park.extend(self.queues.holding().filter(|(_, queue)| is_slow(queue)).map(|(key, _)| key));
    }

    pub fn is_holding(&self, key: Key) -> bool {
        self.queues.get(key).is_some_and(|queue| queue.held().next().is_some())
    }

    /// Whether any of the first `count` events of a key is held.
    pub fn holds_any_of(&self, key: Key, count: usize) -> bool {
        self.held_of(key).next().is_some_and(|first| first.index < count)
    }

    pub fn wants_parking(&self) -> bool {
        !self.to_park.is_empty()
    }

    /// The events to park, oldest first, as far as they fit in `room` bytes. They are still wanted
    /// until [`Self::parked_these`] is told of them.
    pub fn begin_parking(&mut self, mut room: u64) -> Vec<Parking> {
        let (queues, keeps_running) = (&self.queues, self.rules.role == Role::Helper && !self.is_ending);
        self.to_park.retain(|key| queues.get(*key).is_some_and(|queue| can_park(queue, keeps_running)));
        let mut chosen: Vec<_> = self.to_park.iter().flat_map(|key| self.held_of(*key)).collect();
        chosen.sort_unstable_by_key(|parking| parking.ticket.seq);
        let fits = |parking: &&Parking| room.checked_sub(parking.ticket.bytes()).map(|left| room = left).is_some();
        chosen.truncate(chosen.iter().take_while(fits).count());
        self.mark(chosen)
    }

    /// As [`Self::begin_parking`], for the first `count` events of one key, whatever room they take.
    pub fn begin_parking_front(&mut self, key: Key, count: usize) -> Vec<Parking> {
        let chosen = self.held_of(key).filter(|parking| parking.index < count).collect();
        self.mark(chosen)
    }

    fn held_of(&self, key: Key) -> impl Iterator<Item = Parking> {
        self.queues.get(key).into_iter().flat_map(move |queue| {
            (queue.entries.len() - queue.held().count()..queue.entries.len()).filter_map(move |index| {
                let entry = &queue.entries[index];
                let event = entry.held()?.event.clone();
                Some(Parking { key, ticket: entry.ticket, event, state: queue.state, index })
            })
        })
    }

    fn mark(&mut self, chosen: Vec<Parking>) -> Vec<Parking> {
        for parking in chosen.iter().filter(|_| self.rules.role == Role::Owner) {
            self.queues.relocate(parking.key, parking.index, |place| match place {
                Place::Held(held) => Place::Parking(held),
                other => other,
            });
        }
        chosen
    }

    /// These are in the store now, and this gives the tags to ack. A helper is rid of them.
    pub fn parked_these(&mut self, parked: &[Parking]) -> Vec<u64> {
        let mut tags = Vec::with_capacity(parked.len());
        for parking in parked {
            self.queues.relocate(parking.key, parking.index, |place| {
                if let Place::Held(held) | Place::Parking(held) = place {
                    tags.push(held.tag);
                }
                Place::Parked
            });
            if self.rules.role == Role::Helper {
                self.queues.pop(parking.key);
            }
            if !self.is_holding(parking.key) {
                self.to_park.remove(&parking.key);
            }
        }
        tags
    }
}

/// A helper `keeps_running` what it can, since to park an event is to give it away.
fn can_park(queue: &Queue, keeps_running: bool) -> bool {
    let is_parkable = match queue.state {
        State::Waiting(Wait::Backoff) => true,
        // If its head came again after a crash, those behind it would have overtaken it.
        State::Settling => false,
        _ => !keeps_running,
    };
    is_parkable && queue.held().next().is_some()
}
