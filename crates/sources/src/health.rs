//! How a running source is doing, for the log, the metrics and the console.

use std::fmt::Display;
use std::time::{Duration, Instant};

use hookspan_core::Cause;
use metrics::{Counter, Gauge, counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;
use serde::Serialize;

use crate::Source;

/// A sender can repeat a mistake thousands of times a second. The metrics count them all.
const QUIET_AFTER_COMPLAINT: Duration = Duration::from_secs(10);

/// A source, as the console shows it.
#[derive(Clone, Debug, Serialize)]
pub struct SourceStatus {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: &'static str,
    pub up: bool,
    pub problem: Option<String>,
}

/// The `reason` label of `hookspan_source_errors_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Template,
    Connection,
    Credentials,
    Query,
    Cursor,
    Gap,
    Result,
    State,
    Registration,
}

impl Reason {
    pub const ALL: [Self; 9] = [
        Self::Template,
        Self::Connection,
        Self::Credentials,
        Self::Query,
        Self::Cursor,
        Self::Gap,
        Self::Result,
        Self::State,
        Self::Registration,
    ];

    fn label(self) -> &'static str {
        match self {
            Self::Template => "template",
            Self::Connection => "connection",
            Self::Credentials => "credentials",
            Self::Query => "query",
            Self::Cursor => "cursor",
            Self::Gap => "gap",
            Self::Result => "result",
            Self::State => "state",
            Self::Registration => "registration",
        }
    }
}

pub struct Health {
    name: String,
    type_name: &'static str,
    gauge: Gauge,
    unauthorized: Counter,
    invalid: Counter,
    unavailable: Counter,
    handshakes: Counter,
    errors: [Counter; Reason::ALL.len()],
    state: Mutex<(bool, Option<Cause>)>,
    /// When each kind of complaint was last logged.
    complained: Mutex<Vec<(&'static str, Instant)>>,
}

impl Health {
    pub fn describe() {
        describe_gauge!("hookspan_source_up", "1 if the source can bring in events. A standby replica reports 1.");
        describe_counter!(
            "hookspan_handshakes_total",
            "Checks of a webhook's URL that were answered, and made no event."
        );
        describe_counter!("hookspan_source_errors_total", "Faults of a source, by reason.");
    }

    pub fn new(source: &Source) -> Self {
        let name = source.name().to_owned();
        let received =
            |outcome| counter!("hookspan_events_received_total", "source" => name.clone(), "outcome" => outcome);
        let errors = |reason: Reason| counter!("hookspan_source_errors_total", "source" => name.clone(), "reason" => reason.label());
        let health = Self {
            type_name: source.type_name(),
            gauge: gauge!("hookspan_source_up", "source" => name.clone()),
            unauthorized: received("unauthorized"),
            invalid: received("invalid"),
            unavailable: received("unavailable"),
            handshakes: counter!("hookspan_handshakes_total", "source" => name.clone()),
            errors: Reason::ALL.map(errors),
            state: Mutex::default(),
            complained: Mutex::default(),
            name,
        };
        health.set(source.lease_name().is_none(), source.lease_name().map(|_| Cause::new("starting")));
        health
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn status(&self) -> SourceStatus {
        let (up, problem) = &*self.state.lock();
        let problem = problem.as_ref().map(Cause::to_string);
        SourceStatus { name: self.name.clone(), type_name: self.type_name, up: *up, problem }
    }

    /// Says whether that changed anything.
    pub fn set(&self, up: bool, problem: Option<Cause>) -> bool {
        let mut state = self.state.lock();
        self.gauge.set(u8::from(up));
        let before = std::mem::replace(&mut *state, (up, problem));
        before != *state
    }

    pub fn count(&self, reason: Reason) {
        self.errors[reason as usize].increment(1);
    }

    /// Counts a fault that stops the source, and logs it unless it is the same as the last.
    pub fn went_down(&self, reason: Reason, problem: Cause) {
        self.count(reason);
        if self.set(false, Some(problem.clone())) {
            tracing::warn!(source = self.name, reason = reason.label(), "{problem}");
        }
    }

    /// Counts and logs a fault that leaves the source up.
    pub fn fault(&self, reason: Reason, problem: impl Display) {
        self.count(reason);
        self.complain(reason.label(), problem);
    }

    /// Counts and logs a request that never reached the intake.
    pub fn refused(&self, status: http::StatusCode, reason: &str) {
        let (counter, kind) = match status.as_u16() {
            401 => (&self.unauthorized, "unauthorized"),
            405 => (&self.invalid, "method"),
            503 => (&self.unavailable, "unavailable"),
            _ => (&self.invalid, "invalid"),
        };
        counter.increment(1);
        self.complain(kind, format_args!("refused a webhook with {}: {reason}", status.as_u16()));
    }

    /// Counts and logs a check of the URL that was answered.
    pub fn was_checked(&self, method: &http::Method) {
        self.handshakes.increment(1);
        if self.is_news("handshake") {
            tracing::info!(source = self.name, %method, "answered a check of the URL");
        }
    }

    /// Logs a warning, unless one of its kind was logged just now.
    pub fn complain(&self, kind: &'static str, problem: impl Display) {
        if self.is_news(kind) {
            tracing::warn!(source = self.name, "{}", Cause::new(problem));
        }
    }

    fn is_news(&self, kind: &'static str) -> bool {
        let mut complained = self.complained.lock();
        complained.retain(|(_, at)| at.elapsed() < QUIET_AFTER_COMPLAINT);
        let is_news = complained.iter().all(|(logged, _)| *logged != kind);
        complained.extend(is_news.then(|| (kind, Instant::now())));
        is_news
    }
}
