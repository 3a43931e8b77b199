//! Reaching a broker or a database: what the buses and the state stores have in common on the way there.

pub mod address;
pub mod nats;
pub mod tls;
