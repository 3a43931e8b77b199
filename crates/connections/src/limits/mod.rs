//! Our own `rate_limit`, Slack's pace for each channel, and the rests that a 429 asks for.
//!
//! All three are entries in one [`Ledger`] a connection, so a call takes all its slots or none. With
//! one process the ledger is in memory. With a shared store it is one record, changed by conditional
//! writes. While that store is away, each replica keeps to its share of the rate.

mod ledger;

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hookspan_core::{Backoff, Cause, Expect, Failure, StoreError, Uid};
use parking_lot::Mutex;
use tokio::time::Instant;

pub(crate) use self::ledger::{Claim, Spacing};
use self::ledger::{Ledger, Obstacle};
use crate::Services;

/// The rest after a 429 that has no `Retry-After`.
const REST: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));
/// A call that books no slot looks for other replicas' rests this often, not each time.
const FRESH: Duration = Duration::from_millis(100);
/// How long to do without a store that failed.
const ALONE: Duration = Duration::from_secs(5);

pub(crate) struct Limits {
    connection: String,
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
    pub fn new(connection: &str, spacing: Spacing, services: &Services) -> Self {
        let started = Instant::now();
        let shared = services.store.is_shared().then(|| Shared {
            services: services.clone(),
            key: format!("limit/{}", Uid::of(&[connection])),
            view: View { expect: Expect::Absent, fresh_until: started, alone_until: started }.into(),
        });
        Self {
            connection: connection.into(),
            spacing,
            ledger: Mutex::default(),
            strikes: Mutex::default(),
            started,
            shared,
        }
    }

    /// Returns when the call may go.
    pub async fn admit(&self, claim: Claim<'_>) -> Result<(), Failure> {
        let books = self.spacing.rate.is_some() || claim.pace.is_some();
        let booked = self.change(books, |ledger, spacing| ledger.book(spacing, claim, self.now())).await;
        let slot = booked.map_err(|(obstacle, until)| self.refusal(obstacle, claim, until))?;
        if books && slot > self.now() {
            tokio::time::sleep(self.until(slot)).await;
            if let Some(until) = self.ledger.lock().resting(claim.scope, self.now()) {
                return Err(self.refusal(Obstacle::Rest, claim, until));
            }
        }
        Ok(())
    }

    /// The service said "too fast". `asked` is its `Retry-After`, or zero.
    pub async fn rest(&self, claim: Claim<'_>, cause: Cause, asked: Duration) -> Failure {
        // Calls that were in flight together are one strike.
        let is_new = self.ledger.lock().resting(claim.scope, self.now()).is_none();
        let strikes =
            *self.strikes.lock().entry(claim.scope.into()).and_modify(|n| *n += u32::from(is_new)).or_insert(1);
        let after = if asked.is_zero() { REST.after(strikes) } else { asked };
        let until = self.now().saturating_add(micros(after));
        let rest = |ledger: &mut Ledger, _| {
            ledger.rest(claim.scope, until);
            Ok::<_, ()>(())
        };
        // It holds here at once, and for the other replicas when the store has it.
        self.ledger.lock().rest(claim.scope, until);
        let _ = self.change(true, rest).await;
        Failure::Throttled { cause, gate: self.gate(Obstacle::Rest, claim), after }
    }

    /// The service answered with something other than "too fast".
    pub fn answered(&self, claim: Claim<'_>) {
        self.strikes.lock().remove(claim.scope);
    }

    /// Applies `change` to the ledger. With `writes`, the other replicas see it too, unless it fails.
    async fn change<T, E>(&self, writes: bool, change: impl Fn(&mut Ledger, Spacing) -> Result<T, E>) -> Result<T, E> {
        let Some(shared) = &self.shared else { return change(&mut self.ledger.lock(), self.spacing) };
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
        change(&mut self.ledger.lock(), Spacing { rate: share(self.spacing.rate), pace: share(self.spacing.pace) })
    }

    async fn change_shared<T, E>(
        &self,
        shared: &Shared,
        view: &mut View,
        writes: bool,
        change: impl Fn(&mut Ledger, Spacing) -> Result<T, E>,
    ) -> Result<Result<T, E>, StoreError> {
        let store = &shared.services.store;
        loop {
            if view.fresh_until <= Instant::now() {
                let record = store.load::<Ledger>(&shared.key).await?;
                view.expect = record.as_ref().map_or(Expect::Absent, |(_, revision)| Expect::Revision(*revision));
                view.fresh_until = Instant::now() + FRESH;
                if let Some((ledger, _)) = record {
                    self.ledger.lock().adopt(ledger);
                }
            }
            let mut ledger = self.ledger.lock().clone();
            let outcome = change(&mut ledger, self.spacing);
            if !writes || outcome.is_err() {
                return Ok(outcome);
            }
            match store.save(&shared.key, &ledger, view.expect, None).await {
                Ok(revision) => {
                    view.expect = Expect::Revision(revision);
                    self.ledger.lock().adopt(ledger);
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
        Failure::Throttled { cause, gate: self.gate(obstacle, claim), after: self.until(until) }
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
            Some(_) => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default(),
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
