//! Where events come from: webhooks, their registration at providers, and the feeds that run by themselves.
//!
//! A [`Source`] is checked configuration, built by one of the [`KINDS`], and does nothing by itself.
//! [`Sources`] runs a set of them: it answers `/hooks/…`, keeps feeds running and
//! registrations alive, and hands every event to the [`hookspan_core::Intake`].
//!
//! A new feed is one file, such as `schedule.rs`, and one line in [`KINDS`].

mod amqp;
mod dead_letters;
mod feed;
mod health;
mod ingress;
mod nats;
mod overrides;
mod poll;
mod registration;
mod running;
mod schedule;
mod source;
mod subscription;
mod verify;
mod webhook;

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Kind, Span};
use hookspan_connections::Connections;
use hookspan_core::Uid;

pub use health::SourceStatus;
pub use registration::{Hook, HookAction, HookError};
pub use running::{Options, Sources};
pub use source::Source;
pub use subscription::{QueryError, Resume, rewrite_subscription};
pub use verify::headers as signature_headers;
pub use webhook::Post;

/// Every type of source.
pub const KINDS: &[Kind<Context, Arc<Source>>] = &[
    webhook::generic::KIND,
    webhook::bluescape::KIND,
    webhook::cycle::KIND,
    feed::kind::<subscription::Config>(),
    feed::kind::<schedule::ScheduleSource>(),
    feed::kind::<poll::PollSource>(),
    feed::kind::<nats::NatsConsume>(),
    feed::kind::<amqp::AmqpConsume>(),
    feed::kind::<dead_letters::DeadLettersSource>(),
];

/// What a source is built with.
pub struct Context {
    pub name: String,
    pub connections: Connections,
    /// Identifies the source's settings.
    pub fingerprint: Uid,
}

/// The interval of a setting, which must not be so short as to flood a provider.
fn at_least(every: &At<Span>, least: Duration, setting: &str, d: &mut Diagnostics) -> Duration {
    if every.0 < least && !every.is_placeholder() {
        d.error(&every.position, format!("\"{setting}\" must be at least {}", Span(least)));
    }
    // No clock can be set further ahead than its type allows.
    every.0.clamp(least, Duration::from_secs(365 * 24 * 3600))
}
