//! Whether a connection is up, judged by the calls it makes anyway.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hookspan_core::Failure;
use metrics::{describe_gauge, gauge};
use parking_lot::Mutex;

use crate::Request;

/// This many different requests must fail in a row. One event that always fails is not an outage.
const OUTAGE: usize = 3;

pub(crate) struct Health {
    name: String,
    up: AtomicBool,
    /// The requests that failed since the last proper answer.
    failing: Mutex<Vec<u64>>,
}

impl Health {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), up: AtomicBool::new(true), failing: Mutex::default() }
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    /// Notes how a request ended.
    pub fn note(&self, request: &Request, failure: Option<&Failure>) {
        match failure {
            Some(failure @ (Failure::Unreachable(_) | Failure::Credentials(_))) => self.went_down(failure),
            Some(failure @ Failure::Retry { .. }) => {
                let mut hasher = DefaultHasher::new();
                (&request.path, &request.body).hash(&mut hasher);
                let mut failing = self.failing.lock();
                if failing.len() < OUTAGE && !failing.contains(&hasher.finish()) {
                    failing.push(hasher.finish());
                }
                if failing.len() == OUTAGE {
                    self.went_down(failure);
                }
            }
            _ => self.came_up(),
        }
    }

    pub fn came_up(&self) {
        self.failing.lock().clear();
        if !self.is_up() && !self.up.swap(true, Relaxed) {
            tracing::info!(connection = self.name, "the connection works again");
            gauge!("hookspan_connection_up", "connection" => self.name.clone()).set(1);
        }
    }

    pub fn went_down(&self, failure: &Failure) {
        if self.up.swap(false, Relaxed) {
            tracing::warn!(connection = self.name, cause = %failure, "the connection is down");
            gauge!("hookspan_connection_up", "connection" => self.name.clone()).set(0);
        }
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
}
