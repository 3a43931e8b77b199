//! What the sources that run by themselves share.
//!
//! A [`Feed`] says how to get events, and where it stands. One replica runs it, under a lease. It hands
//! events to its [`Outlet`], which names them by the `event:` setting and returns once they are durable.
//! The position that it then gives is saved soon after. So the saved position may lag, but never leads:
//! an event that comes again has the same id, and is dropped as a repeat.

mod bookmark;
pub mod message;
mod outlet;
pub mod seen;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_config::{Diagnostics, Kind, Node};
use hookspan_core::aside::Lane;
use hookspan_core::{Attributes, Backoff, Cause, Event, Failure, Lease, Uid};
use http::HeaderMap;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::bookmark::Bookmark;
pub use self::outlet::{Item, Naming, Outlet};
use crate::health::{Health, Reason};
use crate::overrides::Overrides;
use crate::source::Input;
use crate::webhook::{Draft, body, by_name};
use crate::{Context, Options, Source};

/// How long a feed that is stopping may take to hand in what it has, and again to save its position.
pub const FINISH: Duration = Duration::from_secs(2);

const AFTER_SETBACK: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(30));

#[async_trait]
pub trait Feed: Send + Sync {
    /// Gets events from the outlet's position on, until the outlet is closing. After a setback it is called again.
    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback>;

    /// Tells apart the things that it may read, where each has a position of its own.
    fn stream(&self) -> Uid {
        Uid(0)
    }

    /// Whether all its work is done away from the shared thread. If not, it moves what may take long itself.
    fn works_aside(&self) -> bool {
        true
    }

    /// The `type` of an event that is only being tried out.
    fn usual_type(&self) -> &str;

    /// The event that a saved payload would make.
    fn try_out(&self, naming: &Naming, payload: &[u8], headers: &HeaderMap) -> Result<Option<Event>, String> {
        let attributes = Attributes { kind: self.usual_type().into(), ..Attributes::default() };
        let draft = Draft::new(attributes, body::parse(payload, headers)?);
        Ok(Some(naming.event(draft, &[("headers", &by_name(headers))])))
    }
}

/// The settings of a feed, as written. Their doc comments become the configuration reference.
pub trait Settings: DeserializeOwned + JsonSchema {
    const TYPE: &'static str;

    /// Gives the feed, and its `event:` setting.
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)>;
}

pub const fn kind<S: Settings>() -> Kind<Context, Arc<Source>> {
    Kind {
        name: S::TYPE,
        schema: S::json_schema,
        build: |node, context, d| {
            let (feed, overrides) = node.read::<S>(d)?.build(node, context, d)?;
            Some(Source::new(node, context, S::TYPE, Input::Feed(Box::new(Runner { feed: Box::new(feed), overrides }))))
        },
    }
}

/// Why a feed has stopped for now.
pub struct Setback {
    pub reason: Reason,
    pub cause: Cause,
    /// The least time before the next try.
    pub wait: Duration,
}

impl Setback {
    pub fn new(reason: Reason, cause: impl std::fmt::Display) -> Self {
        Self { reason, cause: Cause::new(cause), wait: Duration::ZERO }
    }
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        let (reason, wait) = match failure {
            Failure::Credentials(_) => (Reason::Credentials, None),
            Failure::Permanent(_) => (Reason::Query, None),
            Failure::Retry { after, .. } => (Reason::Connection, after),
            Failure::Throttled { after, .. } => (Reason::Connection, Some(after)),
            Failure::Unreachable(_) => (Reason::Connection, None),
        };
        Self { reason, cause: failure.cause().clone(), wait: wait.unwrap_or_default() }
    }
}

pub struct Runner {
    feed: Box<dyn Feed>,
    overrides: Overrides,
}

impl Runner {
    pub fn try_out(&self, source: &str, payload: &[u8], headers: &HeaderMap) -> Result<Option<Event>, String> {
        self.feed.try_out(&Naming { source, overrides: &self.overrides, health: None }, payload, headers)
    }

    /// Runs until `finish`, for as long as the caller holds `lease`.
    pub async fn run(&self, options: &Options, health: &Health, lease: &dyn Lease, finish: &CancellationToken) {
        health.set(false, Some(Cause::new("connecting")));
        let mut bookmark = Bookmark::new(&*options.store, lease, health, self.feed.stream());
        let Some(start) = finish.run_until_cancelled(bookmark.open()).await else { return };
        let naming = Naming { source: health.name(), overrides: &self.overrides, health: Some(health) };
        let (outlet, mut to_save) = Outlet::new(naming, options, health, finish, start);
        let out_of_time = async {
            finish.cancelled().await;
            // A feed that watches the time itself has the first word.
            sleep(FINISH + Duration::from_millis(100)).await;
        };
        let lane = Lane::default();
        tokio::select! {
            biased;
            () = lane.run(self.feed.works_aside(), self.persist(&outlet)) => {}
            () = out_of_time => {}
            () = bookmark.follow(&mut to_save) => {}
        }
        let _ = timeout(FINISH, bookmark.save(outlet.position())).await;
    }

    async fn persist(&self, outlet: &Outlet<'_>) {
        let mut in_a_row = 0;
        loop {
            let began = Instant::now();
            let Err(Setback { reason, cause, wait }) = self.feed.follow(outlet).await else { return };
            in_a_row = if began.elapsed() > AFTER_SETBACK.longest { 1 } else { in_a_row + 1 };
            outlet.health.went_down(reason, cause);
            if outlet.idle(sleep(AFTER_SETBACK.after(in_a_row).max(wait))).await.is_none() {
                return;
            }
        }
    }
}
