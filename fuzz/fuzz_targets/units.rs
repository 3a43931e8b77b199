//! Durations, rates and sizes: what is read is written in a form that reads back the same.

#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use hookspan_config::{Rate, Size, Span};

fn round_trips<T: FromStr<Err = String> + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse(), Ok(value));
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    round_trips::<Span>(text);
    round_trips::<Size>(text);
    round_trips::<Rate>(text);
    assert!(!text.parse::<Rate>().is_ok_and(|rate| rate.count == 0 || rate.per.is_zero()));
});
