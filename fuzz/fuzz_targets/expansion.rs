//! `${...}`: any text expands or is reported, and escaped text comes back as it was.

#![no_main]

use hookspan_config::{Diagnostics, parse};

fn expand(text: &str) -> Option<String> {
    let mut diagnostics = Diagnostics::new();
    let node = parse(&format!("value: {}", serde_json::Value::from(text)), &mut diagnostics);
    // Showing a diagnostic slices the line that it points into.
    diagnostics.to_string();
    node.filter(|_| !diagnostics.has_errors())?.get("value")?.as_str().map(String::from)
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    // `${file:...}` would read whatever path the fuzzer makes up.
    if text.contains("file") {
        return;
    }
    expand(text);
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        assert_eq!(expand(&text.replace("${", "$${")).as_deref(), Some(text));
    }
});
