//! The `graphql.subscription` source.
//!
//! It listens, and reconnects from the last cursor it heard, while a queue hands the results to the outlet. So
//! a bus that is slow does not keep it from answering the server's pings.

mod config;
mod document;
mod listen;
mod queue;
mod results;
mod socket;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_connections::Connection;
use hookspan_core::{Event, Uid};
use http::HeaderMap;
use serde_json::{Map, Value};
use tokio::time::timeout;

pub use self::config::Config;
use self::document::Document;
pub use self::document::{QueryError, Resume, rewrite_subscription};
use self::results::Execution;
use crate::feed::{FINISH, Feed, Naming, Outlet, Setback};
use crate::health::Reason;
use crate::webhook::body;

pub struct Subscription {
    connection: Arc<Connection>,
    document: Document,
    variables: Map<String, Value>,
    /// Identifies the root field with its arguments.
    stream: Uid,
    ping_every: Duration,
    skips_refused_cursor: bool,
}

#[async_trait]
impl Feed for Subscription {
    fn stream(&self) -> Uid {
        self.stream
    }

    fn works_aside(&self) -> bool {
        false
    }

    fn usual_type(&self) -> &str {
        self.document.root_name()
    }

    /// It has its own ways with each kind of setback, and so reports none.
    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        let (sender, mut receiver) = queue::new();
        let deliver = receiver.deliver(outlet);
        tokio::pin!(deliver);
        tokio::select! {
            _ = outlet.idle(listen::for_ever(self, outlet, sender)) => {}
            () = &mut deliver => return Ok(()),
        }
        if timeout(FINISH, deliver).await.is_err() && self.document.resume.is_none() {
            outlet
                .health
                .fault(Reason::Gap, "gap: it stopped with results that the bus had not taken, and has no cursor");
        }
        Ok(())
    }

    /// The payload is a whole result, or the value of its root field.
    fn try_out(&self, naming: &Naming, payload: &[u8], _: &HeaderMap) -> Result<Option<Event>, String> {
        let payload = body::parse(payload, &HeaderMap::new())?;
        let whole = serde_json::from_str::<Execution>(&payload.json).ok();
        let root = whole.and_then(|whole| whole.root(self.document.root_key()));
        Ok(self.read(naming, root.unwrap_or(&payload.json)).item.map(|item| item.event))
    }
}
