//! A subscription on a broker: the buffer between the engine and a [`Reader`].
//!
//! One task serves each subscription. It lets the reader fill the buffer, sends acks in batches, and
//! makes one round trip for all who wait on a flush. It goes on acking after the reader has failed,
//! while the engine finishes its calls. Acks that the broker may not have got are handed to the
//! consumer's next subscription in this process, which acks those events again in place of
//! delivering them. So a broker's restart or its ack timeout repeats no finished step.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::mem::take;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use hookspan_core::bus::WINDOW;
use hookspan_core::{BusError, Delivery, Subscription, Uid};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use crate::broker::within;
use crate::echoes::Echoes;

const PATIENCE: Duration = Duration::from_secs(5);

/// A broker's side of a subscription. `R` is what it needs to ack a message.
pub(crate) trait Reader<R>: Send + Sync + 'static {
    /// Pushes messages into the feed, and fails the feed when it cannot go on.
    fn run(&self, feed: &Feed<R>) -> impl Future<Output = ()> + Send;

    /// Sends acks. With them, every tag below `floor` is acked.
    fn ack(&self, acks: Vec<(u64, R)>, floor: u64) -> impl Future<Output = Result<(), BusError>> + Send;

    /// Returns once the broker has all the acks that were sent.
    fn confirm(&self) -> impl Future<Output = Result<(), BusError>> + Send;

    /// Gives back what was not acked.
    fn release(&self, unacked: Vec<R>) -> impl Future<Output = ()> + Send;
}

pub(crate) struct Feed<R> {
    pub echoes: Arc<Echoes>,
    state: Mutex<State<R>>,
    /// Events that the engine is done with, and that the broker may deliver again.
    finished: Arc<Mutex<HashSet<Uid>>>,
    filled: Notify,
    drained: Notify,
    has_acks: Notify,
    stop: CancellationToken,
    stopped: CancellationToken,
}

struct State<R> {
    ready: VecDeque<Delivery>,
    ready_bytes: usize,
    failure: Option<BusError>,
    /// All that is unacked, ready or handed out.
    held: BTreeMap<u64, (Uid, R)>,
    /// How many more have left the broker for this feed.
    expected: usize,
    unsent: Vec<(u64, R)>,
    unconfirmed: Vec<Uid>,
    flushes: Vec<oneshot::Sender<Result<(), BusError>>>,
}

impl<R: Clone> Feed<R> {
    /// Takes in a message. One that is not `wanted` is acked at once.
    pub fn push(&self, delivery: Delivery, receipt: R, wanted: bool) {
        let (tag, uid) = (delivery.tag, delivery.event.uid());
        let is_finished = delivery.redelivered && self.finished.lock().remove(&uid);
        let mut state = self.state.lock();
        state.expected = state.expected.saturating_sub(1);
        if state.held.insert(tag, (uid, receipt)).is_some() {
            return;
        }
        if wanted && !is_finished {
            // Earlier ones may have been dropped, so this one must stay unacked too.
            if state.failure.is_some() {
                return;
            }
            state.ready_bytes += delivery.event.envelope().len();
            state.ready.push_back(delivery);
            self.filled.notify_one();
        } else {
            state.ack(tag);
            self.has_acks.notify_one();
        }
    }

    pub fn expect(&self, count: usize) {
        let mut state = self.state.lock();
        state.expected = state.expected.max(count);
    }

    pub fn fail(&self, error: BusError) {
        let mut state = self.state.lock();
        // What came before a refused message is still good. After any other failure it may be
        // another replica's by now.
        if !matches!(error, BusError::Refused(_)) {
            state.ready.clear();
        }
        state.failure.get_or_insert(error);
        self.filled.notify_one();
    }

    /// Whether less than this waits for the engine.
    pub fn is_below(&self, count: usize, bytes: usize) -> bool {
        let state = self.state.lock();
        state.ready.len() < count && state.ready_bytes < bytes
    }

    /// Returns when the engine has taken something.
    pub async fn drained(&self) {
        self.drained.notified().await;
    }

    pub fn unacked(&self) -> Vec<R> {
        self.state.lock().held.values().map(|(_, receipt)| receipt.clone()).collect()
    }

    async fn serve(&self, reader: impl Reader<R>) {
        let _stopped = self.stopped.drop_guard_ref();
        tokio::join!(self.stop.run_until_cancelled(reader.run(self)), self.send_acks(&reader));
        let _ = tokio::time::timeout(PATIENCE, reader.release(self.unacked())).await;
    }

    async fn send_acks(&self, reader: &impl Reader<R>) {
        // Once an ack may be lost, no later round trip can vouch for it.
        let mut outcome = Ok(());
        while !self.stop.is_cancelled() {
            self.stop.run_until_cancelled(self.has_acks.notified()).await;
            outcome = self.send_batch(reader, outcome).await;
        }
        self.fail(closed());
        let _ = self.send_batch(reader, outcome).await;
        let (mut state, mut finished) = (self.state.lock(), self.finished.lock());
        state.flushes.clear();
        // What another replica was given in the meantime never comes back here.
        if finished.len() > 4 * WINDOW {
            finished.clear();
        }
        finished.extend(take(&mut state.unconfirmed));
    }

    async fn send_batch(&self, reader: &impl Reader<R>, mut outcome: Result<(), BusError>) -> Result<(), BusError> {
        let (acks, flushes, floor, unconfirmed) = {
            let mut state = self.state.lock();
            let floor = state.held.keys().next().copied().unwrap_or(u64::MAX);
            (take(&mut state.unsent), take(&mut state.flushes), floor, state.unconfirmed.len())
        };
        if !acks.is_empty() {
            outcome = outcome.and(within(PATIENCE, "the broker", reader.ack(acks, floor)).await);
        }
        let is_due = !flushes.is_empty() || unconfirmed >= WINDOW || self.stop.is_cancelled();
        if outcome.is_ok() && unconfirmed > 0 && is_due {
            outcome = within(PATIENCE, "the broker", reader.confirm()).await;
            if outcome.is_ok() {
                self.state.lock().unconfirmed.drain(..unconfirmed);
            }
        }
        if let Err(error) = &outcome {
            self.fail(error.clone());
        }
        for flush in flushes {
            let _ = flush.send(outcome.clone());
        }
        outcome
    }
}

impl<R> State<R> {
    fn ack(&mut self, tag: u64) {
        if let Some((uid, receipt)) = self.held.remove(&tag) {
            self.unsent.push((tag, receipt));
            self.unconfirmed.push(uid);
        }
    }
}

fn closed() -> BusError {
    BusError::Unavailable("the subscription is closed".into())
}

struct Handle<R>(Arc<Feed<R>>);

impl<R> Drop for Handle<R> {
    fn drop(&mut self) {
        self.0.stop.cancel();
    }
}

#[async_trait]
impl<R: Send> Subscription for Handle<R> {
    async fn next(&self, most: usize) -> Result<Vec<Delivery>, BusError> {
        loop {
            {
                let mut state = self.0.state.lock();
                let count = state.ready.len().min(most.max(1));
                if count > 0 {
                    let taken: Vec<_> = state.ready.drain(..count).collect();
                    state.ready_bytes -= taken.iter().map(|delivery| delivery.event.envelope().len()).sum::<usize>();
                    self.0.drained.notify_one();
                    return Ok(taken);
                }
                if let Some(error) = &state.failure {
                    return Err(error.clone());
                }
            }
            self.0.filled.notified().await;
        }
    }

    fn ack(&self, tags: &[u64]) {
        let mut state = self.0.state.lock();
        tags.iter().for_each(|&tag| state.ack(tag));
        self.0.has_acks.notify_one();
    }

    async fn flush(&self) -> Result<(), BusError> {
        let (sender, outcome) = oneshot::channel();
        self.0.state.lock().flushes.push(sender);
        self.0.has_acks.notify_one();
        self.0.stopped.run_until_cancelled(outcome).await.and_then(Result::ok).unwrap_or_else(|| Err(closed()))
    }
}

/// The subscriptions of this process, by consumer.
pub(crate) struct Feeds<R> {
    entries: Mutex<HashMap<String, Entry<R>>>,
    pub echoes: Arc<Echoes>,
}

struct Entry<R> {
    feeds: Vec<Weak<Feed<R>>>,
    finished: Arc<Mutex<HashSet<Uid>>>,
}

impl<R: Clone + Send + 'static> Feeds<R> {
    pub fn new() -> Self {
        Self { entries: Mutex::default(), echoes: Arc::default() }
    }

    /// Starts a subscription, to which `expected` messages are on their way.
    pub fn start(&self, consumer: &str, reader: impl Reader<R>, expected: usize) -> Box<dyn Subscription> {
        let mut entries = self.entries.lock();
        let new = || Entry { feeds: Vec::new(), finished: Arc::default() };
        let entry = entries.entry(consumer.to_owned()).or_insert_with(new);
        let state = State {
            ready: VecDeque::new(),
            ready_bytes: 0,
            failure: None,
            held: BTreeMap::new(),
            expected,
            unsent: Vec::new(),
            unconfirmed: Vec::new(),
            flushes: Vec::new(),
        };
        let feed = Arc::new(Feed {
            echoes: self.echoes.clone(),
            state: Mutex::new(state),
            finished: entry.finished.clone(),
            filled: Notify::new(),
            drained: Notify::new(),
            has_acks: Notify::new(),
            stop: CancellationToken::new(),
            stopped: CancellationToken::new(),
        });
        entry.feeds.retain(|feed| feed.strong_count() > 0);
        entry.feeds.push(Arc::downgrade(&feed));
        let handle = Handle(feed.clone());
        tokio::spawn(async move { feed.serve(reader).await });
        Box::new(handle)
    }

    pub fn was_read(&self, consumer: &str) -> bool {
        self.entries.lock().contains_key(consumer)
    }

    /// For each working subscription, its consumer and how many messages it has unacked.
    pub fn holdings(&self) -> Vec<(String, u64)> {
        let holding = |(consumer, feed): (String, Arc<Feed<R>>)| {
            let state = feed.state.lock();
            state.failure.is_none().then(|| (consumer, (state.held.len() + state.expected) as u64))
        };
        self.live().into_iter().filter_map(holding).collect()
    }

    /// Waits for the last acks of a consumer's dropped subscriptions. Unless the one to come is
    /// `shared`, it ends the others too.
    pub async fn make_way(&self, consumer: &str, shared: bool) {
        self.stop(|name, feed| name == consumer && (!shared || feed.stop.is_cancelled())).await;
    }

    pub async fn remove(&self, consumer: &str) {
        self.make_way(consumer, false).await;
        self.entries.lock().remove(consumer);
    }

    pub async fn close(&self) {
        self.stop(|_, _| true).await;
    }

    async fn stop(&self, which: impl Fn(&str, &Feed<R>) -> bool) {
        let mut feeds = self.live();
        feeds.retain(|(name, feed)| which(name, feed));
        feeds.iter().for_each(|(_, feed)| feed.stop.cancel());
        for (_, feed) in feeds {
            feed.stopped.cancelled().await;
        }
    }

    fn live(&self) -> Vec<(String, Arc<Feed<R>>)> {
        let mut live = Vec::new();
        for (name, entry) in self.entries.lock().iter() {
            live.extend(entry.feeds.iter().filter_map(Weak::upgrade).map(|feed| (name.clone(), feed)));
        }
        live
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::{Attributes, Event};

    use super::*;

    /// Pushes one message, fails, and pushes another.
    struct Faulty;

    impl Reader<()> for Faulty {
        async fn run(&self, feed: &Feed<()>) {
            let event = || Arc::new(Event::from_value(Attributes::default(), 0.into()));
            feed.push(Delivery { event: event(), tag: 1, redelivered: false }, (), true);
            feed.fail(BusError::Unavailable("cut".into()));
            feed.push(Delivery { event: event(), tag: 2, redelivered: false }, (), true);
        }

        async fn ack(&self, _: Vec<(u64, ())>, _: u64) -> Result<(), BusError> {
            Ok(())
        }

        async fn confirm(&self) -> Result<(), BusError> {
            Ok(())
        }

        async fn release(&self, _: Vec<()>) {}
    }

    #[tokio::test]
    async fn a_feed_that_has_dropped_a_message_delivers_none_after_it() {
        let subscription = Feeds::new().start("p", Faulty, 0);
        assert_eq!(subscription.next(10).await.unwrap_err().to_string(), "cut");
    }
}
