//! Reaching a server: what the buses, the state stores and the connections have in common on the way there.

pub mod address;
pub mod amqp;
pub mod nats;
mod proof;
pub mod tls;

pub use proof::Proof;
