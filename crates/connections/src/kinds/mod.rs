//! The types of connection. Each file holds one type's documented settings, and what sets it apart.

mod bluescape;
mod brokers;
mod cycle;
mod draft;
mod http;
mod shared;
mod slack;

use std::sync::Arc;

use hookspan_config::Kind;

pub use self::bluescape::{Api, TraitMutation};
use crate::connection::Connection;
use crate::services::Context;

/// Every type of connection.
pub const KINDS: &[Kind<Context, Arc<Connection>>] =
    &[slack::KIND, bluescape::KIND, cycle::KIND, http::KIND, brokers::NATS, brokers::AMQP];
