//! Creating a source's hook at its provider, and keeping it right.
//!
//! The provider's listing is the truth. Each round reads it and mends the difference, so a round that
//! is cut short is finished by the next. A hook is ours if it calls this source under `--public-url`,
//! or if the state store remembers it, which is how one is followed to a new address. Rounds and
//! operators' changes take turns under one lock, on whichever replica they run.

pub mod bluescape;
pub mod cycle;
mod listeners;
mod round;

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Span};
use hookspan_connections::Connection;
use hookspan_core::{Backoff, Cause, Failure, Lease};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::Options;
use crate::health::Reason;
use crate::running::Running;
use crate::webhook::Webhook;
use round::{Record, Round, Standing};

const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));

/// How long a round may go on after its source was told to stop.
const FINISH: Duration = Duration::from_secs(3);

const DRY_RUN: &str = "a dry run registers nothing";

/// The `register` setting.
pub struct Registration {
    connection: Arc<Connection>,
    check_every: Duration,
    wanted: Wanted,
}

enum Wanted {
    Listener(bluescape::Wanted),
    Cycle(cycle::Wanted),
}

/// A hook at a provider, or why a source has none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hook {
    pub source: String,
    pub id: Option<String>,
    /// As the provider says, or `MISSING`, `REMOVED` or `UNKNOWN` where there is no hook to ask about.
    pub status: String,
    pub ours: bool,
    pub events: Vec<String>,
    pub target: Option<String>,
    /// Without any part that may be a secret.
    pub url: Option<String>,
    pub problem: Option<String>,
}

impl Hook {
    /// The status when the provider could not be asked.
    pub const UNKNOWN: &str = "UNKNOWN";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum HookAction {
    Pause,
    Resume,
    Remove,
}

#[derive(Debug)]
pub enum HookError {
    /// No such source has a registration.
    Unknown(String),
    /// It cannot be done, here or at this provider.
    Unsupported(String),
    Failed(Failure),
}

impl<E: Into<Failure>> From<E> for HookError {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// A source's registration, with all that it takes to act on it.
#[derive(Clone, Copy)]
pub struct Registrar<'a> {
    running: &'a Running,
    webhook: &'a Webhook,
    registration: &'a Registration,
    options: &'a Options,
}

impl Registration {
    fn new(connection: Arc<Connection>, check_every: Option<At<Span>>, wanted: Wanted, d: &mut Diagnostics) -> Self {
        let checked = |every| crate::at_least(&every, Duration::from_millis(100), "check_every", d);
        Self { connection, check_every: check_every.map_or(Duration::from_secs(300), checked), wanted }
    }
}

impl<'a> Registrar<'a> {
    pub(crate) fn of(running: &'a Running, options: &'a Options) -> Option<Self> {
        let webhook = running.source.webhook()?;
        Some(Self { running, webhook, registration: webhook.registration.as_ref()?, options })
    }

    pub fn name(self) -> &'a str {
        self.running.source.name()
    }

    /// Keeps the hook right until `finish`.
    pub async fn keep(self, finish: &CancellationToken) {
        let (health, source) = (&self.running.health, self.name());
        if self.options.dry_run {
            tracing::info!(source, "{DRY_RUN}");
            health.set(true, None);
            return finish.cancelled().await;
        }
        let mut failures = 0;
        while !finish.is_cancelled() {
            let standing = tokio::select! {
                standing = self.mend() => standing,
                () = async { finish.cancelled().await; sleep(FINISH).await } => return,
            };
            let mut wait = self.registration.check_every;
            failures = if standing.is_ok() { 0 } else { failures + 1 };
            match standing {
                Ok(Standing::Active) => drop(health.set(true, None)),
                Ok(Standing::Remark(remark)) if health.set(true, Some(Cause::new(&remark))) => {
                    tracing::warn!(source, "{remark}");
                }
                Ok(Standing::Remark(_)) => {}
                Ok(Standing::Wrong(problem)) => health.went_down(Reason::Registration, Cause::new(problem)),
                Err(failure) => {
                    health.went_down(Reason::Registration, Cause::new(format_args!("cannot register: {failure}")));
                    wait = match failure {
                        Failure::Throttled { after, .. } | Failure::Retry { after: Some(after), .. } => {
                            after.max(RETRY.first)
                        }
                        _ => RETRY.after(failures).min(wait),
                    };
                }
            }
            tokio::select! {
                () = sleep(wait) => {}
                () = finish.cancelled() => {}
                () = self.running.recheck.notified() => {}
                () = self.registration.connection.logged_in(), if failures > 0 => {}
            }
        }
    }

    /// Every hook that the provider has in the source's workspace or product.
    pub async fn list(self) -> Vec<Hook> {
        let none = |status: &str, problem| Hook {
            source: self.name().into(),
            status: status.into(),
            ours: true,
            problem,
            ..Hook::default()
        };
        if self.options.dry_run {
            return vec![none(Hook::UNKNOWN, Some(DRY_RUN.into()))];
        }
        let listed = async {
            let round = Round::begin(self).await?;
            let mut hooks = match &self.registration.wanted {
                Wanted::Listener(wanted) => wanted.hooks(&round).await?,
                Wanted::Cycle(wanted) => wanted.hooks(&round).await?,
            };
            if !hooks.iter().any(|hook| hook.ours) {
                hooks.push(none(
                    if round.record.removed { "REMOVED" } else { "MISSING" },
                    self.running.health.status().problem,
                ));
            }
            hooks.sort_by_key(|hook| !hook.ours);
            Ok(hooks)
        };
        listed.await.unwrap_or_else(|failure: Failure| vec![none(Hook::UNKNOWN, Some(failure.to_string()))])
    }

    pub async fn change(self, action: HookAction) -> Result<String, HookError> {
        if self.options.dry_run {
            return Err(HookError::Unsupported(DRY_RUN.into()));
        }
        let Wanted::Listener(wanted) = &self.registration.wanted else {
            return Err(HookError::Unsupported(cycle::no_known_call(action)));
        };
        let turn = self.turn().await?;
        let changed = async { wanted.change(&mut Round::begin(self).await?, action).await }.await;
        turn.release().await;
        self.running.recheck.notify_one();
        Ok(changed?)
    }

    async fn mend(self) -> Result<Standing, Failure> {
        let turn = self.turn().await?;
        let standing = async { Round::begin(self).await?.mend().await }.await;
        turn.release().await;
        standing
    }

    async fn turn(self) -> Result<Arc<dyn Lease>, Failure> {
        Ok(self.options.leases.lock(&format!("registration-turn/{}", self.name())).await?)
    }
}
