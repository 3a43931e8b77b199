//! What operators do to events: list, retry, replay, move and drop them. Any replica can be asked.
//!
//! None of this touches a schedule. It leaves records and a signal in the store, for the pipeline's owner.

mod backlog;
mod dead;
mod drain;
pub mod dropped;
pub mod registry;
pub mod removed;
mod rescue;
mod selection;
pub mod transfer;

pub use self::backlog::{Backlog, WaitingEvent};
pub use self::dead::DeadLetter;
pub use self::drain::unload;
pub use self::selection::Selection;
