//! The task that speaks for this replica: it writes its record, reads the others, and acts on them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use hookspan_core::{Expect, Revision, Store, StoreError, Uid};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::book::{Awaited, Book};
use super::peers::{self, Peers};
use super::plan::{Presence, Standing};
use super::term::Term;

const HEARTBEAT: Duration = Duration::from_secs(1);

/// How long a confirmed write keeps the leases.
const TRUSTED_FOR: Duration = Duration::from_secs(6);

/// How often a standby looks for released work, and how soon a failed round is tried again.
const LOOK_FOR_WORK: Duration = Duration::from_millis(250);
const LOOK_FOR_LOCK: Duration = Duration::from_millis(40);

/// How long a release or a shutdown waits for the store. After that, silence does the same job.
pub const PARTING: Duration = Duration::from_secs(2);

/// What the agent shares with the callers.
pub struct Desk {
    pub id: Uid,
    pub store: Arc<dyn Store>,
    pub book: Mutex<Book>,
    pub changed: Notify,
    /// The edition of the book that the store shows.
    pub published: AtomicU64,
    /// Why the last round failed.
    pub failure: Mutex<Option<StoreError>>,
    pub rounds: AtomicU64,
    /// Tells of a change to those. A watch channel would wake its readers in a random order.
    pub news: Notify,
    pub replicas: AtomicUsize,
}

impl Desk {
    /// Waits until `look` finds something.
    pub async fn await_news<T>(&self, look: impl Fn() -> Option<T>) -> T {
        loop {
            let news = self.news.notified();
            if let Some(found) = look() {
                return found;
            }
            news.await;
        }
    }
}

pub struct Agent {
    pub desk: Arc<Desk>,
    peers: Peers,
    term: Arc<Term>,
    revision: Option<Revision>,
    /// What the record holds, when that is certain.
    written: Option<Presence>,
    next_beat: Instant,
}

impl Agent {
    pub fn new(store: Arc<dyn Store>) -> Self {
        let desk = Desk {
            id: Uid::random(),
            store,
            book: Mutex::default(),
            changed: Notify::new(),
            published: AtomicU64::new(0),
            failure: Mutex::default(),
            rounds: AtomicU64::new(0),
            news: Notify::new(),
            replicas: AtomicUsize::new(1),
        };
        let now = Instant::now();
        let term = Arc::new(Term::until(now));
        Self { desk: Arc::new(desk), peers: Peers::default(), term, revision: None, written: None, next_beat: now }
    }

    pub async fn run(mut self, stop: CancellationToken) {
        stop.run_until_cancelled(self.keep_up()).await;
        self.term.end();
        let _ = timeout(PARTING, self.desk.store.delete(&peers::key(self.desk.id), Expect::Any)).await;
    }

    async fn keep_up(&mut self) {
        loop {
            let round = self.round().await;
            let failure = std::mem::replace(&mut *self.desk.failure.lock(), round.as_ref().err().cloned());
            self.desk.rounds.fetch_add(1, Ordering::Release);
            self.desk.news.notify_waiters();
            match (failure, &round) {
                (None, Err(error)) => tracing::warn!(%error, "leases cannot be renewed; trying on"),
                (Some(_), Ok(_)) => tracing::info!("leases are renewed again"),
                _ => {}
            }
            let now = Instant::now();
            let next = match round {
                Ok(Awaited::OwnClaim) => continue,
                Ok(Awaited::Lock) => self.next_beat.min(now + LOOK_FOR_LOCK),
                Ok(Awaited::Work) => self.next_beat.min(now + LOOK_FOR_WORK),
                Ok(Awaited::Nothing) => self.next_beat,
                Err(_) => now + LOOK_FOR_WORK,
            };
            let _ = timeout_at(next, self.desk.changed.notified()).await;
        }
    }

    pub async fn round(&mut self) -> Result<Awaited, StoreError> {
        self.publish().await?;
        self.peers.refresh(&*self.desk.store, self.desk.id).await?;
        let alive = self.peers.members().filter(|member| member.standing > Standing::Late).count();
        self.desk.replicas.store(alive + 1, Ordering::Relaxed);
        if !self.term.is_running() {
            return Ok(Awaited::Nothing);
        }
        Ok(self.desk.book.lock().advance(self.desk.id, &self.peers, &self.term))
    }

    /// Writes the record, if it has changed or a heartbeat is due.
    async fn publish(&mut self) -> Result<(), StoreError> {
        let (presence, edition) = {
            let book = self.desk.book.lock();
            (book.presence(), book.edition)
        };
        if self.written.take().as_ref() != Some(&presence) || self.next_beat <= Instant::now() {
            let sent = Instant::now();
            self.write(&presence).await?;
            self.next_beat = sent + HEARTBEAT;
            if !self.term.extend(sent + TRUSTED_FOR) {
                self.term = Arc::new(Term::until(sent + TRUSTED_FOR));
                let leases = self.desk.book.lock().lose_all();
                if leases > 0 {
                    tracing::warn!(leases, "this replica's leases ran out, and it asks for them again");
                }
            }
        }
        self.written = Some(presence);
        self.desk.published.store(edition, Ordering::Release);
        self.desk.news.notify_waiters();
        Ok(())
    }

    /// The write is conditional, so that one which timed out cannot land on top of a later one.
    async fn write(&mut self, presence: &Presence) -> Result<(), StoreError> {
        let (store, key) = (&self.desk.store, peers::key(self.desk.id));
        let save = |revision: Option<Revision>| {
            store.save(&key, presence, revision.map_or(Expect::Absent, Expect::Revision), None)
        };
        let revision = match save(self.revision).await {
            Err(StoreError::Conflict) => {
                // Either a write landed whose reply was lost, or the others gave this replica up.
                let found = store.get(&key).await?.map(|entry| entry.revision);
                if found.is_none() {
                    self.term.end();
                    // The others' records may be gone too. They learn of it at their next beat.
                    tokio::time::sleep(2 * HEARTBEAT).await;
                }
                save(found).await?
            }
            saved => saved?,
        };
        self.revision = Some(revision);
        Ok(())
    }
}
