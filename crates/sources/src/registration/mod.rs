//! Creating a source's hook at its provider, and keeping it right.
//!
//! The provider's listing is the truth. Each round reads it and mends the difference, so a round that
//! is cut short is finished by the next. A hook is ours if it calls this source under `--public-url`,
//! or if the state store remembers it, which is how one is followed to a new address. Rounds and
//! operators' changes take turns under one lock, on whichever replica they run.

pub mod bluescape;
pub mod cycle;
mod listeners;

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Span};
use hookspan_connections::Connection;
use hookspan_core::secret::REDACTED;
use hookspan_core::{Backoff, Cause, Expect, Failure, Trace};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::Options;
use crate::health::Reason;
use crate::running::Running;
use crate::webhook::Webhook;

const RETRY: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));

/// How long a round may go on after its source was told to stop.
const FINISH: Duration = Duration::from_secs(3);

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

/// What the state store remembers of a source's hook.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Record {
    id: Option<String>,
    /// The workspace or product that it is in.
    place: String,
    /// An operator removed it, so it is not created again.
    removed: bool,
}

/// How a round left the hook: as it should be, or with something that only a person can change.
enum Standing {
    Active,
    /// A person chose this, or it loses no event.
    Remark(String),
    Wrong(String),
}

/// A source's registration, with all that it takes to act on it.
#[derive(Clone, Copy)]
pub struct Registrar<'a> {
    running: &'a Running,
    webhook: &'a Webhook,
    registration: &'a Registration,
    options: &'a Options,
}

/// One look at the provider, and the changes that follow from it.
struct Round<'a> {
    registrar: Registrar<'a>,
    record: Record,
    trace: Trace,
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
            tracing::info!(source, "a dry run registers nothing");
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
            return vec![none(Hook::UNKNOWN, Some("a dry run registers nothing".into()))];
        }
        let listed = async {
            let round = self.round().await?;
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
            return Err(HookError::Unsupported("a dry run registers nothing".into()));
        }
        let Wanted::Listener(wanted) = &self.registration.wanted else {
            return Err(HookError::Unsupported(cycle::no_known_call(action)));
        };
        let turn = self.turn().await?;
        let changed = async { wanted.change(&mut self.round().await?, action).await }.await;
        turn.release().await;
        self.running.recheck.notify_one();
        Ok(changed?)
    }

    async fn mend(self) -> Result<Standing, Failure> {
        let turn = self.turn().await?;
        let standing = async { self.round().await?.mend().await }.await;
        turn.release().await;
        standing
    }

    async fn turn(self) -> Result<Arc<dyn hookspan_core::Lease>, Failure> {
        Ok(self.options.leases.lock(&format!("registration-turn/{}", self.name())).await?)
    }

    async fn round(self) -> Result<Round<'a>, Failure> {
        let record = self.options.store.load(&self.key()).await?.map(|(record, _)| record);
        Ok(Round { registrar: self, record: record.unwrap_or_default(), trace: Trace::default() })
    }

    fn key(self) -> String {
        format!("hook/{}", self.name())
    }
}

impl Round<'_> {
    async fn mend(&mut self) -> Result<Standing, Failure> {
        let name = self.registrar.name();
        if self.record.removed {
            return Ok(Standing::Remark(format!(
                "its hook was removed: `hookspan hooks resume {name}` creates it again"
            )));
        }
        let Some(url) = self.under_public_url(&self.registrar.webhook.verifier.path(name)) else {
            return Ok(Standing::Wrong(
                "`register` needs --public-url, the address at which the provider reaches this bridge".into(),
            ));
        };
        match &self.registrar.registration.wanted {
            Wanted::Listener(wanted) => wanted.mend(self, &url).await,
            Wanted::Cycle(wanted) => wanted.mend(self, &url).await,
        }
    }

    fn connection(&self) -> &Connection {
        &self.registrar.registration.connection
    }

    fn under_public_url(&self, path: &str) -> Option<String> {
        Some(format!("{}{path}", self.registrar.options.public_url.as_ref()?.as_str().trim_end_matches('/')))
    }

    fn remembers(&self, id: &str) -> bool {
        self.record.id.as_deref() == Some(id)
    }

    /// The source's address without its secret, if that is what `url` calls.
    fn as_ours(&self, url: &str) -> Option<String> {
        let base = self.under_public_url(&format!("/hooks/{}", self.registrar.name()))?;
        match url.strip_prefix(&base)? {
            "" | "/" => Some(base),
            rest => rest.starts_with('/').then(|| format!("{base}/{REDACTED}")),
        }
    }

    fn is_ours(&self, id: &str, url: &str) -> bool {
        self.remembers(id) || self.as_ours(url).is_some()
    }

    /// A listed hook, for an operator. Any other address may hold a secret anywhere after its host.
    fn hook(&self, id: &str, url: &str) -> Hook {
        let host = || Some(format!("{}/…", url::Url::parse(url).ok()?.origin().ascii_serialization()));
        let (source, ours) = (self.registrar.name().into(), self.is_ours(id, url));
        Hook { source, id: Some(id.into()), ours, url: self.as_ours(url).or_else(host), ..Hook::default() }
    }

    async fn remember(&mut self, record: Record) -> Result<(), Failure> {
        if record != self.record {
            self.registrar.options.store.save(&self.registrar.key(), &record, Expect::Any, None).await?;
            self.record = record;
        }
        Ok(())
    }

    async fn remember_hook(&mut self, id: &str, place: &str) -> Result<(), Failure> {
        self.remember(Record { id: Some(id.into()), place: place.into(), removed: false }).await
    }

    fn log(&self, done: std::fmt::Arguments) {
        tracing::info!(source = self.registrar.name(), "{done}");
    }
}
