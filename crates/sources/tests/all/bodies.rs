use serde_json::{Value, json};

use crate::{OPEN, events};

const JSON: &str = r#"{"a":"café ☕"}"#;
const FORM: &str = "application/x-www-form-urlencoded";

fn read(body: impl AsRef<[u8]>, content_type: &str) -> Result<Value, String> {
    let headers = [("content-type", content_type)];
    Ok(events(OPEN, body, if content_type.is_empty() { &[] } else { &headers })?[0].data().to_value())
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn json_is_read_under_any_content_type() {
    for content_type in
        ["", "application/json; charset=UTF-8", "text/plain", FORM, "a/b; charset=\"utf8\"", "a/b;charset=us-ascii"]
    {
        assert_eq!(read(JSON, content_type), Ok(json!({"a": "café ☕"})), "{content_type}");
    }
    assert_eq!(read(r#" {"a":"b=c&d"}"#, FORM), Ok(json!({"a": "b=c&d"})));
}

#[test]
fn marked_and_wide_encodings_give_the_same_event() {
    let marked = format!("\u{feff}{JSON}\r\n");
    let utf32: Vec<u8> = marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    let wide = [JSON, &marked].map(|text| [utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]).concat();
    for body in wide.into_iter().chain([marked.into_bytes(), utf32]) {
        assert_eq!(events(OPEN, &body, &[]).unwrap()[0].raw_data(), JSON.as_bytes(), "{body:?}");
    }
}

#[test]
fn a_code_page_is_used_only_when_it_is_declared_and_beyond_doubt() {
    let latin = b"{\"a\":\"caf\xe9\"}";
    assert_eq!(read(latin, "application/json; charset=ISO-8859-1"), Ok(json!({"a": "café"})));
    assert_eq!(read("a=caf%E9", &format!("{FORM}; charset=windows-1252")), Ok(json!({"a": "café"})));
    assert!(read(latin, "application/json").unwrap_err().contains("not UTF-8 (at byte 9)"));
    assert!(read(latin, "application/json; charset=utf-8").unwrap_err().contains("not valid in that charset"));
    assert!(read(latin, "application/json; charset=klingon").unwrap_err().contains("\"klingon\" is not known"));
    assert!(read(JSON, "application/json; charset=latin1").unwrap_err().contains("also valid UTF-8"));
    assert!(read("a=caf%E9", FORM).unwrap_err().contains("not UTF-8"));
}

#[test]
fn a_form_loses_no_field() {
    for content_type in [FORM, ""] {
        assert_eq!(read("payload=%7B%22a%22%3A%22x+y%22%7D", content_type), Ok(json!({"a": "x y"})));
    }
    assert_eq!(read("n=007&t=a%2Bb&t=c&t=d&flag\n", FORM), Ok(json!({"n": "007", "t": ["a+b", "c", "d"], "flag": ""})));
    assert_eq!(read("payload=%7B%7D&more=1", FORM), Ok(json!({"payload": "{}", "more": "1"})));
}

#[test]
fn an_unreadable_body_is_refused_with_its_cause() {
    for (body, content_type, cause) in [
        ("", "application/json", "is empty"),
        (" \r\n", "", "is empty"),
        ("hello", FORM, "not valid JSON"),
        (r#"'{"a":"b=c"}'"#, FORM, "not valid JSON"),
        ("'{a:b=c}'", FORM, "not valid JSON"),
        ("// note\n{\"a\":\"b=c\"}", FORM, "not valid JSON"),
        (r#"{"a":"b=c"#, FORM, "not valid JSON: EOF"),
        ("{}\n{}", "", "trailing characters at line 2"),
        ("payload=%7B", FORM, "form field `payload`"),
        ("--x", "multipart/form-data; boundary=x", "multipart"),
    ] {
        let error = read(body, content_type).unwrap_err();
        assert!(error.contains(cause), "{body:?}: {error}");
    }
}

#[test]
fn nesting_stops_at_the_limit() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    assert!(read(nested(128), "").is_ok());
    for depth in [129, 100_000] {
        assert!(read(nested(depth), "").unwrap_err().contains("depth is 128"));
    }
}
