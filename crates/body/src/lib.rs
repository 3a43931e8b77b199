//! The one decoder for what others send: webhook bodies, replies and subscription results.
//!
//! Bytes go through [`decompress`], then [`to_text`], and JSON then through [`whole_characters`]. What a
//! body declares about itself is obeyed. Where it could be read in two ways, that is an error.

mod compression;
mod media;
mod surrogates;
mod text;

pub use compression::{DecompressError, decompress, is_compressed};
pub use media::MediaType;
pub use surrogates::whole_characters;
pub use text::{in_charset, to_text};
