//! Our own `rate_limit`, Slack's pace for each channel, and the rests that a 429 asks for.
//!
//! All three are entries in one [`Ledger`] a connection, so a call takes all its slots or none. With
//! one process the ledger is in memory. With a shared store it is one record, changed by conditional
//! writes. While that store is away, each replica keeps to its share of the rate.

mod ledger;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hookspan_core::store::decode;
use hookspan_core::time::since_epoch;
use hookspan_core::{Backoff, Cause, Expect, Failure, StoreError, Trace, Uid};
use parking_lot::Mutex;
use tokio::time::Instant;

use self::ledger::{BRIEF, Ledger, Obstacle};
pub use self::ledger::{Claim, Spacing};
use crate::Services;

/// The rest after a 429 that has no `Retry-After`.
const REST: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));
/// A call that books no slot looks for other replicas' rests this often, not each time.
const FRESH: Duration = Duration::from_millis(100);
/// How long to do without a store that failed.
const ALONE: Duration = Duration::from_secs(5);

/// A call that was turned away comes back up to this long before its slot, while that can be booked.
/// Otherwise a busy key, which asks at once, would take every slot ahead of those that queue.
const EARLY: Backoff = Backoff::new(Duration::from_micros(BRIEF), Duration::from_micros(BRIEF));

pub struct Limits {
    connection: String,
    /// Tells its rests from those that a service asked of other settings under the same name.
    settings: String,
    /// The last "retry now" that has ended the rests.
    pardoned: AtomicU64,
    spacing: Spacing,
    ledger: Mutex<Ledger>,
    /// By scope, the rests in a row with no proper answer between them.
    strikes: Mutex<BTreeMap<String, u32>>,
    started: Instant,
    shared: Option<Shared>,
}

struct Shared {
    services: Services,
    key: String,
    /// Held across store calls, so that the calls of one replica do not conflict with each other.
    view: tokio::sync::Mutex<View>,
}

/// What this replica knows of the shared record.
struct View {
    expect: Expect,
    fresh_until: Instant,
    alone_until: Instant,
}

impl Limits {
    /// `settings` is a fingerprint of the connection's settings.
    pub fn new(connection: &str, settings: Uid, spacing: Spacing, services: &Services) -> Self {
        let started = Instant::now();
        let shared = services.store.is_shared().then(|| Shared {
            services: services.clone(),
            key: format!("limit/{}", Uid::of(&[connection])),
            view: View { expect: Expect::Absent, fresh_until: started, alone_until: started }.into(),
        });
        Self {
            connection: connection.into(),
            settings: format!("{:08x}/", settings.0 as u32),
            pardoned: AtomicU64::new(0),
            spacing,
            ledger: Mutex::default(),
            strikes: Mutex::default(),
            started,
            shared,
        }
    }

    /// Returns when the call may go.
    pub async fn admit(&self, claim: Claim<'_>, trace: &Trace) -> Result<(), Failure> {
        if trace.retry_now() > 0 && self.pardoned.fetch_max(trace.retry_now(), Ordering::Relaxed) < trace.retry_now() {
            Box::pin(self.pardon()).await;
        }
        let (books, scope) = (self.spacing.rate.is_some() || claim.pace.is_some(), self.scope(claim));
        let scoped = Claim { scope: &scope, ..claim };
        let booked = self.change(books, |ledger, spacing, now| ledger.book(spacing, scoped, now)).await;
        let slot = booked.map_err(|(obstacle, until)| self.refusal(obstacle, claim, until))?;
        if books && slot > self.now() {
            // Only a call that follows another waits long, however the clock has been set meanwhile.
            let wait = self.until(slot).min(if claim.follows { Duration::MAX } else { Duration::from_micros(BRIEF) });
            trace.record_throttling(wait);
            tokio::time::sleep(wait).await;
            if let Some(until) = self.resting(&scope) {
                return Err(self.refusal(Obstacle::Rest, claim, until));
            }
        }
        Ok(())
    }

    /// The service said "too fast". `asked` is its `Retry-After`, or zero.
    pub async fn rest(&self, claim: Claim<'_>, cause: Cause, asked: Duration) -> Failure {
        let scope = self.scope(claim);
        // Calls that were in flight together are one strike.
        let is_new = self.resting(&scope).is_none();
        let strikes =
            *self.strikes.lock().entry(claim.scope.into()).and_modify(|n| *n += u32::from(is_new)).or_insert(1);
        let after = if asked.is_zero() { REST.after(strikes) } else { asked };
        let began = Instant::now();
        let rest = |ledger: &mut Ledger, _, now: u64| {
            ledger.rest(&scope, now.saturating_add(micros(after.saturating_sub(began.elapsed()))));
            Ok::<_, ()>(())
        };
        // It holds here at once, and for the other replicas when the store has it.
        let _ = self.change_own(self.spacing, rest);
        let _ = self.change(true, rest).await;
        Failure::Throttled { cause, gate: self.gate(Obstacle::Rest, claim), after }
    }

    async fn pardon(&self) {
        self.strikes.lock().clear();
        let pardon = |ledger: &mut Ledger, _, _| {
            ledger.pardon();
            Ok::<_, ()>(())
        };
        let _ = self.change(true, pardon).await;
    }

    /// What the ledger calls the part of the connection that a claim is for.
    fn scope<'a>(&self, claim: Claim<'a>) -> Cow<'a, str> {
        if self.shared.is_some() { [&self.settings, claim.scope].concat().into() } else { claim.scope.into() }
    }

    fn resting(&self, scope: &str) -> Option<u64> {
        self.change_own(self.spacing, |ledger, _, now| ledger.resting(scope, now))
    }

    /// The service answered with something other than "too fast".
    pub fn answered(&self, claim: Claim<'_>) {
        self.strikes.lock().remove(claim.scope);
    }

    /// Applies `change` to the ledger. With `writes`, the other replicas see it too, unless it fails.
    async fn change<T, E>(
        &self,
        writes: bool,
        change: impl Fn(&mut Ledger, Spacing, u64) -> Result<T, E>,
    ) -> Result<T, E> {
        let Some(shared) = &self.shared else { return self.change_own(self.spacing, change) };
        let mut view = shared.view.lock().await;
        if view.alone_until <= Instant::now() {
            match self.change_shared(shared, &mut view, writes, &change).await {
                Ok(outcome) => return outcome,
                Err(error) => {
                    tracing::warn!(connection = self.connection, %error, "rate limits are not shared for now");
                    view.alone_until = Instant::now() + ALONE;
                }
            }
        }
        let share = |gap: Option<u64>| gap.map(|gap| gap.saturating_mul(shared.services.leases.replicas() as u64));
        self.change_own(Spacing { rate: share(self.spacing.rate), pace: share(self.spacing.pace) }, change)
    }

    fn change_own<T>(&self, spacing: Spacing, change: impl FnOnce(&mut Ledger, Spacing, u64) -> T) -> T {
        let (mut ledger, now) = (self.ledger.lock(), self.now());
        ledger.follow_clock(now);
        change(&mut ledger, spacing, now)
    }

    /// Takes over what the store has. True if the clock has been set back since that was written.
    fn adopt(&self, mut shared: Ledger) -> bool {
        self.change_own(self.spacing, |ledger, _, now| {
            let is_set_back = shared.follow_clock(now);
            ledger.adopt(shared);
            is_set_back
        })
    }

    async fn change_shared<T, E>(
        &self,
        shared: &Shared,
        view: &mut View,
        writes: bool,
        change: impl Fn(&mut Ledger, Spacing, u64) -> Result<T, E>,
    ) -> Result<Result<T, E>, StoreError> {
        let store = &shared.services.store;
        loop {
            // Unless its times are written back, each reading would start the waits again.
            let mut is_set_back = false;
            if view.fresh_until <= Instant::now() {
                let entry = store.get(&shared.key).await?;
                view.expect = entry.as_ref().map_or(Expect::Absent, |entry| Expect::Revision(entry.revision));
                view.fresh_until = Instant::now() + FRESH;
                match entry.map(|entry| decode::<Ledger>(&shared.key, &entry.value)) {
                    Some(Ok(ledger)) => is_set_back = self.adopt(ledger),
                    Some(Err(error)) if !error.is_damage() => return Err(error),
                    // The next write replaces one that is damaged.
                    Some(Err(_)) | None => {}
                }
            }
            let (mut ledger, now) = self.change_own(self.spacing, |ledger, _, now| (ledger.clone(), now));
            let outcome = change(&mut ledger, self.spacing, now);
            if !is_set_back && (!writes || outcome.is_err()) {
                return Ok(outcome);
            }
            match store.save(&shared.key, &ledger, view.expect, None).await {
                Ok(revision) => {
                    view.expect = Expect::Revision(revision);
                    self.adopt(ledger);
                    return Ok(outcome);
                }
                Err(StoreError::Conflict) => view.fresh_until = self.started,
                Err(error) => return Err(error),
            }
        }
    }

    fn refusal(&self, obstacle: Obstacle, claim: Claim<'_>, until: u64) -> Failure {
        let name = &self.connection;
        let cause = Cause::new(match obstacle {
            Obstacle::Rest => format!("connection \"{name}\" rests, because the service said that calls come too fast"),
            Obstacle::Rate => format!("waiting for the `rate_limit` of connection \"{name}\""),
            Obstacle::Pace => format!("waiting for the `channel_rate` of connection \"{name}\""),
        });
        let early = if obstacle == Obstacle::Rest { Duration::ZERO } else { EARLY.after(1) };
        Failure::Throttled { cause, gate: self.gate(obstacle, claim), after: self.until(until).saturating_sub(early) }
    }

    fn gate(&self, obstacle: Obstacle, claim: Claim<'_>) -> String {
        match obstacle {
            Obstacle::Rest => format!("{}/rest/{}", self.connection, claim.scope),
            Obstacle::Rate => format!("{}/rate", self.connection),
            Obstacle::Pace => format!("{}/pace/{}", self.connection, claim.pace.unwrap_or_default()),
        }
    }

    /// Replicas have only the wall clock in common. One process has a clock that never steps back.
    fn now(&self) -> u64 {
        micros(match self.shared {
            Some(_) => since_epoch(),
            None => self.started.elapsed(),
        })
    }

    fn until(&self, time: u64) -> Duration {
        Duration::from_micros(time.saturating_sub(self.now()))
    }
}

pub(crate) fn micros(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX)
}
