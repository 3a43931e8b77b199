//! What a connection is given by the process that runs it.

use std::sync::Arc;

use hookspan_core::{Leases, Store};

use crate::offline::Canned;

/// What connections need from the process that runs them.
#[derive(Clone)]
pub struct Services {
    pub store: Arc<dyn Store>,
    pub leases: Arc<dyn Leases>,
    pub transport: Transport,
}

/// Where requests go.
#[derive(Clone)]
pub enum Transport {
    Network,
    /// Prints each request, and answers with the request's own made-up reply.
    DryRun,
    /// Hands each request to a test.
    Canned(Arc<dyn Canned>),
}

/// What a connection is built with.
pub struct Context {
    pub name: String,
    pub services: Services,
}
