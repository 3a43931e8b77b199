//! The parts of the schedule together.

use hookspan_core::{Attributes, Cause};

use super::merge::Fate;
use super::time::second;
use super::*;

const SECOND: Duration = Duration::from_secs(1);

pub fn parked(seq: u64, accepted: u64, bytes: u32) -> Entry {
    let ticket = Ticket::new(seq, Uid(0), Uid(seq.into()), Millis(accepted * 1000), bytes as usize);
    Entry { ticket, accepted: second(accepted), place: Place::Parked, form: Form::Mergeable, past: Past::Blank }
}

fn held(seq: u64, bytes: u32) -> Entry {
    let event = Arc::new(Event::from_value(Attributes::default(), 0.into()));
    let place = Place::Held(Held { event, tag: seq, since: second(0) });
    Entry { place, past: Past::Admitted, ..parked(seq, 0, bytes) }
}

pub fn rules(gather: Gather) -> Rules {
    Rules { role: Role::Owner, retry: Retry::default(), gather, cron: None }
}

fn plain() -> Schedule {
    Schedule::new(rules(Gather::None), second(0))
}

fn end(schedule: &mut Schedule, key: Key, next: Next, at: u64) {
    let patience = Patience { spent: Some(Duration::ZERO), asked_wait: None };
    schedule.ended(key, Ending { next, past: Past::Noted, patience, got_on: false }, second(at));
}

fn started(schedule: &mut Schedule, at: u64) -> Vec<u64> {
    schedule.tick(second(at));
    std::iter::from_fn(|| schedule.start(second(at))).map(|turn| turn.ticket.seq).collect()
}

fn backoff(seconds: u32) -> Next {
    Next::Backoff { wait: seconds * SECOND, failed: None }
}

#[test]
fn a_key_runs_one_event_at_a_time_and_holds_up_no_other() {
    let mut schedule = plain();
    [(1, 0), (1, 1), (2, 2)].into_iter().for_each(|(key, seq)| schedule.push(Uid(key), held(seq, 1), second(0)));
    assert_eq!(started(&mut schedule, 0), [0, 2]);
    end(&mut schedule, Uid(1), Next::Delivered, 0);
    assert!(started(&mut schedule, 0).is_empty(), "its end is not noted yet");
    schedule.settled(Uid(1), second(0));
    assert_eq!(started(&mut schedule, 0), [1]);
}

#[test]
fn a_key_that_waits_is_parked_oldest_first_as_far_as_there_is_room() {
    let mut schedule = plain();
    (0..3).for_each(|seq| schedule.push(Uid(1), held(seq, 10), second(0)));
    started(&mut schedule, 0);
    assert!(!schedule.wants_parking());
    end(&mut schedule, Uid(1), backoff(5), 0);
    let parking = schedule.begin_parking(25);
    assert_eq!(schedule.parked_these(&parking), [0, 1]);
    assert_eq!((schedule.parked(), schedule.held().events), (Load { events: 2, bytes: 20 }, 1));
    assert!(schedule.wants_parking());
}

#[test]
fn an_edit_ends_a_backoff_and_has_held_events_judged_again() {
    let mut schedule = plain();
    (0..2).for_each(|seq| schedule.push(Uid(1), held(seq, 1), second(0)));
    started(&mut schedule, 0);
    end(&mut schedule, Uid(1), backoff(100), 0);
    schedule.edit(rules(Gather::None), second(1));
    assert_eq!(started(&mut schedule, 1), [0]);
    schedule.settled(Uid(1), second(1));
    assert_eq!(schedule.start(second(1)).unwrap().past, Past::Blank);
}

#[test]
fn an_event_is_held_up_by_the_failures_of_its_key_and_not_by_a_rate_limit() {
    let limit = Next::Limit { name: "a".into(), wait: SECOND, refused: false };
    for (next, held_up) in [(backoff(1), 50), (limit, 0)] {
        let mut schedule = plain();
        (0..2).for_each(|seq| schedule.push(Uid(1), parked(seq, 0, 1), second(0)));
        started(&mut schedule, 0);
        end(&mut schedule, Uid(1), next, 0);
        started(&mut schedule, 50);
        end(&mut schedule, Uid(1), Next::Discarded, 50);
        schedule.settled(Uid(1), second(50));
        assert_eq!(schedule.start(second(50)).unwrap().held_up, held_up * SECOND);
    }
}

#[test]
fn a_probe_that_a_rate_limit_turns_back_is_still_a_probe() {
    let mut schedule = plain();
    schedule.push(Uid(1), parked(0, 0, 1), second(0));
    started(&mut schedule, 0);
    let outage = Outage { connection: "sink".into(), trouble: Trouble::Unreachable, cause: Cause::new("down") };
    end(&mut schedule, Uid(1), Next::Connection { outage, called: true, patience: None }, 0);
    assert_eq!(started(&mut schedule, 1), [0]);
    end(&mut schedule, Uid(1), Next::Limit { name: "a".into(), wait: SECOND, refused: false }, 1);
    schedule.tick(second(2));
    assert!(schedule.start(second(2)).unwrap().outages.is_empty());
}

#[test]
fn a_key_that_has_failed_does_not_get_round_the_line_at_a_rate_limit() {
    let limit = |seconds| Next::Limit { name: "a".into(), wait: seconds * SECOND, refused: false };
    let mut schedule = plain();
    schedule.push(Uid(1), parked(0, 0, 1), second(0));
    started(&mut schedule, 0);
    end(&mut schedule, Uid(1), limit(1), 0);
    started(&mut schedule, 1);
    end(&mut schedule, Uid(1), backoff(2), 1);
    schedule.push(Uid(2), parked(1, 0, 1), second(2));
    started(&mut schedule, 2);
    end(&mut schedule, Uid(2), limit(2), 2);
    assert!(started(&mut schedule, 3).is_empty());
    assert_eq!(started(&mut schedule, 4), [1]);
}

#[test]
fn a_debounce_fires_at_its_longest_wait_however_busy_its_key_is() {
    let mut schedule = Schedule::new(rules(Gather::Debounce { wait: 2 * SECOND, max_wait: 6 * SECOND }), second(0));
    let mut fired = Vec::new();
    for seq in 0..6000 {
        let now = second(0) + Duration::from_micros(seq * 3333);
        schedule.push(Uid(1), Entry { accepted: now, ..parked(seq, 0, 1) }, now);
        schedule.tick(now);
        if let Some(round) = schedule.next_round(u64::MAX) {
            let mut fates = vec![Fate::Merged; round.members.len() - 1];
            fates.push(if round.is_over { Fate::Runs } else { Fate::Stays });
            schedule.merged(round.key, &fates, None, now);
        }
        if let Some(turn) = schedule.start(now) {
            fired.push(now.since(second(0)).as_secs());
            schedule.settled(turn.key, now);
        }
    }
    assert_eq!(fired, [6, 12, 18]);
}

#[test]
fn an_old_burst_waits_for_its_rest_while_a_backlog_is_read() {
    let mut schedule = Schedule::new(rules(Gather::Debounce { wait: 5 * SECOND, max_wait: 60 * SECOND }), second(100));
    (0..2).for_each(|seq| schedule.push(Uid(1), parked(seq, seq, 1), second(100)));
    assert!(!schedule.has_due());
    schedule.tick(second(101));
    assert_eq!(schedule.next_round(u64::MAX).unwrap().members.len(), 2);
}

/// A digest in parts of two, on each minute.
fn each_minute() -> Rules {
    let cron = Cron::new("* * * * *", None).ok();
    Rules { cron, ..rules(Gather::Digest { every: Duration::ZERO, max: 2, by: None }) }
}

fn gathering(rules: Rules, accepted: &[u64], now: u64) -> Schedule {
    let mut schedule = Schedule::new(rules, second(now));
    accepted.iter().for_each(|at| schedule.push(Uid(1), parked(*at, *at, 1), second(now)));
    schedule
}

/// Runs the digests that are due, and gives the events of each.
fn digests(schedule: &mut Schedule, at: u64) -> Vec<Vec<u64>> {
    let (now, mut all) = (second(at), Vec::new());
    schedule.tick(now);
    loop {
        let members = schedule.next_round(u64::MAX).map(|round| {
            let mut fates = vec![Fate::Merged; round.members.len() - 1];
            fates.push(Fate::Digest);
            schedule.merged(round.key, &fates, round.members.last().map(|(ticket, _)| *ticket), now);
            round.members.iter().map(|(ticket, _)| ticket.seq).collect()
        });
        let Some(turn) = schedule.start(now) else { return all };
        all.push(members.unwrap_or(vec![turn.ticket.seq]));
        schedule.settled(turn.key, now);
    }
}

#[test]
fn a_full_digest_waits_for_its_tick_and_then_runs_in_parts() {
    let mut schedule = gathering(each_minute(), &[1, 2, 3, 4, 5], 5);
    assert!(digests(&mut schedule, 59).is_empty());
    assert_eq!(digests(&mut schedule, 60), [vec![1, 2], vec![3, 4], vec![5]]);
}

#[test]
fn a_missed_tick_runs_at_the_start_and_later_events_wait_for_the_next() {
    let mut schedule = gathering(each_minute(), &[59, 60, 61], 70);
    assert_eq!(digests(&mut schedule, 70), [[59]]);
    assert!(digests(&mut schedule, 119).is_empty());
    assert_eq!(digests(&mut schedule, 120), [[60, 61]]);
}

#[test]
fn a_tick_comes_early_with_a_clock_set_forward_and_not_late_with_one_set_back() {
    let mut schedule = gathering(each_minute(), &[1, 2, 3, 4], 5);
    schedule.see_time_of_day(Millis(3_600_000), second(6));
    assert_eq!(digests(&mut schedule, 6), [[1, 2], [3, 4]]);

    schedule.push(Uid(1), parked(10, 10, 1), second(10));
    assert!(digests(&mut schedule, 11).is_empty());
    schedule.see_time_of_day(Millis(0), second(59));
    assert_eq!(digests(&mut schedule, 60), [[10]]);
}

#[test]
fn an_edit_between_every_and_cron_counts_from_acceptance() {
    let every = |seconds| rules(Gather::Digest { every: seconds * SECOND, max: 5, by: None });
    let mut schedule = gathering(every(1000), &[50, 65], 70);
    schedule.edit(each_minute(), second(70));
    assert_eq!(digests(&mut schedule, 70), [[50]]);
    schedule.edit(every(10), second(71));
    assert!(digests(&mut schedule, 74).is_empty());
    assert_eq!(digests(&mut schedule, 75), [[65]]);
}
