//! What the callers in this process have asked for, and how far each request has come.

use std::collections::BTreeMap;
use std::sync::Arc;

use hookspan_core::{Millis, Uid};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::peers::Peers;
use super::plan::{self, Member, Presence, Standing};
use super::term::Term;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Work,
    Lock { since: Millis },
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Waiting,
    /// The claim goes into the next write, and is judged by the reading after that.
    Claimed,
    Held,
    /// Its term ended, and the caller has yet to let go.
    Lost,
}

struct Request {
    purpose: Purpose,
    stage: Stage,
    grant: Option<oneshot::Sender<Arc<Term>>>,
    should_yield: CancellationToken,
}

/// What the replica is waiting for, the most pressing last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Awaited {
    Nothing,
    Work,
    Lock,
    OwnClaim,
}

#[derive(Default)]
pub struct Book {
    requests: BTreeMap<String, Request>,
    /// Counts the requests taken back, so that a release can wait for the write that shows it.
    pub edition: u64,
    pub is_unfit: bool,
}

impl Book {
    pub fn add(
        &mut self,
        name: &str,
        purpose: Purpose,
        should_yield: CancellationToken,
    ) -> oneshot::Receiver<Arc<Term>> {
        let (grant, granted) = oneshot::channel();
        let request = Request { purpose, stage: Stage::Waiting, grant: Some(grant), should_yield };
        self.requests.insert(name.to_owned(), request);
        granted
    }

    pub fn remove(&mut self, name: &str) {
        self.requests.remove(name);
        self.edition += 1;
    }

    pub fn presence(&self) -> Presence {
        let mut presence = Presence { unfit: self.is_unfit, ..Presence::default() };
        for (name, request) in &self.requests {
            match request.purpose {
                Purpose::Work => _ = presence.work.insert(name.clone()),
                Purpose::Lock { .. } if request.stage == Stage::Lost => {}
                Purpose::Lock { since } => _ = presence.locks.insert(name.clone(), since),
            }
            if matches!(request.stage, Stage::Claimed | Stage::Held) {
                presence.claims.insert(name.clone());
            }
        }
        presence
    }

    /// Notes that the term has ended, and gives how many leases went with it.
    pub fn lose_all(&mut self) -> usize {
        let held = self.requests.values().filter(|request| request.stage == Stage::Held).count();
        for request in self.requests.values_mut() {
            request.stage = if request.grant.is_some() { Stage::Waiting } else { Stage::Lost };
        }
        held
    }

    /// Takes each request a step further. `peers` must have been read after this replica's record
    /// was last written.
    pub fn advance(&mut self, me: Uid, peers: &Peers, term: &Arc<Term>) -> Awaited {
        let presence = self.presence();
        let mut members: Vec<_> = peers.members().collect();
        members.push(Member { id: me, presence: &presence, standing: Standing::Settled });
        let owners = plan::assign(&members);

        let mut awaited = Awaited::Nothing;
        for (name, request) in &mut self.requests {
            let (ours, contested) = (owners.get(name.as_str()) == Some(&me), peers.claim(name));
            match request.stage {
                Stage::Waiting if ours && !contested => request.stage = Stage::Claimed,
                Stage::Claimed if contested => request.stage = Stage::Waiting,
                Stage::Claimed => {
                    request.stage = Stage::Held;
                    if let Some(grant) = request.grant.take() {
                        let _ = grant.send(term.clone());
                    }
                }
                // A rival's claim on what is held here will be withdrawn.
                Stage::Held if !ours && !contested => request.should_yield.cancel(),
                Stage::Waiting | Stage::Held | Stage::Lost => {}
            }
            awaited = awaited.max(match (request.stage, request.purpose) {
                (Stage::Claimed, _) => Awaited::OwnClaim,
                (Stage::Waiting, Purpose::Lock { .. }) => Awaited::Lock,
                (Stage::Waiting, Purpose::Work) => Awaited::Work,
                (Stage::Held | Stage::Lost, _) => Awaited::Nothing,
            });
        }
        awaited
    }
}
