use hookspan_sources::{Resume, rewrite_subscription};
use serde_json::{Value, json};

fn rewrite(query: &str, cursor: Option<Value>) -> Result<String, String> {
    let resume = Resume { field: "cursor".into(), argument: "after".into() };
    let text = rewrite_subscription(query, &resume, cursor.as_ref()).map_err(|error| error.message)?;
    Ok(text.split_whitespace().collect::<Vec<_>>().join(" "))
}

#[test]
fn the_field_is_added_at_once_and_the_argument_with_the_first_cursor() {
    let query = "subscription($w: ID!, $n: Int = 1) { item: commands(w: $w, n: $n) { ... on A { id } } }";
    let sent = |after| {
        format!(
            "subscription($w: ID!, $n: Int = 1) {{ item: commands(w: $w, n: $n{after}) {{ cursor ... on A {{ id }} }} }}"
        )
    };
    assert_eq!(rewrite(query, None), Ok(sent("")));
    assert_eq!(rewrite(query, Some(json!("c1"))), Ok(sent(r#", after: "c1""#)));
    assert_eq!(rewrite(query, Some(json!(7))), Ok(sent(", after: 7")));
}

#[test]
fn an_argument_that_is_there_is_taken_over_with_its_variable_unless_that_has_another_use() {
    assert_eq!(
        rewrite("subscription S($last: ID!) { commands(after: $last) { cursor } }", None).unwrap(),
        "subscription S { commands { cursor } }"
    );
    assert_eq!(
        rewrite("fragment F on A { x(y: [$last]) } subscription($last: ID) { c(after: $last) { ...F } }", None)
            .unwrap(),
        "subscription($last: ID) { c { cursor ...F } } fragment F on A { x(y: [$last]) }"
    );
}

#[test]
fn literals_keep_their_meaning() {
    let query = r#"subscription { c(a: "x\n\u001f😀\"", b: {c: 2.0}) { cursor } }"#;
    assert_eq!(rewrite(query, None).unwrap(), query);
}

#[test]
fn no_cursor_can_alter_the_document() {
    use graphql_parser::query::{Definition, OperationDefinition, Selection, Value as Literal};
    let pieces = ["\"", "\\", "\"\"\"", ")", "{ x }", "#", "\n", "$a", "é", "😀", "\\u0022", " "];
    let resume = Resume { field: "cursor".into(), argument: "cursor".into() };
    for seed in 0..500 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let cursor: String = (0..rng.usize(1..6)).map(|_| rng.choice(pieces).unwrap()).collect();
        let text = rewrite_subscription("subscription { c { id } }", &resume, Some(&json!(cursor))).unwrap();
        let parsed = graphql_parser::parse_query::<String>(&text).unwrap_or_else(|error| panic!("{text}: {error}"));
        let [Definition::Operation(OperationDefinition::Subscription(sent))] = &parsed.definitions[..] else {
            panic!("{text}")
        };
        let [Selection::Field(root)] = &sent.selection_set.items[..] else { panic!("{text}") };
        assert_eq!(root.arguments, [("cursor".into(), Literal::String(cursor))], "{text}");
    }
}

#[test]
fn what_cannot_be_run_or_resumed_is_refused() {
    for (query, expected) in [
        ("{ a { b } }", "not a query"),
        ("subscription { a { b } c { d } }", "exactly one field"),
        ("subscription { a { b } } subscription { c { d } }", "a second"),
        ("subscription { tick }", "resume: none"),
        ("subscription { a { cursor: id } }", "hides the cursor"),
        ("subscription { a { b }", "not valid GraphQL"),
        (&format!("subscription {}", "{a".repeat(10_000)), "not valid GraphQL"),
    ] {
        let error = rewrite(query, None).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
