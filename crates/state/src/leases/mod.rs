//! Leases: within one process, and among replicas.
//!
//! Each replica keeps one record in the store, `replica/ID`, which lists the names it wants and the
//! names it claims. Only that replica writes it, and it does so every second, so one write renews
//! all its leases.
//!
//! **One owner.** A replica writes its claim and then reads the other records. It holds the name if
//! none of them claims it too. Of two that claim at once, the later writer is sure to see the other.
//! This needs no compare-and-set between rivals, which a NATS 2.9 cluster does not make strict.
//!
//! **No shared clock.** A replica trusts its leases for 6 s from when it *sent* its last confirmed
//! write. The others delete its record when they have *seen* it unchanged for 7 s. Each measures on
//! its own monotonic clock, so the owner has always stopped first.
//!
//! **Who claims what** is the [`plan`], which every replica works out alike from the records.

mod agent;
mod book;
mod local;
mod peers;
mod plan;
mod shared;
mod term;
#[cfg(test)]
mod tests;

pub use local::LocalLeases;
pub use shared::SharedLeases;
