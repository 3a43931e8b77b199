//! Where events come from: webhook ingress, GraphQL subscriptions and provider registration.
//!
//! A [`Source`] is checked configuration, built by one of the [`KINDS`], and does nothing by itself.
//! [`Sources`] runs a set of them: it answers `/hooks/…`, keeps subscriptions connected and
//! registrations alive, and hands every event to the [`hookspan_core::Intake`].

mod health;
mod ingress;
mod overrides;
mod running;
mod source;
mod verify;
mod webhook;

use std::sync::Arc;

use hookspan_config::Kind;
use hookspan_connections::Connections;
use hookspan_core::Uid;

pub use health::SourceStatus;
pub use running::{Options, Sources};
pub use source::Source;
pub use verify::headers as signature_headers;
pub use webhook::Post;

/// Every type of source.
pub const KINDS: &[Kind<Context, Arc<Source>>] =
    &[webhook::generic::KIND, webhook::bluescape::KIND, webhook::cycle::KIND];

/// What a source is built with.
pub struct Context {
    pub name: String,
    pub connections: Connections,
    /// Identifies the source's settings.
    pub fingerprint: Uid,
}
