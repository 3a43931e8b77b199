//! The Slack steps.
//!
//! A message is made in two passes. [`blocks`] and [`attachments`] render it, while it is still known which
//! text is the author's and which the event's, so that only the author can mention anyone. [`fit`] then
//! holds it to the table in [`limits`], whoever wrote it. [`check`] does the same at load, to what is constant.

mod api;
mod arguments;
mod attachments;
mod blocks;
mod call;
mod check;
mod cut;
mod fit;
mod limits;
mod message;
pub mod method;
mod people;
pub mod post;
pub mod respond;
mod scalars;
mod sender;
mod threads;
mod together;
pub mod update;
