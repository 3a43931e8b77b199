//! The Slack steps.
//!
//! A message is made in two passes. [`blocks`] renders it, while it is still known which text is the
//! author's and which the event's, so that only the author can mention anyone. [`limits`] then makes
//! it acceptable to Slack, whoever wrote it.

mod api;
mod blocks;
mod cut;
mod limits;
mod message;
mod people;
pub mod post;
mod threads;
pub mod update;
