//! Staying connected.
//!
//! Neither subprotocol acknowledges a subscription, so one counts as accepted when it brings a result,
//! or has drawn no error for a moment. Nor is there a standard error for a cursor that is too old. A
//! cursor is given up only when the server has kept refusing it and then accepts the same query without.

use std::convert::Infallible;
use std::time::Duration;

use hookspan_connections::Authorization;
use hookspan_core::{Backoff, Cause};
use serde_json::Value;
use serde_json::value::RawValue;
use tokio::time::{Instant, sleep, sleep_until};

use super::Subscription;
use super::queue::{Heard, Sender};
use super::results::Execution;
use super::socket::{End, Socket};
use crate::feed::{Naming, Outlet};
use crate::health::{Health, Reason};

const RECONNECT: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));

/// How long a subscription must draw no error to count as accepted: usually, and after a refusal.
const SETTLE: Duration = Duration::from_secs(1);
const SETTLE_AFTER_REFUSAL: Duration = Duration::from_secs(3);

/// How often a cursor must be refused before the query is tried without it.
const CURSOR_TRIES: u32 = 3;

/// How long that must have gone on too, if the error does not mention the cursor and may be a passing fault.
const CURSOR_DOUBT: Duration = Duration::from_secs(300);

/// How long the source shows as down after a gap, so that a scrape is sure to see it.
const GAP_SHOWN: Duration = Duration::from_secs(60);

const REASSURE_EVERY: Duration = Duration::from_millis(500);

struct Listener<'a> {
    subscription: &'a Subscription,
    health: &'a Health,
    naming: &'a Naming<'a>,
    queue: Sender,
    /// The last one heard. All before it are durable, or in the queue.
    cursor: Option<Value>,
    failures: u32,
    refusals: Option<Refusals>,
    /// Whether the subscription ran before this attempt, here or under an earlier owner.
    was_connected: bool,
    gap_shown_until: Option<Instant>,
}

/// Refusals in a row. Any other failure ends the row, since time without an answer says nothing about the cursor.
struct Refusals {
    count: u32,
    since: Instant,
    last: Cause,
}

/// One socket's life.
#[derive(Default)]
struct Attempt {
    /// Whether it leaves out a cursor that was refused.
    is_trial: bool,
    is_accepted: bool,
    has_results: bool,
    /// Errors that came in place of a result. A `complete` right after them makes them a refusal.
    errors: Option<Value>,
}

pub async fn for_ever(subscription: &Subscription, outlet: &Outlet<'_>, queue: Sender) {
    let mut listener = Listener {
        subscription,
        health: outlet.health,
        naming: &outlet.naming,
        queue,
        cursor: outlet.position().filter(|_| subscription.document.resume.is_some()),
        failures: 0,
        refusals: None,
        was_connected: outlet.has_run,
        gap_shown_until: None,
    };
    loop {
        let wait = listener.connect().await;
        listener.failures = listener.failures.saturating_add(1);
        tokio::select! {
            () = sleep(RECONNECT.after(listener.failures).max(wait)) => {}
            () = subscription.connection.logged_in() => {}
        }
    }
}

impl Listener<'_> {
    /// Lives through one socket, and gives the least time to wait before the next.
    async fn connect(&mut self) -> Duration {
        let connection = &self.subscription.connection;
        let authorization = match connection.authorization().await {
            Ok(authorization) => authorization,
            Err(failure) => {
                self.refusals = None;
                self.went_down(Reason::Credentials, failure);
                return Duration::ZERO;
            }
        };
        let mut attempt = Attempt { is_trial: self.should_try_without_cursor(), ..Attempt::default() };
        let began = Instant::now();
        let Err(end) = self.converse(authorization.as_ref(), &mut attempt).await;
        let has_lasted = attempt.is_accepted && began.elapsed() > RECONNECT.longest;
        if attempt.has_results || has_lasted || attempt.is_accepted && matches!(end, End::Lost(_)) {
            (self.failures, self.refusals) = (0, None);
        }
        if !matches!(end, End::Refused(_)) {
            self.refusals = None;
        }
        match end {
            End::Lost(cause) | End::Misunderstood(cause) => self.went_down(Reason::Connection, cause),
            End::Busy(cause, wait) => {
                self.went_down(Reason::Connection, cause);
                return wait;
            }
            End::Refused(cause) if attempt.has_results => self.went_down(Reason::Query, cause),
            End::Refused(cause) => self.was_refused(cause, &attempt),
            End::Unauthorized(cause) => {
                let renewed = match &authorization {
                    Some(authorization) => {
                        connection.refused(authorization).await.map_err(|failure| failure.to_string())
                    }
                    None => Err(format!("connection \"{}\" has no credentials", connection.name())),
                };
                let next = renewed.err().unwrap_or_else(|| "connecting with a new token".into());
                self.went_down(Reason::Credentials, format_args!("{cause}: {next}"));
            }
        }
        Duration::ZERO
    }

    async fn converse(
        &mut self,
        authorization: Option<&Authorization>,
        attempt: &mut Attempt,
    ) -> Result<Infallible, End> {
        let Subscription { connection, document, variables, ping_every, .. } = self.subscription;
        let mut socket = Socket::open(connection, authorization, *ping_every).await?;
        socket.subscribe(&document.text(self.cursor.as_ref().filter(|_| !attempt.is_trial)), variables).await?;
        let settled = Instant::now() + if self.refusals.is_some() { SETTLE_AFTER_REFUSAL } else { SETTLE };
        loop {
            let due = if attempt.is_accepted { self.gap_shown_until } else { Some(settled) };
            tokio::select! {
                biased;
                next = socket.next() => match (next?, attempt.errors.take()) {
                    (Some(result), _) => self.take(&result, &mut socket, attempt).await?,
                    (None, Some(errors)) => return Err(End::of_errors(&errors)),
                    (None, None) => return Err(End::Lost(Cause::new("the server ended the subscription"))),
                },
                () = sleep_until(due.unwrap_or(settled)), if due.is_some() => {
                    self.accepted(attempt).await;
                    self.show_up();
                }
            }
        }
    }

    async fn take(&mut self, result: &RawValue, socket: &mut Socket, attempt: &mut Attempt) -> Result<(), End> {
        let execution: Execution = serde_json::from_str(result.get()).map_err(|error| {
            End::Lost(Cause::new(format_args!("the server sent a result that is not GraphQL's: {error}")))
        })?;
        let Some(json) = execution.root(self.subscription.document.root_key()) else {
            let Some(errors) = execution.errors() else { return Ok(()) };
            return match End::of_errors(errors) {
                // The legacy server sends no `complete` after a subscription that failed to start.
                End::Refused(cause) if execution.has_run() || attempt.has_results => {
                    self.health.fault(
                        Reason::Result,
                        format_args!("gap: the server sent errors in place of a result: {cause}"),
                    );
                    attempt.errors = Some(errors.clone());
                    Ok(())
                }
                end => Err(end),
            };
        };
        if let Some(errors) = execution.errors() {
            let failure = hookspan_connections::graphql_failure(errors);
            self.health.fault(Reason::Result, format_args!("a result is incomplete: {failure}"));
        }
        self.accepted(attempt).await;
        let read = || self.subscription.read(self.naming, json);
        let mut item = self.naming.overrides.aside(json.len(), read).await;
        // A server may begin with the cursor's own result, whose id the bus forgets after an hour.
        if !attempt.has_results && item.cursor.is_some() && item.cursor == self.cursor {
            return Ok(());
        }
        attempt.has_results = true;
        item.cursor = item.cursor.or(self.cursor.take());
        self.cursor.clone_from(&item.cursor);

        let queued = self.queue.send(item);
        tokio::pin!(queued);
        while tokio::time::timeout(REASSURE_EVERY, &mut queued).await.is_err() {
            socket.reassure().await;
        }
        Ok(())
    }

    async fn accepted(&mut self, attempt: &mut Attempt) {
        if std::mem::replace(&mut attempt.is_accepted, true) {
            return;
        }
        let source = self.health.name();
        if let Some(refusals) = self.refusals.as_ref().filter(|_| attempt.is_trial) {
            let cursor = self.cursor.take().unwrap_or_default();
            let problem = Cause::new(format_args!(
                "gap: the server refused the cursor {cursor}, so the events between it and now are missing ({})",
                refusals.last
            ));
            tracing::error!(source, "{problem}");
            self.health.count(Reason::Gap);
            self.health.set(false, Some(problem));
            (self.refusals, self.gap_shown_until) = (None, Some(Instant::now() + GAP_SHOWN));
            self.queue.send(Heard::default()).await;
        } else if self.was_connected && self.cursor.is_none() {
            self.health.fault(
                Reason::Gap,
                "gap: there is no cursor to resume from, so any events while it was away are missing",
            );
        }
        tracing::info!(source, resumed = self.cursor.is_some(), "subscribed");
        self.was_connected = true;
        self.show_up();
    }

    fn show_up(&mut self) {
        self.gap_shown_until.take_if(|until| *until <= Instant::now());
        if self.gap_shown_until.is_none() {
            self.health.set(true, None);
        }
    }

    fn should_try_without_cursor(&self) -> bool {
        let is_hopeless = |refusals: &Refusals| {
            refusals.count >= CURSOR_TRIES
                && (self.blames_cursor(&refusals.last) || refusals.since.elapsed() > CURSOR_DOUBT)
        };
        self.subscription.skips_refused_cursor
            && self.cursor.is_some()
            && self.refusals.as_ref().is_some_and(is_hopeless)
    }

    fn blames_cursor(&self, cause: &Cause) -> bool {
        let said = cause.as_str().to_lowercase();
        let resume = self.subscription.document.resume.as_ref();
        resume.is_some_and(|resume| {
            said.contains("cursor") || said.contains(&format!("\"{}\"", resume.argument.to_lowercase()))
        })
    }

    fn was_refused(&mut self, cause: Cause, attempt: &Attempt) {
        let had_cursor = self.cursor.is_some() && !attempt.is_trial;
        match (self.blames_cursor(&cause), had_cursor) {
            (true, true) => self.went_down(Reason::Cursor, format_args!("the server refused the cursor: {cause}")),
            (true, false) => self.went_down(
                Reason::Query,
                format_args!(
                    "the server refused the query: {cause} (if this subscription has no cursor, set `resume: none`)"
                ),
            ),
            (false, _) => self.went_down(Reason::Query, format_args!("the server refused the query: {cause}")),
        }
        // A refused trial shows that the cursor was not at fault, so its count starts again.
        let before = self.refusals.take().filter(|_| had_cursor);
        let (count, since) = before.map_or((0, Instant::now()), |before| (before.count, before.since));
        self.refusals = Some(Refusals { count: count.saturating_add(had_cursor.into()), since, last: cause });
    }

    fn went_down(&self, reason: Reason, problem: impl std::fmt::Display) {
        self.health.went_down(reason, Cause::new(problem));
    }
}
