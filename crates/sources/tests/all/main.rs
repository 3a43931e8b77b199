//! The crate through its public interface, with no server but its own.

mod bodies;
mod headers;
mod ingress;
mod rewrite;
mod senders;
mod settings;

use std::sync::Arc;

use hookspan_config::{Diagnostics, Kind};
use hookspan_connections::{Connections, Services, Transport};
use hookspan_core::{Event, Uid};
use hookspan_sources::{Context, KINDS, Source};
use http::HeaderMap;

/// Builds the source `hook`, which may name the connections `bluescape` and `cycle`.
fn build(yaml: &str) -> Result<Arc<Source>, String> {
    let d = &mut Diagnostics::new();
    let state = hookspan_state::memory();
    let services = Services { store: state.store, leases: state.leases, transport: Transport::DryRun };
    let mut connections = Connections::default();
    for kind in hookspan_connections::KINDS.iter().filter(|kind| ["bluescape", "cycle"].contains(&kind.name)) {
        let context = hookspan_connections::Context { name: kind.name.into(), services: services.clone() };
        let node = hookspan_config::parse("token: connection-token", d).unwrap();
        connections.insert((kind.build)(&node, &context, d).unwrap());
    }
    let node = hookspan_config::parse(yaml, d).unwrap();
    let kind = Kind::of(KINDS, "source", &node, d).unwrap();
    let context = Context { name: "hook".into(), connections, fingerprint: Uid(0) };
    let source = (kind.build)(&node.filtered(|key| !key.is_word("type")), &context, d);
    source.filter(|_| !d.has_errors()).ok_or_else(|| d.to_string())
}

fn header_map(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn events(yaml: &str, body: impl AsRef<[u8]>, headers: &[(&str, &str)]) -> Result<Vec<Event>, String> {
    build(yaml).unwrap().events_of(body.as_ref(), &header_map(headers))
}

const OPEN: &str = "{type: webhook, verify: none}";
