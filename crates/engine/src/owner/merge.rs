//! Carrying out a debounce or a digest in the store.
//!
//! A debounce only deletes, and never the newest event, so any first part of it is sound. A digest
//! commits with the put of its record. The record of its last event is deleted last, so that
//! [`storage::take_stock`] can tell one that was cut short from the keys alone.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Event, Outcome, StoreError, Write};

use super::session::Session;
use super::writes::{Change, REST};
use crate::pipeline::Refusal;
use crate::records::{self, Kind, Progress, Ticket, Waiting};
use crate::schedule::merge::{self, Candidate, Fate, Member};
use crate::schedule::{Key, Past, Round};
use crate::storage::{self, Found};

/// How many keys are merged before the session sees to other things.
const KEYS_AT_A_TIME: usize = 16;

const SMALLER_FOR: Duration = Duration::from_secs(60);

/// What a round does to a key's queue.
pub struct Merge {
    pub key: Key,
    fates: Vec<Fate>,
    pub digest: Option<Ticket>,
    ended: Vec<(Arc<Event>, Outcome)>,
}

/// An event of a round, as the pipeline sees it now.
struct Judged {
    member: Member,
    event: Option<Arc<Event>>,
    /// Why it is filtered out.
    refusal: Option<Refusal>,
}

impl Session<'_> {
    pub(super) async fn merge(&mut self) -> Result<(), StoreError> {
        for _ in 0..KEYS_AT_A_TIME {
            let now = self.clock.now();
            let most_bytes =
                self.writes.smaller_rounds.filter(|(_, until)| now < *until).map_or(u64::MAX, |(bytes, _)| bytes);
            let Some(round) = self.end.is_none().then(|| self.schedule.next_round(most_bytes)).flatten() else { break };
            match self.prepare(&round).await {
                Ok(Some((writes, merge))) => self.commit(writes, Change::Merge(merge)).await?,
                unprepared => {
                    self.schedule.put_off(round.key, REST, self.clock.now());
                    if unprepared.is_err() && storage::is_full(&*self.context.store).await {
                        self.ask_for_less_than(round.members.iter().map(|(ticket, _)| ticket.bytes()).sum());
                    }
                    unprepared?;
                }
            }
        }
        Ok(())
    }

    /// Rounds shrink until they fit, down to single events, which need no write. Each that ends makes room.
    fn ask_for_less_than(&mut self, bytes: u64) {
        self.writes.smaller_rounds = Some((bytes / 2, self.clock.now() + SMALLER_FOR));
    }

    /// Whether a digest, whose writes have failed, is given up for want of room. None of it has then happened.
    pub(super) async fn withdraw(&mut self, key: Key, digest: Ticket) -> bool {
        let (store, record) = (&*self.context.store, digest.record(self.context.name()));
        let is_withdrawn = storage::is_full(store).await && store.get(&record).await.is_ok_and(|found| found.is_none());
        if is_withdrawn {
            self.ask_for_less_than(digest.bytes());
            self.schedule.put_off(key, REST, self.clock.now());
        }
        is_withdrawn
    }

    /// None if the round must wait.
    async fn prepare(&mut self, round: &Round) -> Result<Option<(Vec<Write>, Merge)>, StoreError> {
        if !self.park_members(round).await? {
            return Ok(None);
        }
        let judged = self.judge(round).await?;
        let members: Vec<_> = judged.iter().map(|judged| judged.member).collect();
        let fates = match self.context.setup.pipeline.has_digest() {
            true => merge::digest(&members),
            false => merge::debounce(&members, round.is_over && members.len() == round.members.len()),
        };

        let (setup, name) = (&self.context.setup, self.context.name());
        let (mut writes, mut ended, mut events, mut digest) = (Vec::new(), Vec::new(), Vec::new(), None);
        for ((Judged { member, event, refusal }, fate), (ticket, past)) in
            judged.into_iter().zip(&fates).zip(&round.members)
        {
            let outcome = match fate {
                Fate::Runs | Fate::Stays => continue,
                Fate::Out => refusal.map(|refusal| setup.outcome_of(refusal)),
                Fate::Merged => Some(Outcome::Merged),
                Fate::Digest => None,
            };
            writes.extend((*past == Past::Noted).then(|| records::delete(Kind::Progress.key(name, ticket.uid))));
            writes.push(records::delete(ticket.record(name)));
            let Some(event) = event else { continue };
            if let Member::In(candidate) = member {
                events.push((candidate, event.clone()));
            }
            if *fate == Fate::Digest {
                let waiting =
                    Waiting { events: oldest_first(std::mem::take(&mut events)), sealed: true, ..Waiting::of(event) };
                let ticket = *digest.insert(ticket.for_digest(waiting.bytes()));
                writes.insert(0, records::put(ticket.record(name), &waiting)?);
            } else {
                ended.extend(outcome.map(|outcome| (event, outcome)));
            }
        }
        // The bus must have the members' acks before their records go, or it could deliver them again.
        if !writes.is_empty()
            && let Err(error) = self.subscription.flush().await
        {
            self.finish(Err(error.into()));
            return Ok(None);
        }
        Ok(Some((writes, Merge { key: round.key, fates, digest, ended })))
    }

    /// Parks the members that are held for want of room. One key at a time may do so, since its
    /// events would otherwise wait for room that only their own end can make.
    async fn park_members(&mut self, round: &Round) -> Result<bool, StoreError> {
        let has_overdrawn =
            self.upkeep.overdrawn.is_some_and(|(key, uid)| key != round.key && self.schedule.has_event(uid));
        if has_overdrawn && self.schedule.holds_any_of(round.key, round.members.len()) {
            return Ok(false);
        }
        let parking = self.schedule.begin_parking_front(round.key, round.members.len());
        if let Some(last) = parking.last().filter(|_| round.is_over) {
            self.upkeep.overdrawn = Some((round.key, last.ticket.uid));
        }
        self.park_these(parking).await.map(|()| true)
    }

    /// Judges as many of the first members as fit in memory.
    async fn judge(&mut self, round: &Round) -> Result<Vec<Judged>, StoreError> {
        let (store, name, pipeline) = (&*self.context.store, self.context.name(), &self.context.setup.pipeline);
        let records: Vec<_> = round.members.iter().map(|(ticket, _)| ticket.record(name)).collect();
        let found = storage::read_some::<Waiting>(store, &records).await?;
        let noted = round.members[..found.len()].iter().filter(|(_, past)| *past == Past::Noted);
        let notes: Vec<_> = noted.map(|(ticket, _)| Kind::Progress.key(name, ticket.uid)).collect();
        let mut notes = storage::read_all::<Progress>(store, &notes).await?.into_iter();

        let judge = |(found, (ticket, past)): (Found<Waiting>, &(Ticket, Past))| {
            let has_begun = match (*past == Past::Noted).then(|| notes.next()).flatten() {
                Some(Found::Record(progress)) => progress.has_begun() || progress.each.is_some(),
                Some(Found::Refused(_)) => true,
                Some(Found::Nothing | Found::Damaged(_)) | None => false,
            };
            let Waiting { event, lineage, .. } = match found {
                Found::Record(waiting) if !has_begun && !self.carried.has_run(ticket.uid) => waiting,
                Found::Nothing => return Judged { member: Member::Out, event: None, refusal: None },
                _ => return Judged { member: Member::Apart, event: None, refusal: None },
            };
            let (member, refusal) = match pipeline.admit(&event) {
                Ok(key) => {
                    let candidate = Candidate {
                        key,
                        queued_under: lineage.map_or(Some(ticket.key), |lineage| lineage.queued_under),
                        accepted: ticket.accepted,
                        lineage: lineage.map(|lineage| lineage.id),
                        is_inherited: lineage.is_some_and(|lineage| lineage.is_inherited),
                    };
                    (Member::In(candidate), None)
                }
                Err(Refusal::Broken { .. }) => (Member::Apart, None),
                Err(refusal) => (Member::Out, Some(refusal)),
            };
            Judged { member, event: Some(event), refusal }
        };
        let bytes = round.members[..found.len()].iter().map(|(ticket, _)| ticket.bytes() as usize).sum();
        Ok(self.context.setup.admitting(bytes, || found.into_iter().zip(&round.members).map(judge).collect()).await)
    }

    pub(super) fn merged(&mut self, Merge { key, fates, digest, ended }: Merge) {
        ended.into_iter().for_each(|(event, outcome)| self.context.setup.ran(&event, Vec::new(), outcome));
        self.schedule.merged(key, &fates, digest, self.clock.now());
    }
}

fn oldest_first(events: Vec<(Candidate, Arc<Event>)>) -> Vec<Arc<Event>> {
    let (candidates, events): (Vec<_>, Vec<_>) = events.into_iter().unzip();
    let mut timed: Vec<_> = merge::times_in_digest(candidates.into_iter()).zip(events).collect();
    timed.sort_by_key(|(time, _)| *time);
    timed.into_iter().map(|(_, event)| event).collect()
}
