use std::time::Duration;

use hookspan_config::{Rate, Size, Span};

#[test]
fn durations_need_a_unit_and_may_combine_several() {
    for (text, millis) in [("500ms", 500), ("1.5s", 1500), (" 5 Min ", 300_000), ("1h 30m", 5_400_000), ("0", 0)] {
        assert_eq!(text.parse(), Ok(Span(Duration::from_millis(millis))), "{text}");
    }
    for text in ["", "5", "s", "-1s", "1,5s", "1.2.3s", ".s", "1h30", "5 months", "3651d", "99999999999999999999d"] {
        assert!(text.parse::<Span>().is_err(), "{text}");
    }
}

#[test]
fn a_rate_is_a_count_over_a_time_and_neither_is_zero() {
    for (text, count, seconds) in [("10/s", 10, 1), ("100 / min", 100, 60), ("1/5s", 1, 5)] {
        assert_eq!(text.parse(), Ok(Rate { count, per: Duration::from_secs(seconds) }), "{text}");
    }
    for text in ["10", "0/s", "1/0s", "1/0", "/s", "1/", "1.5/s", "-1/s"] {
        assert!(text.parse::<Rate>().is_err(), "{text}");
    }
}

#[test]
fn sizes_know_binary_from_decimal_units() {
    for (text, bytes) in [("512", 512), ("5MiB", 5 << 20), ("5 mb", 5_000_000), ("1.5Gi", 3 << 29)] {
        assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
    }
    for text in ["", "MiB", "5M", "5MiB 1", "-1", "99999999TiB"] {
        assert!(text.parse::<Size>().is_err(), "{text}");
    }
}

#[test]
fn what_is_displayed_parses_back() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let amount = random.u64(1..2000) * [1, 1000, 1024, 60_000, 86_400_000][random.usize(..5)];
        let per = Duration::from_millis(amount);
        let rate = Rate { count: random.u32(1..), per };
        assert_eq!(Span(per).to_string().parse(), Ok(Span(per)));
        assert_eq!(rate.to_string().parse(), Ok(rate));
        assert_eq!(Size(amount).to_string().parse(), Ok(Size(amount)));
    }
}
