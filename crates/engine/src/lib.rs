//! Runs pipelines: order, retries, progress and dead letters. It knows no vendor and no broker.
//!
//! The bus only hands events over. An event that can run at once is held in memory, run and acked,
//! with no write to the state store. One that must wait (for a retry, for its turn, for a debounce)
//! is *parked*: written to the store, and then acked. So waiting is written once, here, and behaves
//! alike on every bus.
//!
//! - `engine` starts one `supervisor` for each pipeline, which takes the pipeline's lease.
//! - A `session` lasts while the lease and the subscription do. It sorts events into `lanes`, one
//!   for each order key, and decides what runs, what waits at `gates` and what is parked.
//! - An `attempt` runs the steps for one event, and notes its `progress`.
//! - Anything else that has an event for a pipeline (a replay, a move, another replica) puts it in
//!   the pipeline's inbox and rings its bell. `records` lists every key.

mod attempt;
mod backlog;
mod dead;
mod engine;
mod evacuate;
mod gates;
mod intake;
mod lanes;
mod meters;
mod parked;
mod pipeline;
mod progress;
mod records;
mod rehearse;
mod removed;
mod session;
mod steps;
mod supervisor;

pub use backlog::{Backlog, WaitingEvent};
pub use dead::{DeadLetter, Selection};
pub use engine::{Engine, Error, Parts};
pub use evacuate::{Moved, unload};
pub use pipeline::{Gather, Order, Pipeline, PipelineStep, Retry, matches};
pub use rehearse::{Rehearsal, rehearse};
