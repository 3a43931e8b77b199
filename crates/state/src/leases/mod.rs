//! Leases: within one process, and among replicas.

mod local;

pub use local::LocalLeases;
