//! The types of connection. Each file holds one type's documented settings, and what sets it apart.

mod bluescape;
pub(crate) mod common;
mod cycle;
mod http;
mod slack;

use std::sync::Arc;

use hookspan_config::Kind;

pub use self::bluescape::{Api, TraitMutation};
use crate::{Connection, Context};

/// Every type of connection.
pub const KINDS: &[Kind<Context, Arc<Connection>>] = &[slack::KIND, bluescape::KIND, cycle::KIND, http::KIND];

/// What is at the other end.
#[derive(Clone, Copy, Default)]
pub(crate) enum Service {
    Slack,
    SlackWebhook,
    Bluescape(Api, TraitMutation),
    Cycle,
    #[default]
    Http,
}
