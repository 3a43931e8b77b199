//! Runs pipelines: order, retries, progress and dead letters. It knows no vendor and no broker.
//!
//! The bus only hands events over. An event that can run at once is *held* in memory, run and acked,
//! with no write to the state store. One that must wait (for a retry, for its turn, for a debounce)
//! is *parked*: written to the store, and then acked. So waiting is written once, here, and behaves
//! alike on every bus.
//!
//! - `schedule` decides what runs next. It has no I/O and no clock.
//! - `run` takes one event through its steps, and notes its progress.
//! - `owner` joins those to the bus, the store and the lease. `engine` starts one for each pipeline.
//! - `manage` is what operators do: dead letters, the backlog, moves and removed pipelines.
//! - `records` has every stored key and record, and `storage` reads and writes them.

mod engine;
mod error;
mod intake;
mod manage;
mod owner;
mod pipeline;
mod records;
mod run;
mod schedule;
mod setup;
mod stall;
mod storage;
mod watch;

pub use engine::{Engine, Parts};
pub use error::Error;
pub use hookspan_core::pattern::matches;
pub use manage::{Backlog, DeadLetter, Selection, WaitingEvent, unload};
pub use pipeline::{Gather, Order, Pipeline, PipelineStep, Retry};
pub use records::Moved;
pub use run::{Rehearsal, rehearse};
