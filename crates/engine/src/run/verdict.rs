//! What a failure means for its event: the table "When a step fails" in `docs/delivery.md`.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, Cause, Failure};

use crate::Retry;
use crate::schedule::{Next, Outage, Trouble};

/// Why a step did not succeed.
pub enum Setback {
    /// `called` is whether it got as far as a request.
    Failed { failure: Failure, called: bool },
    /// Its connection is down, so it was not tried.
    Blocked(Outage),
}

/// What is known of the event that had a setback.
pub struct Case {
    pub retry: Retry,
    /// The step's connection.
    pub connection: Option<Arc<str>>,
    /// How much of `give_up_after` is gone.
    pub spent: Duration,
    /// The failures before this one.
    pub failures: u32,
}

#[derive(Debug)]
pub enum Verdict {
    Dead(Cause),
    Wait { next: Next, cause: Cause, kind: WaitKind },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitKind {
    /// It does not count towards giving up.
    Pause,
    /// It counts, though the event was not tried.
    Blocked,
    /// It follows a failure, with the `Retry-After` if there was one.
    Failure { asked: Duration },
}

pub fn judge(setback: Setback, case: &Case) -> Verdict {
    let left = case.retry.give_up_after.saturating_sub(case.spent);
    let for_connection = |outage: Outage, called: bool| {
        let (cause, is_pause) = (outage.cause.clone(), outage.trouble == Trouble::Credentials);
        let kind = match (is_pause, called) {
            (true, _) => WaitKind::Pause,
            (false, true) => WaitKind::Failure { asked: Duration::ZERO },
            (false, false) => WaitKind::Blocked,
        };
        Verdict::Wait { next: Next::Connection { outage, called, patience: (!is_pause).then_some(left) }, cause, kind }
    };
    let found = |trouble, cause| Outage { connection: case.connection.clone().unwrap_or_default(), trouble, cause };
    let attempts = case.failures + 1;
    let (failure, called) = match setback {
        Setback::Blocked(outage) => return for_connection(outage, false),
        Setback::Failed { failure, called } => (failure, called),
    };
    match failure {
        Failure::Permanent(cause) => Verdict::Dead(cause),
        Failure::Throttled { cause, gate, after } => Verdict::Wait {
            next: Next::Limit { name: gate, wait: after, refused: called },
            cause,
            kind: WaitKind::Pause,
        },
        Failure::Credentials(cause) => for_connection(found(Trouble::Credentials, cause), true),
        Failure::Retry { cause, .. } | Failure::Unreachable(cause) if left.is_zero() => {
            let times = if attempts == 1 { "attempt" } else { "attempts" };
            Verdict::Dead(Cause::new(format_args!("gave up after {attempts} {times}: {cause}")))
        }
        Failure::Unreachable(cause) => for_connection(found(Trouble::Unreachable, cause), true),
        Failure::Retry { cause, after } => {
            let asked = after.unwrap_or_default();
            let wait = Backoff::new(case.retry.delay, case.retry.max_delay).after(attempts).min(left).max(asked);
            let failed = case.connection.clone().map(|connection| (connection, cause.clone()));
            Verdict::Wait { next: Next::Backoff { wait, failed }, cause, kind: WaitKind::Failure { asked } }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(24 * 3600);

    fn verdict(failure: Failure, spent: Duration) -> Verdict {
        let case = Case { retry: Retry::default(), connection: Some("sink".into()), spent, failures: 2 };
        judge(Setback::Failed { failure, called: true }, &case)
    }

    #[test]
    fn a_retry_waits_for_as_long_as_the_service_asks_and_never_past_its_last_chance() {
        let asked = Failure::Retry { cause: Cause::new("503"), after: Some(DAY) };
        let Verdict::Wait { next: Next::Backoff { wait, .. }, .. } = verdict(asked, Duration::ZERO) else { panic!() };
        assert_eq!(wait, DAY);
        let nearly = DAY - Duration::from_secs(1);
        let Verdict::Wait { next: Next::Backoff { wait, .. }, .. } = verdict(Failure::retry("500"), nearly) else {
            panic!()
        };
        assert_eq!(wait, Duration::from_secs(1));
    }

    #[test]
    fn only_a_failure_gives_up_and_a_pause_never_does() {
        let Verdict::Dead(cause) = verdict(Failure::retry("500"), DAY) else { panic!() };
        assert_eq!(cause.as_str(), "gave up after 3 attempts: 500");
        let throttled = Failure::Throttled { cause: Cause::new("429"), gate: "g".into(), after: DAY };
        for pause in [throttled, Failure::credentials("401")] {
            assert!(matches!(verdict(pause, 2 * DAY), Verdict::Wait { kind: WaitKind::Pause, .. }));
        }
    }
}
