//! Reads pipeline files into a tree with positions, and reports their mistakes.
//!
//! [`Loader`] finds the files, decodes them however they were saved, parses them into [`Node`]s and
//! expands `${...}`. The other crates then [`Node::read`] their own part into their own structs.
//! Nothing stops at a mistake: it goes into [`Diagnostics`], and reading goes on with a stand-in, so
//! that one run shows them all. A value that was read is therefore fit for use only if the
//! diagnostics hold no error.

mod cron;
mod decode;
mod diagnostics;
mod expand;
mod fields;
mod files;
mod kind;
mod loader;
mod mask;
mod node;
mod position;
mod read;
mod units;
mod yaml;

pub use cron::read_cron;
pub use decode::decode_text;
pub use diagnostics::{Diagnostic, Diagnostics, Reference, closest};
pub use expand::Unset;
pub use fields::{At, OneOrMany};
pub use files::Inputs;
pub use kind::Kind;
pub use loader::{Documents, Loader, parse};
pub use node::Node;
pub use position::Position;
pub use units::{Rate, Size, Span};
