//! The Bluescape steps. Each speaks v2 REST or v3 GraphQL, by the connection's `api`.

mod element;
mod json_ld;
mod loop_guard;
pub mod members;
pub mod read_traits;
pub mod write_traits;
