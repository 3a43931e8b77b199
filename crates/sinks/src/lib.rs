//! The step types.
//!
//! A step type is one file, or a small folder, and one line in [`KINDS`]. It holds the documented
//! settings, the call, and how the replies sort into the ways a step fails. Retries, order and
//! metrics are the engine's; credentials and rate limits are the connection's. Each request carries a
//! made-up reply, so that later steps still render in a dry run.

mod bluescape;
mod compute;
mod conditions;
mod cycle;
mod graphql;
mod http;
mod log;
mod publish;
mod settings;
mod slack;
mod store;

use std::sync::Arc;

use hookspan_config::{Diagnostics, Kind, Node};
use hookspan_connections::Connections;
use hookspan_core::Step;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;

/// What a step is built from, besides its settings.
pub struct Context {
    pub connections: Connections,
}

/// Every step type.
pub const KINDS: &[Kind<Context, Arc<dyn Step>>] = &[
    kind::<slack::post::SlackPost>("slack.post"),
    kind::<slack::update::SlackUpdate>("slack.update"),
    kind::<slack::respond::SlackRespond>("slack.respond"),
    kind::<slack::method::SlackCall>("slack.call"),
    kind::<bluescape::write_traits::WriteTraits>("bluescape.write_traits"),
    kind::<bluescape::read_traits::ReadTraits>("bluescape.read_traits"),
    kind::<bluescape::members::Members>("bluescape.members"),
    kind::<cycle::CycleDoc>("cycle.doc"),
    kind::<http::HttpStep>("http"),
    kind::<graphql::GraphqlStep>("graphql"),
    kind::<publish::NatsPublish>("nats.publish"),
    kind::<publish::AmqpPublish>("amqp.publish"),
    kind::<log::LogStep>("log"),
    kind::<compute::Compute>("compute"),
    kind::<store::StoreGet>("store.get"),
    kind::<store::StoreSet>("store.set"),
    kind::<store::StoreDelete>("store.delete"),
];

/// The settings of a step type, as written. Their doc comments become the configuration reference.
trait Settings: DeserializeOwned + JsonSchema {
    /// Reports every mistake before it gives up, so that one `check` shows them all.
    fn build(self, node: &Node, context: &Context, d: &mut Diagnostics) -> Option<impl Step + 'static>;
}

const fn kind<S: Settings>(name: &'static str) -> Kind<Context, Arc<dyn Step>> {
    Kind {
        name,
        schema: S::json_schema,
        build: |node, context, d| Some(Arc::new(node.read::<S>(d)?.build(node, context, d)?)),
    }
}
