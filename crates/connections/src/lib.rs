//! Outbound HTTP for hookspan: authentication, OAuth, rate limits and redaction.
//!
//! A step builds a [`Request`] and hands it to [`Connection::call`], with its own way to read the
//! [`Reply`]. The connection decides where the request may go, waits for its turn, adds the
//! credentials, and makes one attempt, or two when a token had to be refreshed. Every other retry is
//! the engine's.

mod address;
mod auth;
mod connection;
mod graphql;
mod health;
mod kinds;
mod limits;
mod network;
mod oauth;
mod offline;
mod pool;
mod registry;
mod reply;
mod request;
mod room;
mod signing;
pub mod wire;

use std::sync::Arc;

use hookspan_core::{Leases, Store};
pub use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
pub use reqwest::Upgraded;

pub use address::check_path;
pub use auth::Authorization;
pub use connection::Connection;
pub use graphql::{check_indents, graphql_failure};
pub use kinds::{Api, KINDS, TraitMutation};
pub use oauth::{LoggedIn, Login};
pub use offline::{Canned, Sent};
pub use registry::Connections;
pub use reply::Reply;
pub use request::Request;

/// The rate limits with no HTTP behind them, for the engine's simulation. It is no part of the API.
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation {
    pub use crate::limits::{Claim, Limits, Spacing};
}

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
