//! Leases within one process: a mutex for each name.

use std::collections::HashMap;
use std::future::pending;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use hookspan_core::{Lease, Leases, StoreError};
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio_util::sync::CancellationToken;

/// This process's turn at a name, until it is dropped.
pub type Turn = OwnedMutexGuard<()>;

#[derive(Default)]
pub struct LocalLeases(Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>);

impl LocalLeases {
    /// Waits behind the earlier callers for `name`.
    pub async fn turn(&self, name: &str) -> Turn {
        let mutex = {
            let mut names = self.0.lock();
            names.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
                names.retain(|_, mutex| mutex.strong_count() > 0);
                let mutex = Arc::default();
                names.insert(name.to_owned(), Arc::downgrade(&mutex));
                mutex
            })
        };
        mutex.lock_owned().await
    }

    /// Whether a caller holds `name` or waits for it.
    pub fn is_in_use(&self, name: &str) -> bool {
        self.0.lock().get(name).is_some_and(|mutex| mutex.strong_count() > 0)
    }
}

#[async_trait]
impl Leases for LocalLeases {
    async fn own(&self, name: &str) -> Arc<dyn Lease> {
        Arc::new(LocalLease { turn: Mutex::new(Some(self.turn(name).await)), released: CancellationToken::new() })
    }

    async fn lock(&self, name: &str) -> Result<Arc<dyn Lease>, StoreError> {
        Ok(self.own(name).await)
    }

    async fn is_wanted(&self, name: &str) -> Result<bool, StoreError> {
        Ok(self.is_in_use(name))
    }

    fn replicas(&self) -> usize {
        1
    }
}

struct LocalLease {
    turn: Mutex<Option<Turn>>,
    released: CancellationToken,
}

#[async_trait]
impl Lease for LocalLease {
    fn is_held(&self) -> bool {
        !self.released.is_cancelled()
    }

    async fn lost(&self) {
        self.released.cancelled().await;
    }

    async fn should_yield(&self) {
        pending().await
    }

    async fn release(&self) {
        self.released.cancel();
        self.turn.lock().take();
    }
}
