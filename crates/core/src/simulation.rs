//! Lets a test decide the time of day and all that is random, on its own thread. It is no part of the API.

use std::cell::RefCell;
use std::time::Duration;

type Clock = Box<dyn Fn() -> Duration>;

thread_local! {
    static CLOCK: RefCell<Option<Clock>> = const { RefCell::new(None) };
}

/// From now on this thread's time of day is `clock`'s, and its ids and jitter follow from `seed`.
pub fn begin(seed: u64, clock: impl Fn() -> Duration + 'static) {
    fastrand::seed(seed);
    CLOCK.set(Some(Box::new(clock)));
}

pub(crate) fn is_on() -> bool {
    CLOCK.with_borrow(Option::is_some)
}

pub(crate) fn time_of_day() -> Option<Duration> {
    CLOCK.with_borrow(|clock| clock.as_ref().map(|clock| clock()))
}
