//! Leases, which give a piece of work one owner among the replicas.

use std::sync::Arc;

use async_trait::async_trait;

use crate::StoreError;

/// Hands out leases. A name is a store key, such as `pipeline/announce`.
#[async_trait]
pub trait Leases: Send + Sync {
    /// Waits until this replica owns long-running work. Such work is spread among the replicas that
    /// ask for it. It outlasts an outage of the store, and is cancel safe.
    async fn own(&self, name: &str) -> Arc<dyn Lease>;

    /// Waits for a short exclusive turn, as for a token refresh. It also excludes other callers in
    /// this process, and is cancel safe.
    async fn lock(&self, name: &str) -> Result<Arc<dyn Lease>, StoreError>;

    /// Whether any live replica, this one included, owns `name` or waits to own it.
    async fn is_wanted(&self, name: &str) -> Result<bool, StoreError>;

    /// How many replicas are alive, at least 1.
    fn replicas(&self) -> usize;

    /// Says whether this replica can do long-running work. While it cannot, what it owns is to be
    /// yielded to any replica that can.
    fn set_fit(&self, _is_fit: bool) {}
}

/// Ownership, renewed in the background until it is released, dropped or lost.
#[async_trait]
pub trait Lease: Send + Sync {
    /// Whether it is certain to be ours still, by this process's own clock. It is cheap: ask before
    /// each call to the outside.
    fn is_held(&self) -> bool;

    /// Returns when it is no longer ours. The work must stop at once.
    async fn lost(&self);

    /// Returns when another replica should have it. The owner finishes what is in flight, and
    /// releases it.
    async fn should_yield(&self);

    /// Gives it up, so that another replica can take it at once.
    async fn release(&self);
}
