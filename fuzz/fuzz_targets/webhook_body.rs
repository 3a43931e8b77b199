//! Forms, multipart, NDJSON, text and queries: none panics, and each event that they make survives the bus.
#![no_main]

use std::sync::{Arc, LazyLock};

use hookspan_config::Diagnostics;
use hookspan_core::{Event, Uid};
use hookspan_sources::{Context, KINDS, Source};
use http::HeaderMap;
use http::header::CONTENT_TYPE;

const TYPES: [&str; 4] =
    ["application/x-www-form-urlencoded", "multipart/form-data; boundary=b", "application/x-ndjson", "text/plain"];

static SOURCES: LazyLock<[Arc<Source>; 2]> = LazyLock::new(|| {
    ["{verify: none, text: true, event: {subject: '{{query.s}}'}}", "{verify: none, split: data.a, keep_payload: true}"].map(|yaml| {
        let d = &mut Diagnostics::new();
        let context = Context { name: "in".into(), connections: Default::default(), fingerprint: Uid(0) };
        (KINDS[0].build)(&hookspan_config::parse(yaml, d).unwrap(), &context, d).unwrap()
    })
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, body)) = bytes.split_first() else { return };
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, TYPES[usize::from(choice & 3)].parse().unwrap())]);
    let query = if choice & 8 == 0 { "".into() } else { String::from_utf8_lossy(body) };
    for event in SOURCES[usize::from(choice >> 2 & 1)].events_of_request(body, &headers, &query).unwrap_or_default() {
        let read = Event::decode(event.envelope().clone()).unwrap();
        assert_eq!((read.attributes(), read.raw_data()), (event.attributes(), event.raw_data()));
        assert_eq!(read.payload().map(|json| json.to_value()), event.payload().map(|json| json.to_value()));
    }
});
