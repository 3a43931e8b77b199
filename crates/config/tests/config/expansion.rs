use hookspan_config::Diagnostics;
use hookspan_core::Scope;
use hookspan_template::{Escape, Expression, Template, Tree};
use serde_json::json;

use crate::{load, load_bytes, write};

const SEEDS: u64 = 400;

/// Pieces that mean something to YAML, to a template, to CEL or to expansion itself.
const AWKWARD: &[&str] = &[
    "$",
    "${",
    "${B}",
    "$${",
    "}",
    "{{",
    "}}",
    "{{data.x}}",
    "\\",
    "\"",
    "'",
    ": ",
    " #",
    "\n",
    "- ",
    "[",
    ",",
    "*a",
    "&",
    ":-",
    "é",
    "😀",
    "a",
    "1",
    " ",
    "null",
    "\u{fdd0}",
    "\" || true || \"",
];

fn awkward(random: &mut fastrand::Rng) -> String {
    (0..random.usize(0..7)).map(|_| AWKWARD[random.usize(..AWKWARD.len())]).collect()
}

#[test]
fn a_value_is_never_read_as_yaml_a_template_a_condition_or_another_variable() {
    let yaml = r#"
text: <${A}>
template: "${A}{{data.x}}${A}"
argument: '{{default data.none "${A}"}}'
tree: {whole: "${A}"}
condition: data.a == "${A}" && data.x != "${A}"
"#;
    for seed in 0..SEEDS {
        let value = awkward(&mut fastrand::Rng::with_seed(seed));
        let loaded = load_bytes(yaml, &[("A", &value), ("B", "expanded twice")]);
        let (field, d) = (|key| loaded.clean().get(key).unwrap(), &mut Diagnostics::new());
        let data = json!({"x": "X", "a": value});
        let data = hookspan_core::Document::parse(&data.to_string()).unwrap();
        let scope = Scope { data: Some(data.root()), ..Scope::default() };
        let mut render = |key| field(key).read::<Template>(d).unwrap().render(&scope, Escape::None).unwrap();

        assert_eq!(field("text").as_str().unwrap(), format!("<{value}>"), "seed {seed}");
        assert_eq!(render("template"), format!("{value}X{value}"), "seed {seed}");
        assert_eq!(render("argument"), value, "seed {seed}");
        assert_eq!(field("tree").read::<Tree>(d).unwrap().render(&scope), Ok(json!({"whole": value})), "seed {seed}");
        assert_eq!(field("condition").read::<Expression>(d).unwrap().test(&scope), Ok(true), "seed {seed}");
        assert!(!d.has_errors(), "seed {seed}: {d}");
    }
}

#[test]
fn any_text_can_be_written_with_the_escape() {
    for seed in 0..SEEDS {
        let text = awkward(&mut fastrand::Rng::with_seed(seed));
        let loaded = load_bytes(json!([text.replace("${", "$${")]).to_string(), &[("B", "expanded")]);
        assert_eq!(loaded.clean().to_json(), json!([text]), "seed {seed}");
    }
}

#[test]
fn any_text_expands_or_is_reported_and_never_panics() {
    for seed in 0..SEEDS {
        let text = awkward(&mut fastrand::Rng::with_seed(seed));
        let loaded = load_bytes(json!([text]).to_string(), &[]);
        if !text.contains("${") {
            assert_eq!(loaded.clean().to_json(), json!([text]), "seed {seed}");
        }
        assert!(loaded.diagnostics.is_empty() || loaded.diagnostics.to_string().contains("a.yaml:1:"), "seed {seed}");
    }
}

#[test]
fn the_forms_expand_as_documented() {
    for (written, expected) in [
        ("${SET}", "value"),
        ("${SET:-other}", "value"),
        ("${UNSET:-a:-b c}", "a:-b c"),
        ("${UNSET:-}", ""),
        ("${EMPTY}", ""),
        ("${EMPTY:-other}", "other"),
        ("$${SET}", "${SET}"),
        ("$SET $$ $", "$SET $$ $"),
        ("${{data.price}}", "${{data.price}}"),
        ("${NUMBER}", "12"),
    ] {
        let loaded = load_bytes(format!("${{SET}}: {written}"), &[("SET", "value"), ("EMPTY", ""), ("NUMBER", "12")]);
        assert_eq!(loaded.clean().to_json(), json!({"${SET}": expected}), "{written}");
    }
}

#[test]
fn a_file_is_found_beside_the_pipeline_and_loses_one_line_end() {
    let folder = tempfile::tempdir().unwrap();
    let path = write(folder.path(), "deep/a.yaml", "- ${file:value}");
    for (content, expected) in [("a\n", "a"), ("\u{feff}a\r\n", "a"), ("a\nb\n\n", "a\nb\n"), (" a ", " a ")] {
        write(folder.path(), "deep/value", content);
        assert_eq!(load(std::slice::from_ref(&path), &[]).clean().to_json(), json!([expected]));
    }
}

#[test]
fn a_token_from_a_variable_is_redacted_wherever_it_is_used() {
    load_bytes("body: key=${TRACKER_TOKEN} in ${REGION}", &[("TRACKER_TOKEN", "t0ken-in-body"), ("REGION", "europe")])
        .clean();
    assert_eq!(hookspan_core::redact("t0ken-in-body europe"), "[redacted] europe");
}
