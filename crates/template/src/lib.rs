//! Handlebars templates and CEL conditions, compiled at load and run against a borrowed
//! [`Scope`](hookspan_core::Scope).
//!
//! The `handlebars` and `cel` crates would each want their own copy of the payload. So both are
//! given less to do: `handlebars` parses and this crate renders, and `cel` is handed only the
//! values that an expression reads, as it reads them.

mod codecs;
mod definitions;
mod error;
mod escape;
mod expression;
mod literal;
mod marked;
mod stack;
mod text;
mod tree;
mod view;

pub use definitions::Definitions;
pub use error::{EvalError, SyntaxError};
pub use escape::{Escape, escape_markdown};
pub use expression::Expression;
pub use literal::literal;
pub use text::Template;
pub use tree::Tree;
