//! Running a recursive parser on any input.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::SyntaxError;

/// How deep a compiled template or expression may be. Running one recurses that far.
pub(crate) const DEEPEST: usize = 48;

/// So few fit on any thread's stack.
const FEW: usize = 12;
const MOST: usize = 4000;

/// Generous even for the CEL parser in a debug build. Only the pages in use are backed by memory.
const STACK_FOR_EACH: usize = 64 * 1024;

pub(crate) fn too_deep() -> SyntaxError {
    SyntaxError::new(format_args!("this is nested more than {DEEPEST} levels deep"))
}

/// Runs `parse` on a stack that is deep enough. `openers` counts the places in the source where a
/// level of nesting could begin, which bounds the depth without a second parser to get it wrong.
pub(crate) fn with_room<T: Send>(
    openers: usize,
    parse: impl FnOnce() -> Result<T, SyntaxError> + Send,
) -> Result<T, SyntaxError> {
    let parsed = if openers <= FEW {
        catch_unwind(AssertUnwindSafe(parse))
    } else if openers <= MOST {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size((openers + 64) * STACK_FOR_EACH);
            Ok(thread.spawn_scoped(scope, parse).map_err(SyntaxError::new)?.join())
        })?
    } else {
        return Err(SyntaxError::new(format_args!("this has more than {MOST} brackets, blocks and operators")));
    };
    parsed.unwrap_or_else(|_| Err(SyntaxError::new("this cannot be parsed")))
}
