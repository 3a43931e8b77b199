//! Whether a connection is up, judged by the calls it makes anyway.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::{Duration, Instant};

use hookspan_core::Failure;
use metrics::{describe_gauge, gauge};
use parking_lot::Mutex;

use crate::Request;

/// This many different requests must fail in a row. One event that always fails is not an outage.
const OUTAGE: usize = 3;

/// How long a failure counts with no call after it: a replica that has handed its pipelines over
/// makes none. Waiting events call again sooner, unless their `max_delay` is raised past this.
const REMEMBERED: Duration = Duration::from_secs(15 * 60);

pub(crate) struct Health {
    name: String,
    trouble: Mutex<Trouble>,
}

/// What went wrong since the last proper answer.
#[derive(Default)]
struct Trouble {
    requests: Vec<u64>,
    down_until: Option<Instant>,
}

impl Trouble {
    fn is_outage(&self) -> bool {
        self.down_until.is_some_and(|until| Instant::now() < until)
    }

    /// Counts a failed request. True if enough different ones have failed.
    fn add(&mut self, request: u64) -> bool {
        if self.requests.len() < OUTAGE && !self.requests.contains(&request) {
            self.requests.push(request);
        }
        self.requests.len() == OUTAGE
    }
}

impl Health {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), trouble: Mutex::default() }
    }

    pub fn is_up(&self) -> bool {
        !self.trouble.lock().is_outage()
    }

    /// Notes how a request ended.
    pub fn note(&self, request: &Request, failure: Option<&Failure>) {
        match failure {
            Some(failure @ (Failure::Unreachable(_) | Failure::Credentials(_))) => self.went_down(failure),
            Some(failure @ Failure::Retry { .. }) => {
                let mut hasher = DefaultHasher::new();
                (&request.path, &request.body).hash(&mut hasher);
                let are_enough = self.trouble.lock().add(hasher.finish());
                if are_enough {
                    self.went_down(failure);
                }
            }
            _ => self.came_up(),
        }
    }

    pub fn came_up(&self) {
        let before = std::mem::take(&mut *self.trouble.lock());
        if before.down_until.is_some() {
            tracing::info!(connection = self.name, "the connection works again");
            gauge!("hookspan_connection_up", "connection" => self.name.clone()).set(1);
        }
    }

    pub fn went_down(&self, failure: &Failure) {
        let mut trouble = self.trouble.lock();
        if !trouble.is_outage() {
            tracing::warn!(connection = self.name, cause = %failure, "the connection is down");
            gauge!("hookspan_connection_up", "connection" => self.name.clone()).set(0);
        }
        trouble.down_until = Some(Instant::now() + REMEMBERED);
    }
}

/// The gauges of a connection that is in use. A series outlives a connection that a reload removed,
/// so it is left at a value that raises no alert.
pub(crate) struct Gauges {
    up: metrics::Gauge,
    needs_login: metrics::Gauge,
}

impl Gauges {
    pub fn new(name: &str) -> Self {
        describe_gauge!(
            "hookspan_connection_up",
            "1 unless the service is unreachable, failing or refusing the credentials"
        );
        describe_gauge!("hookspan_connection_needs_login", "1 while somebody must run `hookspan login`");
        Self {
            up: gauge!("hookspan_connection_up", "connection" => name.to_owned()),
            needs_login: gauge!("hookspan_connection_needs_login", "connection" => name.to_owned()),
        }
    }

    pub fn set(&self, up: bool, needs_login: bool) {
        self.up.set(u8::from(up));
        self.needs_login.set(u8::from(needs_login));
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.set(true, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_failing_request_is_no_outage_but_several_are() {
        let health = Health::new("a");
        let fail = |body: &'static str| health.note(&Request::post("").body(body), Some(&Failure::retry("500")));
        ["1", "1", "1", "1", "2"].into_iter().for_each(fail);
        assert!(health.is_up());
        fail("3");
        assert!(!health.is_up());
        health.note(&Request::post(""), Some(&Failure::permanent("404")));
        assert!(health.is_up());
    }

    #[test]
    fn an_outage_that_no_call_confirms_is_forgotten_until_the_next_failure() {
        let (health, refused) = (Health::new("a"), Failure::credentials("401"));
        health.went_down(&refused);
        assert!(!health.is_up());
        health.trouble.lock().down_until = Some(Instant::now());
        assert!(health.is_up());
        health.went_down(&refused);
        assert!(!health.is_up());
    }
}
