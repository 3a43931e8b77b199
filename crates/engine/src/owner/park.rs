//! Moving events that must wait from the bus to the state store, as far as that has room. Those that
//! do not fit stay held, and run from memory.

use hookspan_core::{Cause, Millis, Outcome, StoreError};

use super::session::Session;
use super::writes::REST;
use crate::records::{self, Lineage, Progress, Signal, Waiting};
use crate::schedule::{Parking, State};

impl Session<'_> {
    pub(super) async fn park(&mut self) -> Result<(), StoreError> {
        if !self.schedule.wants_parking() {
            return Ok(());
        }
        let allowed = self.directions.max_waiting_bytes.saturating_sub(self.schedule.parked().bytes);
        let room = self.context.store.room().await.unwrap_or(u64::MAX);
        let parking = self.schedule.begin_parking(room.min(allowed));
        self.park_these(parking).await?;
        if self.schedule.wants_parking() {
            self.writes.no_room_until = Some(self.clock.now() + REST);
        }
        Ok(())
    }

    pub(super) async fn park_these(&mut self, parking: Vec<Parking>) -> Result<(), StoreError> {
        if parking.is_empty() {
            return Ok(());
        }
        let (name, is_owner) = (self.context.name(), self.is_owner());
        let record = |Parking { ticket, event, .. }: &Parking| {
            let waiting = Waiting::of(event.clone());
            if is_owner {
                return records::put(ticket.record(name), &waiting);
            }
            let lineage = Some(Lineage { id: ticket.uid, queued_under: None, is_inherited: false });
            let progress =
                self.carried.unsaved.get(&ticket.uid).map(|notes| notes.progress.clone()).filter(Progress::has_begun);
            records::put(records::unordered_inbox_key(name, event), &Waiting { lineage, progress, ..waiting })
        };
        let signal = (!is_owner).then(|| Signal::Inbox.send(name));
        let writes = parking.iter().map(record).chain(signal).collect::<Result<_, _>>()?;
        self.write(writes).await?;

        parking.iter().for_each(|parking| self.report_waiting(parking));
        self.subscription.ack(&self.schedule.parked_these(&parking));
        if !is_owner {
            self.inbox.at_owner += parking.len();
            parking.iter().for_each(|parking| drop(self.carried.unsaved.remove(&parking.ticket.uid)));
        }
        Ok(())
    }

    /// Tells the console of an event that has had no run to tell it.
    fn report_waiting(&self, parking: &Parking) {
        let tick = self.context.setup.cron.as_ref().and_then(|cron| cron.after(parking.event.accepted()));
        let cause = match (parking.state, tick) {
            (_, Some(tick)) if tick > Millis::now() => Cause::new(format_args!("waiting for the digest at {tick}")),
            (State::Gathering(_) | State::Due(_) | State::Merging(_), _) => {
                Cause::new("waiting for the debounce or the digest")
            }
            _ if parking.index > 0 => Cause::new("waiting for its turn"),
            _ => return,
        };
        let outcome = Outcome::Waiting { step: "".into(), cause };
        self.context.setup.ran(&parking.event, Vec::new(), outcome);
    }
}
