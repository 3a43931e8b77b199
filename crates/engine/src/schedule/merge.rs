//! What becomes of each event of a burst, once all have been judged by the pipeline as it is now.

use std::collections::BTreeMap;

use hookspan_core::uid::UidMap;
use hookspan_core::{Millis, Uid};

use super::Key;

/// One event of a burst. They come in the order of their queue.
#[derive(Clone, Copy, Debug)]
pub enum Member {
    /// It was dropped, or the pipeline now filters it out.
    Out,
    /// It has begun its steps, or cannot be read or judged. Its own attempt deals with it.
    Apart,
    In(Candidate),
}

/// An event that may be merged, and what is known of its place in time.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// Its key now.
    pub key: Key,
    /// The key under which it was first queued. Those that had none came straight off the bus.
    pub queued_under: Option<Key>,
    pub accepted: Millis,
    /// Events of one lineage were queued in the order accepted. None is this pipeline's own.
    pub lineage: Option<Uid>,
    /// It is from the pipeline that read its source before this one did.
    pub is_inherited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It leaves the queue, and another event's run stands for it.
    Merged,
    /// It leaves the queue, as a [`Member::Out`].
    Out,
    /// It runs as it is.
    Runs,
    /// It runs as the digest of itself and all that are merged.
    Digest,
    /// It may be merged later.
    Stays,
}

/// Which of two events is the newer, where the second was queued later.
enum Newer {
    First,
    Second,
    Unknown,
}

/// A clock may have been set back, so the time of acceptance decides only where nothing speaks against it.
fn newer(first: &Candidate, second: &Candidate) -> Newer {
    let is_in_order = first.accepted <= second.accepted;
    if first.lineage == second.lineage {
        // A crash keeps the order of each key, and not the order among keys.
        return if first.queued_under == second.queued_under || is_in_order { Newer::Second } else { Newer::Unknown };
    }
    let (newer, by_time, other) =
        if is_in_order { (Newer::Second, second, first) } else { (Newer::First, first, second) };
    // What a pipeline inherits is older than its own events, unless a rolling update had both collect.
    if by_time.is_inherited && other.lineage.is_none() { Newer::Unknown } else { newer }
}

/// With events out, the burst may be another, so it is formed afresh before anything is merged.
fn only_those_out(members: &[Member]) -> Option<Vec<Fate>> {
    let fate = |member: &Member| if matches!(member, Member::Out) { Fate::Out } else { Fate::Stays };
    members.iter().any(|member| matches!(member, Member::Out)).then(|| members.iter().map(fate).collect())
}

/// Keeps the newest event of each key. Unless the burst `is_over`, that one waits on.
pub fn debounce(members: &[Member], is_over: bool) -> Vec<Fate> {
    if let Some(fates) = only_those_out(members) {
        return fates;
    }
    let mut fates = vec![if is_over { Fate::Runs } else { Fate::Stays }; members.len()];
    let mut newest = UidMap::<(usize, &Candidate)>::default();
    for (index, member) in members.iter().enumerate() {
        let Member::In(candidate) = member else {
            fates[index] = Fate::Runs;
            continue;
        };
        match newest.get(&candidate.key).map(|(at, earlier)| (*at, newer(earlier, candidate))) {
            Some((_, Newer::First)) => {
                fates[index] = Fate::Merged;
                continue;
            }
            Some((at, Newer::Second)) => fates[at] = Fate::Merged,
            Some((at, Newer::Unknown)) => fates[at] = Fate::Runs,
            None => {}
        }
        newest.insert(candidate.key, (index, candidate));
    }
    // A full burst that cannot be thinned would be asked about for ever.
    if let Some(head) = fates.iter().all(|fate| *fate == Fate::Stays).then(|| fates.first_mut()).flatten() {
        *head = Fate::Runs;
    }
    fates
}

/// Makes one digest, of the events in the same group as the first.
pub fn digest(members: &[Member]) -> Vec<Fate> {
    if let Some(fates) = only_those_out(members) {
        return fates;
    }
    let mut group = None;
    let fate = |member: &Member| match member {
        Member::In(candidate) if *group.get_or_insert(candidate.key) == candidate.key => Fate::Merged,
        Member::In(_) => Fate::Stays,
        Member::Apart | Member::Out => Fate::Runs,
    };
    let mut fates: Vec<_> = members.iter().map(fate).collect();
    let mut merged = fates.iter_mut().filter(|fate| **fate == Fate::Merged);
    if let Some(last) = merged.next_back() {
        *last = if merged.next().is_some() { Fate::Digest } else { Fate::Runs };
    }
    fates
}

/// For each of a digest's events, the time that it sorts by. Those of one lineage keep the order of their
/// queue, whatever the clock said, and moved ones find their place among the others.
pub fn times_in_digest(candidates: impl Iterator<Item = Candidate>) -> impl Iterator<Item = Millis> {
    let mut latest = BTreeMap::new();
    candidates.map(move |Candidate { lineage, accepted, .. }| {
        *latest.entry(lineage).and_modify(|latest: &mut Millis| *latest = accepted.max(*latest)).or_insert(accepted)
    })
}

#[cfg(test)]
mod tests {
    use super::Fate::{Digest, Merged, Out, Runs, Stays};
    use super::*;

    fn own(key: u128, accepted: u64) -> Candidate {
        let (key, accepted) = (Uid(key), Millis(accepted));
        Candidate { key, queued_under: Some(key), accepted, lineage: None, is_inherited: false }
    }

    fn moved(accepted: u64, is_inherited: bool) -> Candidate {
        Candidate { lineage: Some(Uid(7)), is_inherited, ..own(1, accepted) }
    }

    fn debounced<const N: usize>(candidates: [Candidate; N]) -> Vec<Fate> {
        debounce(&candidates.map(Member::In), true)
    }

    #[test]
    fn events_merge_only_if_they_share_a_key_now() {
        assert_eq!(debounced([own(1, 1), own(2, 2), own(1, 3)]), [Merged, Runs, Runs]);
        assert_eq!(digest(&[own(1, 1), own(2, 2), own(1, 3)].map(Member::In)), [Merged, Stays, Digest]);
    }

    #[test]
    fn a_clock_that_was_set_back_does_not_make_the_newest_event_lose() {
        assert_eq!(debounced([own(1, 9), own(1, 1)]), [Merged, Runs]);
        assert_eq!(debounced([own(1, 1), moved(9, true)]), [Runs, Runs]);
        assert_eq!(debounced([own(1, 9), Candidate { queued_under: Some(Uid(2)), ..own(1, 1) }]), [Runs, Runs]);
    }

    #[test]
    fn an_event_from_another_pipeline_is_placed_by_its_time() {
        assert_eq!(debounced([own(1, 5), moved(1, true)]), [Runs, Merged]);
        assert_eq!(debounced([own(1, 5), moved(1, false)]), [Runs, Merged]);
        assert_eq!(debounced([own(1, 5), moved(9, false)]), [Merged, Runs]);
    }

    #[test]
    fn a_digest_puts_moved_events_in_their_place_and_keeps_its_own_in_order() {
        let times = times_in_digest([own(1, 5), own(1, 2), moved(3, true), moved(7, true)].into_iter());
        assert_eq!(times.map(|time| time.0).collect::<Vec<_>>(), [5, 5, 3, 7]);
    }

    #[test]
    fn events_that_are_out_go_before_anything_is_merged() {
        let members = [Member::In(own(1, 1)), Member::In(own(1, 2)), Member::Out];
        assert_eq!(debounce(&members, true), [Stays, Stays, Out]);
        assert_eq!(digest(&members), [Stays, Stays, Out]);
    }

    #[test]
    fn an_event_that_has_begun_is_never_merged() {
        let members = [Member::Apart, Member::In(own(1, 2)), Member::In(own(1, 3))];
        assert_eq!(debounce(&members, true), [Runs, Merged, Runs]);
        assert_eq!(digest(&members), [Runs, Merged, Digest]);
    }

    #[test]
    fn thinning_leaves_the_newest_waiting_and_always_gets_somewhere() {
        assert_eq!(debounce(&[own(1, 1), own(1, 2)].map(Member::In), false), [Merged, Stays]);
        assert_eq!(debounce(&[own(1, 1), own(2, 2)].map(Member::In), false), [Runs, Stays]);
    }
}
