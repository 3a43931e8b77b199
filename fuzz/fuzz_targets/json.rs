//! A payload reads as serde_json's own value does.
#![no_main]

use hookspan_core::Document;
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // serde_json misreads its own private names, and stops one level sooner.
    if text.contains("private::") || text.matches(['[', '{']).count() > 127 {
        return;
    }
    let ours = Document::parse(text).ok().map(|document| serde_json::to_string(&document.root()).unwrap());
    assert_eq!(ours, serde_json::from_str::<Value>(text).ok().map(|value| value.to_string()));
});
