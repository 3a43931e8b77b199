//! The bus on NATS JetStream.

mod connect;

pub use connect::connect;
