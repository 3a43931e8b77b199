//! Seeded properties: whatever a value holds, it does not change the structure around it.

use hookspan_core::Scope;
use hookspan_template::{Escape, Expression, Template, Tree, literal};
use serde_json::{Value, json};

use crate::event;

#[rustfmt::skip]
const AWKWARD: &[&str] = &[
    "\"", "'", "\\", "\n", "\r", "\t", "\0", "\u{1b}", "\u{85}", "\u{2028}", " ", "&", "&amp;", "<", ">", "<!channel>", "|",
    "/", "?", "#", "%", "%2F", "=", "+", "..", "{{", "}}", "{{data.v}}", "{", "}", "${X}", "é", "😀", "a", "1", "null",
    "\u{fdd0}", "\u{fdd1}", "\u{fdd0}41\u{fdd1}",
];

/// Ways to write `data.v`, all of which must give the same text.
const ROUTES: [&str; 6] = [
    "{{data.v}}",
    "{{default data.absent data.v}}",
    "{{truncate (replace (join data.list) \"zzz\" \"\") 999}}",
    "{{#each data.list}}{{this}}{{/each}}",
    "{{#each data.keyed}}{{@key}}{{/each}}",
    "{{#with data as |d|}}{{#if true}}{{lookup d \"v\"}}{{/if}}{{/with}}",
];

fn soup(seed: u64, pieces: &'static [&str], count: usize) -> impl Iterator<Item = String> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(move |_| (0..random.usize(..10)).map(|_| pieces[random.usize(..pieces.len())]).collect())
}

/// Calls `check` with each value and what it rendered as.
fn for_each_value(escape: Escape, check: impl Fn(&str, &str)) {
    let templates = ROUTES.map(|route| Template::parse(&format!("<a&/{route}/&z>")).unwrap());
    for value in soup(1, AWKWARD, 500) {
        let event = event(&json!({"v": value, "list": [value], "keyed": {&value: 1}}).to_string());
        for template in &templates {
            let text = template.render(&Scope::of(&event), escape).unwrap();
            check(&value, text.strip_prefix("<a&/").and_then(|text| text.strip_suffix("/&z>")).unwrap());
        }
    }
}

#[test]
fn slack_text_is_escaped_exactly_once() {
    for_each_value(Escape::Slack, |value, text| {
        assert!(!text.contains(['<', '>']), "{text:?}");
        assert_eq!(text.replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&"), value);
    });
}

#[test]
fn a_url_part_is_escaped_exactly_once() {
    for_each_value(Escape::Url, |value, text| {
        assert!(text.chars().all(|c| c.is_ascii_alphanumeric() || "%-._~".contains(c)), "{text:?}");
        assert_eq!(percent_encoding::percent_decode_str(text).decode_utf8().unwrap(), value);
    });
}

#[test]
fn a_header_and_a_log_line_stay_one_line() {
    for escape in [Escape::Header, Escape::Log] {
        for_each_value(escape, |value, text| {
            assert!(!text.contains(|c: char| c.is_control() && c != '\t'), "{text:?}");
            assert!(text == value || value.contains(|c: char| c.is_control() || c == '\u{2028}'), "{value:?}");
        });
    }
}

#[test]
fn json_holds_any_value_unchanged() {
    let tree: Tree = serde_json::from_value(json!({"t": "{{data}}", "in": ["<{{data}}>"]})).unwrap();
    for value in soup(2, AWKWARD, 1000) {
        let text = tree.to_json(&Scope::of(&event(&json!(value).to_string()))).unwrap();
        assert_eq!(serde_json::from_slice::<Value>(&text).unwrap(), json!({"t": value, "in": [format!("<{value}>")]}));
    }
}

#[test]
fn a_literal_is_never_read_as_syntax() {
    for value in soup(3, AWKWARD, 200) {
        let (event, text) = (event(&json!(value).to_string()), literal(&value));
        let source = format!("{text}{{{{default null \"{text}\"}}}}{text}{{{{~default null '{text}'~}}}}{text}");
        let rendered = Template::parse(&source).unwrap().render(&Scope::of(&event), Escape::None);
        assert_eq!(rendered.unwrap(), value.repeat(5));
        assert_eq!(Template::parse(&text).unwrap().constant(), Some(&*value));
        let condition = Expression::parse(&format!("data == '{text}' && {} > 1", literal("2"))).unwrap();
        assert_eq!(condition.test(&Scope::of(&event)), Ok(true), "{value:?}");
    }
}

/// The messages that stand for a panic inside a parser or the interpreter.
fn is_crash(message: &str) -> bool {
    message == "this cannot be parsed" || message.ends_with("cannot be evaluated")
}

#[test]
fn no_template_panics() {
    #[rustfmt::skip]
    const PIECES: &[&str] = &[
        "{{", "{{", "}}", "}}", "{{{", "{{#each data}}", "{{/each}}", "{{#if data}}", "{{else}}", "{{/if}}", "data", ".", "../",
        "@", "@root", "this", "[", "]", "(", ")", " ", "\"", "é", "\\", "~", "!", "date ", "truncate ", "1", "\n", "\u{fdd0}",
    ];
    let event = event(r#"[{"data":"é"},1.5]"#);
    let rendered = soup(4, PIECES, 3000).flat_map(|source| [format!("{{{{{source}}}}}"), source]).filter(|source| {
        match Template::parse(source) {
            Ok(template) => template.render(&Scope::of(&event), Escape::Slack).is_ok(),
            Err(error) => {
                assert!(!is_crash(&error.message) && source.is_char_boundary(error.offset.unwrap_or(0)), "{source:?}");
                false
            }
        }
    });
    assert!(rendered.count() > 100);
}

#[test]
fn no_expression_panics() {
    #[rustfmt::skip]
    const PIECES: &[&str] = &[
        "data", "data", ".a", "[0]", "[", "]", "(", ")", "has(", "size(", "'é'", "'", "\\", "1", "1.5", "-", "+", "/", " in ",
        "==", "!", "?", ":", "{", "}", ",", ".map(x,", "x", "null", "\n", "\u{fdd0}",
    ];
    let event = event(r#"[{"a":"é"},1.5]"#);
    let evaluated = soup(5, PIECES, 600).filter(|source| {
        let outcome = Expression::parse(source)
            .map_err(|error| error.message)
            .and_then(|expression| expression.value(&Scope::of(&event)).map_err(|error| error.message));
        assert!(!outcome.as_ref().is_err_and(|message| is_crash(message)), "{source:?}");
        outcome.is_ok()
    });
    assert!(evaluated.count() > 5);
}
