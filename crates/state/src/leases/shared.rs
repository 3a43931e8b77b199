//! Leases among replicas, as callers see them.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use async_trait::async_trait;
use hookspan_core::{Lease, Leases, Millis, Store, StoreError};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::agent::{Agent, Desk, PARTING};
use super::book::Purpose;
use super::local::{LocalLeases, Turn};
use super::peers;
use super::term::Term;

pub struct SharedLeases {
    desk: Arc<Desk>,
    /// Callers in this process take turns first, so the replica has one request for a name.
    local: LocalLeases,
    stop: CancellationToken,
    agent: TaskTracker,
}

impl SharedLeases {
    pub async fn join(store: Arc<dyn Store>) -> Result<Self, StoreError> {
        let mut agent = Agent::new(store);
        agent.round().await?;
        let (stop, tracker, desk) = (CancellationToken::new(), TaskTracker::new(), agent.desk.clone());
        tracker.spawn(agent.run(stop.clone()));
        tracker.close();
        Ok(Self { desk, local: LocalLeases::default(), stop, agent: tracker })
    }

    /// Ends every lease, and tells the other replicas.
    pub async fn close(&self) {
        self.stop.cancel();
        self.agent.wait().await;
    }

    async fn acquire(&self, name: &str, turn: Turn, purpose: Purpose) -> Arc<dyn Lease> {
        let should_yield = CancellationToken::new();
        let granted = self.desk.book.lock().add(name, purpose, should_yield.clone());
        let ticket = Ticket { desk: self.desk.clone(), name: name.to_owned(), _turn: turn };
        self.desk.changed.notify_one();
        let Ok(term) = granted.await else { return pending().await };
        let ticket = Mutex::new(Some(ticket));
        Arc::new(SharedLease { term, ticket, should_yield, released: CancellationToken::new() })
    }
}

impl Drop for SharedLeases {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}

#[async_trait]
impl Leases for SharedLeases {
    async fn own(&self, name: &str) -> Arc<dyn Lease> {
        self.acquire(name, self.local.turn(name).await, Purpose::Work).await
    }

    async fn lock(&self, name: &str) -> Result<Arc<dyn Lease>, StoreError> {
        let (desk, round) = (&self.desk, self.desk.rounds.load(Ordering::Acquire));
        let failure =
            desk.await_news(|| (desk.rounds.load(Ordering::Acquire) > round).then(|| desk.failure.lock().clone())?);
        let lease = async {
            let turn = self.local.turn(name).await;
            self.acquire(name, turn, Purpose::Lock { since: Millis::now() }).await
        };
        tokio::select! {
            biased;
            lease = lease => Ok(lease),
            error = failure => Err(error),
            () = self.stop.cancelled() => Err(StoreError::Unavailable("it is closed".into())),
        }
    }

    async fn is_wanted(&self, name: &str) -> Result<bool, StoreError> {
        if self.local.is_in_use(name) {
            return Ok(true);
        }
        for (id, entry) in peers::read(&*self.desk.store, self.desk.id).await? {
            if peers::presence(id, &entry)?.is_none_or(|presence| presence.work.contains(name)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn replicas(&self) -> usize {
        self.desk.replicas.load(Ordering::Relaxed)
    }

    fn set_fit(&self, is_fit: bool) {
        if std::mem::replace(&mut self.desk.book.lock().is_unfit, !is_fit) == is_fit {
            self.desk.changed.notify_one();
        }
    }
}

/// A request's place in the book. Dropping it takes the request back, granted or not.
struct Ticket {
    desk: Arc<Desk>,
    name: String,
    _turn: Turn,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.desk.book.lock().remove(&self.name);
        self.desk.changed.notify_one();
    }
}

struct SharedLease {
    term: Arc<Term>,
    ticket: Mutex<Option<Ticket>>,
    should_yield: CancellationToken,
    released: CancellationToken,
}

#[async_trait]
impl Lease for SharedLease {
    fn is_held(&self) -> bool {
        !self.released.is_cancelled() && self.term.is_running()
    }

    async fn lost(&self) {
        self.released.run_until_cancelled(self.term.ended()).await;
    }

    async fn should_yield(&self) {
        self.should_yield.cancelled().await;
    }

    async fn release(&self) {
        self.released.cancel();
        let Some(desk) = self.ticket.lock().take().map(|ticket| ticket.desk.clone()) else { return };
        if self.term.is_running() {
            let edition = desk.book.lock().edition;
            desk.changed.notify_one();
            let published = desk.await_news(|| (desk.published.load(Ordering::Acquire) >= edition).then_some(()));
            let _ = tokio::time::timeout(PARTING, published).await;
        }
    }
}
