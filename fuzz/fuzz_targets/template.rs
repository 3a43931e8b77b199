//! Templates and their helpers: none panics, and text that is put in as a literal renders as itself.

#![no_main]

use hookspan_core::Scope;
use hookspan_template::{Escape, Template, literal};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (source, value) = text.split_once('\0').unwrap_or((text, "<b>é &amp; \"x\"</b>"));
    let data = serde_json::json!({"text": value, "list": [value, 1.5, null], "time": "2024-02-29T12:00:00Z"});
    let data = hookspan_core::Document::parse(&data.to_string()).unwrap();
    let scope = Scope { data: Some(data.root()), ..Scope::default() };
    if let Ok(template) = Template::parse(source) {
        for escape in [Escape::None, Escape::Slack, Escape::Url, Escape::Header, Escape::Log] {
            let _ = template.render(&scope, escape);
        }
    }
    let rendered = Template::parse(&literal(text)).ok().and_then(|quoted| quoted.render(&scope, Escape::None).ok());
    assert_eq!(rendered.as_deref(), Some(text));
});
