//! The body decoder: no bytes panic it or pass its limit, and mending JSON changes none that was whole.
#![no_main]

use hookspan_body::{MediaType, decompress, to_text, whole_characters};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use serde_json::Value;

const LIMIT: usize = 4096;
const CODINGS: [&str; 4] = ["identity", "gzip", "deflate", "deflate, gzip"];
const TYPES: [&str; 4] = ["", "text/plain; charset=utf-16", "a/b; charset=\"shift_jis\"", "a/b; charset=latin1"];

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, body)) = bytes.split_first() else { return };
    let (coding, kind) = (CODINGS[usize::from(choice & 3)], TYPES[usize::from(choice >> 2 & 3)]);
    let headers = HeaderMap::from_iter([(CONTENT_ENCODING, coding.parse().unwrap())]);
    let Ok(plain) = decompress(body, &headers, LIMIT) else { return };
    assert!(plain.len() <= LIMIT.max(body.len()));
    let Ok(text) = to_text(&plain, &MediaType::new(kind)) else { return };
    let mended = whole_characters(&text);
    assert_eq!(whole_characters(&mended), mended);
    assert!(mended == text || serde_json::from_str::<Value>(&text).is_err());
});
