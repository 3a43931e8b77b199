//! One attempt at one event: load it, run a pass, and write down how that ended.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Backoff, Cause, Event, Expect, Failure, Millis, Outcome, StoreError};

use crate::Gather;
use crate::gates::{Closed, Outage};
use crate::progress::Progress;
use crate::records::{self, Dead, Ticket, Waiting, persist};
use crate::steps::{Halt, Pass, Setting, unclear_message};

pub struct Attempt {
    pub setting: Arc<Setting>,
    pub ticket: Ticket,
    /// None when it is parked.
    pub event: Option<Arc<Event>>,
    /// Whether it has passed `types` and `when` as they are now.
    pub admitted: bool,
    /// Whether it may have a progress record.
    pub noted: bool,
    /// Where `give_up_after` counts from, if it has none.
    pub since: Millis,
    pub closed: Vec<Closed>,
}

pub struct Report {
    pub setting: Arc<Setting>,
    pub ticket: Ticket,
    pub noted: bool,
    /// See [`Pass::worked`].
    pub worked: u64,
    /// Whether it had been paused for credentials, perhaps by an earlier process.
    pub lacked_credentials: bool,
    pub next: Next,
}

/// What the session does with the event.
pub enum Next {
    /// It is delivered, filtered or dead.
    Finish,
    /// Try again after this long. The connection that failed, if one did, may be down.
    Sleep {
        wait: Duration,
        failed: Option<(Arc<str>, Cause)>,
    },
    Throttle {
        gate: String,
        wait: Duration,
    },
    /// Wait for a connection, but no longer than `patience`.
    Block {
        closed: Closed,
        called: bool,
        patience: Option<Duration>,
    },
}

impl Next {
    fn sleep(wait: Duration) -> Self {
        Self::Sleep { wait, failed: None }
    }
}

impl Attempt {
    pub async fn run(self) -> Report {
        let mut report = Report {
            setting: self.setting.clone(),
            ticket: self.ticket,
            noted: self.noted,
            worked: 0,
            lacked_credentials: false,
            next: Next::Finish,
        };
        if let Err(error) = self.try_run(&mut report).await {
            let wait = match error {
                StoreError::Conflict => Duration::from_millis(100),
                StoreError::Unavailable(_) => Duration::from_secs(1),
                StoreError::Refused(_) => {
                    tracing::error!(pipeline = self.setting.metered.name(), %error, "an event cannot be run, and waits");
                    Duration::from_secs(60)
                }
            };
            (report.noted, report.next) = (true, Next::sleep(wait));
        }
        report
    }

    async fn try_run(&self, report: &mut Report) -> Result<(), StoreError> {
        let Setting { metered, store, stopping, loader, .. } = &*self.setting;
        let (Waiting { event, mut events, .. }, _share) = match &self.event {
            Some(event) => (Waiting::of(event.clone()), None),
            None => {
                let key = self.ticket.key(metered.name());
                match Box::pin(stopping.run_until_cancelled(loader.load(&**store, &key))).await.transpose()? {
                    Some(Some(loaded)) => loaded,
                    // An operator dropped it.
                    Some(None) => return Ok(()),
                    None => {
                        report.next = Next::sleep(Duration::from_millis(100));
                        return Ok(());
                    }
                }
            }
        };
        let stored = match self.noted {
            true => store.load::<Progress>(&records::progress_key(metered.name(), event.uid())).await?,
            false => None,
        };
        let (before, revision) = stored.unzip();
        report.noted = revision.is_some();
        let now = Millis::now();
        let mut progress = before.clone().unwrap_or_else(|| Progress::starting(self.since.min(now)));
        if progress.not_before > now {
            report.next = Next::sleep(progress.not_before.since(now));
            return Ok(());
        }
        report.lacked_credentials = std::mem::take(&mut progress.lacks_credentials);
        progress.end_pause(now);

        let refused = self.refusal(&event, &events, &progress);
        if events.is_empty() && matches!(metered.pipeline.gather, Gather::Digest { .. }) {
            events.push(event.clone());
        }
        let mut pass = Pass {
            setting: &self.setting,
            event: &event,
            events: &events,
            closed: &self.closed,
            progress,
            revision,
            attempts: Vec::new(),
            worked: 0,
        };
        let outcome = match refused {
            Some(outcome) => Some(outcome),
            None => match pass.run().await {
                Ok(()) => Some(Outcome::Delivered),
                Err(halt) => Box::pin(wait_or_give_up(&mut pass, halt, before, &mut report.next)).await?,
            },
        };
        if let Some(Outcome::Dead { step, cause }) = &outcome {
            Box::pin(bury(&pass, step, cause)).await?;
        }
        (report.noted, report.worked) = (pass.revision.is_some(), pass.worked);
        if let Some(outcome) = outcome {
            metered.ran(&event, pass.attempts, outcome);
        }
        Ok(())
    }

    /// How the event ends, if the pipeline as it is now will not run it.
    fn refusal(&self, event: &Event, events: &[Arc<Event>], progress: &Progress) -> Option<Outcome> {
        let metered = &self.setting.metered;
        let dead = |step: &str, cause: &str| Some(Outcome::Dead { step: step.into(), cause: Cause::new(cause) });
        if events.len() > 1 && !matches!(metered.pipeline.gather, Gather::Digest { .. }) {
            dead("digest", "the pipeline no longer has a digest; a replay runs this digest's events one by one")
        } else if let Some(mark) = progress.unclear(&metered.pipeline) {
            dead(&mark.name, &unclear_message(&mark.name))
        } else if self.admitted || progress.has_begun() || events.len() > 1 {
            None
        } else {
            metered.pipeline.admit(event).err().map(|refusal| metered.outcome_of(refusal))
        }
    }
}

/// Applies the delivery rules to a pass that halted. The outcome is None if there is no news.
async fn wait_or_give_up(
    pass: &mut Pass<'_>,
    halt: Halt,
    before: Option<Progress>,
    next: &mut Next,
) -> Result<Option<Outcome>, StoreError> {
    let metered = &pass.setting.metered;
    let (retry, now) = (metered.pipeline.retry, Millis::now());
    let left = pass.progress.deadline(retry.give_up_after).since(now);
    let (index, failure, called) = match halt {
        Halt::Store(error) => return Err(error),
        Halt::Interrupted => {
            *next = Next::sleep(Duration::from_millis(100));
            return Ok(None);
        }
        Halt::Failed { step, failure } => (step, failure, true),
        Halt::Blocked { step, closed: Closed { outage: Outage::Credentials, cause, .. } } => {
            (step, Failure::Credentials(cause), false)
        }
        Halt::Blocked { step, closed } => (step, Failure::Unreachable(closed.cause), false),
    };
    let (step, cause) = (metered.steps[index].name.clone(), failure.cause().clone());
    let connection: Arc<str> = metered.pipeline.steps[index].step.connection().unwrap_or_default().into();
    let block = |outage, patience| {
        let closed = Closed { connection: connection.clone(), outage, cause: cause.clone() };
        Next::Block { closed, called, patience }
    };

    let progress = &mut pass.progress;
    match failure {
        Failure::Permanent(cause) => return Ok(Some(Outcome::Dead { step, cause })),
        Failure::Throttled { gate, after, .. } => {
            progress.paused = Some(now);
            *next = Next::Throttle { gate, wait: after };
        }
        Failure::Credentials(_) => {
            (progress.paused, progress.lacks_credentials) = (Some(now), true);
            *next = block(Outage::Credentials, None);
        }
        Failure::Unreachable(_) if !called => *next = block(Outage::Unreachable, Some(left)),
        Failure::Retry { .. } | Failure::Unreachable(_) => {
            progress.failures += 1;
            let attempts = progress.failures;
            if left.is_zero() {
                let times = if attempts == 1 { "attempt" } else { "attempts" };
                let cause = Cause::new(format_args!("gave up after {attempts} {times}: {cause}"));
                return Ok(Some(Outcome::Dead { step, cause }));
            }
            let (pipeline, event_id) = (metered.name(), pass.event.attributes().id.as_str());
            tracing::warn!(pipeline, event_id, step = &*step, attempts, error = %cause, "a step failed, and will be retried");
            *next = match failure {
                Failure::Retry { after, .. } => {
                    let backoff = Backoff::new(retry.delay, retry.max_delay).after(attempts).min(left);
                    let wait = backoff.max(after.unwrap_or_default());
                    // A reload ends a backoff, so it is not written down, unless a guest must tell the owner.
                    let is_guest = pass.setting.lease.is_none();
                    progress.not_before =
                        if is_guest { Some(wait) } else { after }.map_or(Millis(0), |wait| now + wait);
                    let failed = (!connection.is_empty()).then(|| (connection.clone(), cause.clone()));
                    Next::Sleep { wait, failed }
                }
                _ => block(Outage::Unreachable, Some(left)),
            };
        }
    }

    // An event that is turned away at the same gate again has nothing new to write.
    let is_as_before = before.is_some_and(|before| {
        (before.paused.is_some(), before.failures, &*before.step)
            == (progress.paused.is_some(), progress.failures, &*step)
            && (before.done.len(), &before.each, before.lacks_credentials)
                == (progress.done.len(), &progress.each, progress.lacks_credentials)
    });
    if is_as_before && pass.worked == 0 {
        return Ok(None);
    }
    (progress.step, progress.error) = (step.to_string(), cause.to_string());
    pass.note(None).await?;
    Ok(Some(Outcome::Waiting { step, cause }))
}

async fn bury(pass: &Pass<'_>, step: &str, cause: &Cause) -> Result<(), StoreError> {
    let Setting { metered, store, lease, .. } = pass.setting;
    if lease.as_ref().is_some_and(|lease| !lease.is_held()) {
        return Err(StoreError::Conflict);
    }
    let mut progress = Progress { step: step.to_owned(), error: cause.to_string(), ..pass.progress.clone() };
    if pass.worked != 0 {
        progress.length = metered.steps.len();
    }
    let dead = Dead { event: pass.event.clone(), events: pass.events.to_vec(), died: Millis::now(), progress };
    let key = records::ordered_key("dead", metered.name(), pass.event.uid());
    persist(metered.name(), || store.save(&key, &dead, Expect::Any, None)).await.map(drop)
}
