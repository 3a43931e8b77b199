//! Debounce and digest. Their events are parked at once, and their timers count from acceptance,
//! so both come through a restart unchanged.

use std::time::Duration;

use hookspan_core::{Millis, Outcome, StoreError, Uid};
use tokio::time::Instant;

use super::Session;
use crate::lanes::{Lane, State};
use crate::records::{self, Ticket, Waiting};
use crate::{Error, Gather};

/// While a backlog is read, the rest of an old burst is still on the bus. This is the time it gets.
const CATCH_UP: Duration = Duration::from_millis(200);

/// The most events merged in one write. A longer burst is merged in rounds.
const ROUND: usize = 1000;

/// The first burst or digest in a lane.
#[derive(Debug, PartialEq)]
struct Group {
    length: usize,
    due: Millis,
    /// No later event can join it.
    is_complete: bool,
}

fn first_group(gather: &Gather, tickets: impl Iterator<Item = Ticket>) -> Option<Group> {
    let mut tickets = tickets.peekable();
    let start = tickets.peek().filter(|head| !head.sealed)?.accepted;
    let (quiet, latest, most) = match *gather {
        Gather::None => return None,
        Gather::Debounce { wait, max_wait } => (wait, start + max_wait, ROUND),
        Gather::Digest { every, max, .. } => (every, start + every, max),
    };
    let mut group = Group { length: 0, due: latest, is_complete: true };
    for ticket in tickets {
        if ticket.sealed || ticket.accepted > group.due {
            return Some(group);
        }
        group.length += 1;
        group.due = (ticket.accepted.max(start) + quiet).min(latest);
        if group.length >= most {
            return Some(Group { due: Millis(0), ..group });
        }
    }
    Some(Group { is_complete: false, ..group })
}

impl Session {
    fn group_of(&self, lane: &Lane) -> Option<Group> {
        first_group(&self.setting.metered.pipeline.gather, lane.jobs.iter().map(|job| job.ticket))
            .filter(|_| !lane.gathered)
    }

    /// When the lane's debounce or digest falls due, or None if its head can run now.
    pub(super) fn gathers_until(&self, key: Uid, now: Instant) -> Option<Instant> {
        if matches!(self.setting.metered.pipeline.gather, Gather::None) {
            return None;
        }
        let group = self.group_of(self.lanes.get(key)?)?;
        let left = group.due.since(Millis::now());
        Some(now + if left.is_zero() && !group.is_complete { CATCH_UP } else { left })
    }

    pub(super) async fn gather(&mut self) -> Result<(), StoreError> {
        while let Some(&key) = self.to_gather.last().filter(|_| self.end.is_none()) {
            let lane = self.lanes.get(key).filter(|lane| lane.state == State::Gathering);
            if let Some(group) = lane.map(|lane| self.group_of(lane)) {
                if let Some(group) = group.filter(|group| group.due <= Millis::now()) {
                    self.merge(key, group.length).await?;
                }
                self.advance(key, Instant::now());
            }
            self.to_gather.pop();
        }
        Ok(())
    }

    /// Folds the first `length` jobs of a lane into the last of them.
    async fn merge(&mut self, key: Uid, length: usize) -> Result<(), StoreError> {
        let setting = self.setting.clone();
        let (metered, name) = (&setting.metered, setting.metered.name());
        let is_digest = matches!(metered.pipeline.gather, Gather::Digest { .. });
        let Some(lane) = self.lanes.get(key) else { return Ok(()) };
        let mut tickets: Vec<_> = lane.jobs.iter().take(length).map(|job| job.ticket).collect();
        let keys: Vec<_> = tickets.iter().map(|ticket| ticket.key(name)).collect();
        let (mut events, mut is_whole) = (Vec::new(), is_digest || length < ROUND);
        if length > 1 {
            // Large events make for a shorter digest, or for another round.
            let members = records::load_some(&*setting.store, &keys).await?;
            is_whole &= is_digest || members.len() == length;
            // One that cannot be read ends the group, and its own attempt reports it.
            let readable = members.iter().take_while(|member| !matches!(member, Some(Err(_)))).count();
            is_whole |= readable < members.len();
            tickets.truncate(readable.max(1));
            events.extend(members.into_iter().take(readable).flatten().flatten().map(|waiting| waiting.event));
        }
        // An operator may have dropped some, so the last one left is the one that runs.
        let last = events.last().and_then(|event| tickets.iter().rposition(|ticket| ticket.uid == event.uid()));
        let last = last.unwrap_or(tickets.len() - 1);
        let mut survivor = tickets[last];

        let mut writes = Vec::new();
        if let Some(event) = events.last().filter(|_| is_digest) {
            survivor.sealed = true;
            let digest = Waiting { events: events.clone(), sealed: true, ..Waiting::of(event.clone()) };
            writes.extend([records::put(survivor.key(name), &digest)?, records::delete(&keys[last])]);
        }
        writes.extend(keys[..last].iter().map(records::delete));
        // Only the head can have run, before a restart or an edit.
        writes.extend((last > 0).then(|| records::delete(records::progress_key(name, tickets[0].uid))));
        if !writes.is_empty() {
            // The bus must have the members' acks before their records go, or it could deliver them again.
            let written = match self.subscription.flush().await {
                Ok(()) => self.write(writes).await.map_err(Error::from),
                Err(error) => Err(error.into()),
            };
            if let Err(error) = written {
                // Some of it may have been written. A new session reads where each event is.
                self.finish(Err(error));
                return Ok(());
            }
        }

        events.pop();
        events.iter().for_each(|event| metered.ran(event, Vec::new(), Outcome::Merged));
        (0..last).for_each(|_| drop(self.lanes.pop(key)));
        if let Some(lane) = self.lanes.get_mut(key) {
            lane.gathered = is_whole;
            if let Some(job) = lane.jobs.front_mut() {
                job.ticket = survivor;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(gather: &Gather, seconds: &[u64]) -> (usize, u64, bool) {
        let ticket =
            |at: &u64| Ticket { seq: 0, lane: Uid(0), uid: Uid(0), accepted: Millis(at * 1000), sealed: false };
        let group = first_group(gather, seconds.iter().map(ticket)).unwrap();
        (group.length, group.due.0 / 1000, group.is_complete)
    }

    #[test]
    fn a_burst_ends_at_a_quiet_gap_or_at_the_longest_wait() {
        let debounce = Gather::Debounce { wait: Duration::from_secs(5), max_wait: Duration::from_secs(12) };
        assert_eq!(group(&debounce, &[100, 102]), (2, 107, false));
        assert_eq!(group(&debounce, &[100, 102, 108]), (2, 107, true));
        assert_eq!(group(&debounce, &[100, 104, 108, 111, 113]), (4, 112, true));
    }

    #[test]
    fn a_digest_ends_after_its_period_or_when_it_is_full() {
        let digest = Gather::Digest { every: Duration::from_secs(60), max: 3, by: None };
        assert_eq!(group(&digest, &[100, 150]), (2, 160, false));
        assert_eq!(group(&digest, &[100, 150, 161]), (2, 160, true));
        assert_eq!(group(&digest, &[100, 101, 102, 103]), (3, 0, true));
    }
}
