use std::collections::BTreeMap;

use hookspan_config::{At, Diagnostics, OneOrMany, Span, parse};
use hookspan_core::{Scope, Secret};
use hookspan_template::{Template, Tree};
use serde::Deserialize;

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Api {
    V2,
    V3,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    channel: At<String>,
    text: Template,
    api: Option<Api>,
    count: Option<u8>,
    timeout: Option<Span>,
    #[serde(default)]
    secret: OneOrMany<Secret>,
    #[serde(default)]
    labels: BTreeMap<String, String>,
    json: Option<Tree>,
}

fn read(yaml: &str) -> (Option<Settings>, Diagnostics) {
    let mut d = Diagnostics::new();
    (parse(yaml, &mut d).and_then(|node| node.read(&mut d)), d)
}

fn clean(yaml: &str) -> Settings {
    let (settings, d) = read(yaml);
    assert!(d.is_empty(), "{d}");
    settings.unwrap()
}

fn headlines(d: &Diagnostics) -> Vec<String> {
    d.iter().map(|message| message.to_string().lines().next().unwrap().to_owned()).collect()
}

#[test]
fn a_text_field_keeps_the_text_as_typed() {
    for typed in ["007", "1.50", "no", "True", "1e3", "0x1F", "1_000", "2026-01-02", "12:30", ".inf", "null"] {
        let settings = clean(&format!("channel: {typed}\ntext: {typed}\nlabels: {{{typed}: {typed}}}"));
        assert_eq!(settings.channel.value, typed);
        assert_eq!(settings.text.constant(), Some(typed));
        assert_eq!(settings.labels[typed], typed);
    }
}

#[test]
fn a_tree_keeps_digits_and_types_only_what_json_would() {
    let json = "[1.50, 123456789012345678901234567890, -2, 007, no, true, ~, '1', 0x1F]";
    let tree = clean(&format!("channel: a\ntext: b\njson: {json}")).json.unwrap();
    let rendered = tree.render(&Scope::default()).unwrap().to_string();
    assert_eq!(rendered, r#"[1.50,123456789012345678901234567890,-2,"007","no",true,null,"1","0x1F"]"#);
}

#[test]
fn keys_and_choices_may_have_other_case_and_stray_spaces() {
    let settings = clean("Channel : ' A '\n'TEXT ': b\napi: ' V2 '\ncount: '7 '\ntimeout: 2 Min\nsecret: one");
    assert_eq!((settings.channel.as_str(), settings.api, settings.count), (" A ", Some(Api::V2), Some(7)));
    assert_eq!((settings.timeout.unwrap().0.as_secs(), settings.secret.len()), (120, 1));
    assert_eq!(headlines(&read("channel: a\ntext: b\nText: c").1), ["error: \"text\" is defined twice"]);
}

#[test]
fn every_mistake_is_reported_once_in_file_order() {
    let (_, d) = read("colour: red\napi: v4\ncount: 300\ntimout: 5\nsecret: [a, [b]]\nlabels: [x]");
    assert_eq!(
        headlines(&d),
        [
            "error: the setting \"channel\" is missing",
            "error: the setting \"text\" is missing",
            "error: unknown setting \"colour\"",
            "error: \"api\" cannot be \"v4\"",
            "error: \"count\" must be at most 255",
            "error: unknown setting \"timout\"",
            "error: expected a duration with its unit, such as 500ms, 30s, 5m or 24h",
            "error: \"secret\" must be text, not a list",
            "error: \"labels\" must be a map of `key: value` pairs, not a list",
        ]
    );
}

#[test]
fn a_stand_in_lets_the_caller_go_on_and_draws_no_second_error() {
    let (settings, mut d) = read("channel: [a]\ntxt: b");
    d.error(&settings.unwrap().channel.position, "no channel has that name");
    assert_eq!(headlines(&d), ["error: \"channel\" must be text, not a list", "error: unknown setting \"txt\""]);
}

#[test]
fn an_unset_variable_fits_any_type_when_placeholders_are_allowed() {
    let settings = clean("channel: ${CHANNEL}\ntext: b\napi: ${API}\ncount: ${COUNT}\ntimeout: ${TIMEOUT}");
    assert!(settings.channel.is_placeholder());
    assert_eq!(settings.channel.value, "CHANNEL");
}

#[test]
fn a_message_never_shows_a_secret_typed_in_the_file() {
    for yaml in [
        "tokn: hunter2",
        "client_secrt: 'hunter2'",
        "password hunter2\ntext: b",
        "secret: hunter2: x",
        "secret: \"hunter2",
        "secret: [hunter2, [x]]",
        "secret:\n  - [hunter2]",
        "secret:\n- [hunter2]",
        "secret: {value: hunter2}",
        "secret:\n  value: hunter2",
        "{colour: red, token: hunter2}",
        "{token:hunter2}",
        r#"{token: "${TOKEN}", password: "a\", hunter2"}"#,
        "token: ${TOKEN:-hunter2}",
        "bot: xoxb-hunter2",
        "address: https://me:hunter2@example.com/",
        "hook: https://hooks.slack.com/services/hunter2",
        "header: Bearer hunter2",
        "X-Api-Key: hunter2",
    ] {
        let shown = read(yaml).1.to_string();
        assert!(shown.contains("[redacted]") && !shown.contains("hunter2"), "{yaml}\n{shown}");
    }
    assert!(read("tokn: ${SLACK_TOKEN}").1.to_string().contains("│ tokn: ${SLACK_TOKEN}"));
}

#[test]
fn the_name_of_an_unset_variable_is_no_secret() {
    clean("channel: a\ntext: b\nsecret: ${UNSET_SIGNING_SECRET}");
    assert_eq!(hookspan_core::redact("UNSET_SIGNING_SECRET"), "UNSET_SIGNING_SECRET");
}

#[test]
fn the_fingerprint_follows_content_and_not_layout() {
    let print = |yaml| parse(yaml, &mut Diagnostics::new()).unwrap().fingerprint();
    assert_eq!(print("a: [x, 1]"), print("# note\na:\n  - 'x'\n  - 1\n"));
    assert_ne!(print("a: [x, 1]"), print("a: [x, '1']"));
}
