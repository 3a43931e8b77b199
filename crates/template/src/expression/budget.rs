//! A bound on what `map` and `filter` make. A loop in a loop could otherwise take the memory of the whole process.

use std::cell::Cell;

use cel::ExecutionError;
use cel::common::types::{CelString, Kind};
use cel::common::value::CowVal;

/// The function that each item passes on its way into a list.
pub(super) const KEEP: &str = "@keep";

const MOST_BYTES: usize = 256 << 20;

/// About what a value takes besides its text.
const ITEM_BYTES: usize = 32;

thread_local! {
    // The crate's functions are given nothing but their arguments.
    static SPENT: Cell<usize> = const { Cell::new(0) };
}

/// Begins the count for one evaluation.
pub(super) fn renew() {
    SPENT.set(0);
}

pub(super) fn keep<'b, 'v>(mut given: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    let item = given.remove(0);
    let inside = match item.downcast_ref::<CelString>() {
        Some(text) => text.inner().len(),
        // Asking for its size would convert all its fields.
        None if item.get_type().kind() == Kind::Map => 0,
        None => item.as_sizer().map_or(0, |list| *list.size().inner() as usize * ITEM_BYTES),
    };
    SPENT.set(SPENT.get().saturating_add(ITEM_BYTES + inside));
    if SPENT.get() > MOST_BYTES {
        let problem = format!("what they make passes the limit of {} MiB", MOST_BYTES >> 20);
        return Err(ExecutionError::function_error("map and filter", problem));
    }
    Ok(item)
}
