//! How the storage of hookspan gets through damage, a full disk and a clock that is set.
//!
//! The buses, the stores, and whatever keeps a record in a store share these, so that each fault
//! is met and reported in one way.

mod clock;
pub mod damage;
#[cfg(feature = "sqlite")]
pub mod disk;
#[cfg(feature = "sqlite")]
pub mod sqlite;

pub use clock::SteadyClock;
