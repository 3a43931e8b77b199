//! A bound on the body bytes that all requests hold at once.
//!
//! Bytes count as they arrive, not as they are announced, so a slow sender holds only what it has sent.
//! The start of each body is free, so that ordinary webhooks pass while large ones use up the budget;
//! the limit on connections bounds that part.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hookspan_config::Size;
use http::StatusCode;

use crate::webhook::Refusal;

const FREE: usize = 16 * 1024;
const LEAST: usize = 32 * 1024 * 1024;

pub struct Budget {
    limit: usize,
    held: AtomicUsize,
}

/// One request's part, given back when it is dropped.
pub struct Share<'a> {
    budget: &'a Budget,
    held: usize,
}

impl Budget {
    pub fn for_bodies_of(max_body: usize) -> Self {
        Self { limit: max_body.saturating_mul(8).max(LEAST), held: AtomicUsize::new(0) }
    }

    pub fn share(&self) -> Share<'_> {
        Share { budget: self, held: 0 }
    }
}

impl Share<'_> {
    /// Makes room for `size` bytes in all.
    pub fn grow_to(&mut self, size: usize) -> Result<(), Refusal> {
        let Budget { limit, held } = self.budget;
        let more = size.saturating_sub(FREE + self.held);
        if more > 0
            && held.fetch_update(Relaxed, Relaxed, |all| all.checked_add(more).filter(|all| all <= limit)).is_err()
        {
            let limit = Size(*limit as u64);
            let reason = format!("the limit of {limit} on the bodies held at once is reached: try again");
            return Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, reason));
        }
        self.held += more;
        Ok(())
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        if self.held > 0 {
            self.budget.held.fetch_sub(self.held, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_budget_refuses_large_bodies_only_and_only_while_it_is_full() {
        let budget = Budget::for_bodies_of(1);
        let mut large = budget.share();
        large.grow_to(LEAST).unwrap();
        large.grow_to(LEAST + FREE).unwrap();
        assert!(budget.share().grow_to(FREE).is_ok());
        assert!(budget.share().grow_to(FREE + 1).unwrap_err().reason.contains("32MiB"));
        drop(large);
        assert!(budget.share().grow_to(LEAST).is_ok());
    }
}
