//! The services that hookspan calls: authentication, OAuth, rate limits and redaction.
//!
//! A step builds a [`Request`] and hands it to [`Connection::call`], with its own way to read the
//! [`Reply`]. The connection decides where the request may go, waits for its turn, adds the
//! credentials, and makes one attempt, or two when a token had to be refreshed. Every other retry is
//! the engine's.
//!
//! A type of connection, in `kinds`, reads its settings and builds a [`Connection`], which knows no type.

mod address;
mod auth;
mod brokers;
mod client;
mod connection;
mod graphql;
mod health;
mod kinds;
mod limits;
mod oauth;
mod offline;
mod paging;
mod registry;
mod reply;
mod request;
mod secret_url;
mod services;
mod signing;
#[cfg_attr(not(test), deprecated(note = "hookspan makes every call through reqwest"))]
#[allow(deprecated)]
pub mod wire;
mod written;

pub use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
pub use reqwest::Upgraded;

pub use address::check_path;
pub use auth::Authorization;
pub use brokers::{Publication, Target};
pub use client::check_proxies;
pub use connection::Connection;
pub use graphql::{check_indents, graphql_failure};
pub use kinds::{Api, KINDS, TraitMutation};
pub use oauth::{LoggedIn, Login};
pub use offline::{Canned, Sent};
pub use registry::Connections;
pub use reply::{Answer, Reply, Unread};
pub use request::Request;
pub use services::{Context, Services, Transport};

/// The rate limits with no HTTP behind them, for the engine's simulation. It is no part of the API.
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation {
    pub use crate::limits::{Claim, Limits, Spacing};
}
