use hookspan_core::Scope;
use hookspan_template::{EvalError, Expression};
use serde_json::{Value, json};

use crate::{assert_refused, event};

const DOC: &str = r#"{"title":"Plan","price":1.50,"count":2,"big":18446744073709551615,"none":null,"x-y":"z",
    "tags":["a","b"],"owner":{"name":"Ada","id":7},
    "rows":[{"z":1.50,"id":123456789012345678901234,"a":{"b":1}},{"z":2,"id":123456789012345678901235,"a":null}]}"#;

fn parse(source: &str) -> Expression {
    Expression::parse(source).unwrap_or_else(|error| panic!("{source}: {error}"))
}

fn test(source: &str) -> Result<bool, EvalError> {
    parse(source).test(&Scope::of(&event(DOC)))
}

#[track_caller]
fn assert_hold(sources: &[&str]) {
    for source in sources {
        assert_eq!(test(source), Ok(true), "{source}");
    }
}

#[test]
fn conditions_read_the_event() {
    assert_hold(&[
        "data.title == 'Plan' && event.type.startsWith('note.') && event.subject == ''",
        "data['x-y'] == 'z' && data.tags[1] == 'b' && data.tags[data.count - 2] == 'a' && data.none == null",
        "'a' in data.tags && 'name' in data.owner && !('x' in data) && size(data.owner) == 2",
        "data.rows.exists(data, data.z == 2) && data.tags.all(t, t.size() < data.count)",
        "data.owner == {'id': 7, 'name': 'Ada'} && {'id': 7, 'name': 'Ada'} == data.owner",
        "data.title.lowerAscii().matches('^pl') && !data.title.matches('é') && data.tags.sort().join('') + '!' == 'ab!'",
        "timestamp(event.time) + duration('1h') > timestamp('2026-03-02T00:00:00Z')",
        "type(data.title) == string && type(data.owner) == map && math.abs(-data.price) == 1.5",
        "data.?absent.orValue('x') == 'x' && !has(data.package) && !has(data.namespace)",
    ]);
}

#[test]
fn numbers_compare_and_combine_whatever_their_type() {
    assert_hold(&[
        "data.price > 1 && 1 < data.price && data.price == 1.5 && data.count == 2.0 && data.count >= 1.5",
        "data.price * 2 == 3 && data.count * 0.5 == 1 && data.price + data.count == 3.5 && data.price / 3 == 0.5",
        "data.count in [1.0, 2.0] && data.big > 1 && data.rows[0].id > data.big && int(data.price) == 1",
    ]);
}

#[test]
fn has_is_false_wherever_the_path_ends() {
    assert_hold(&[
        "has(data.owner.name) && has(data.none) && has(event.subject)",
        "!has(data.absent) && !has(data.absent.deeper) && !has(data.none.x) && !has(steps.post)",
        "data.rows.map(r, has(r.a.b)) == [true, false] && data.rows.all(r, !has(r.q.r.s) && !has(r.z.y))",
        "!(has(data.absent) && data.absent == 1)",
    ]);
}

#[test]
fn a_condition_that_cannot_be_evaluated_is_never_false() {
    assert_refused(
        |source| test(source).err(),
        &[
            ("data.titel == 'x'", "the field data.titel is missing: did you mean \"title\"?"),
            ("data.titel.matches('x')", "the field data.titel is missing"),
            ("data.count.matches('x')", "data.count is a number"),
            ("data.none.x == 1", "data.none.x is missing"),
            ("data.rows.all(r, r.y == 1)", "the field y is missing"),
            ("data.title", "`data.title` gives text, not true or false"),
            ("data.none", "gives null"),
            ("type == 'note.create'", "the field type is missing"),
            ("list == []", "the field list is missing"),
            ("data.title > 1", "> does not work on string and int"),
            ("data.title + 1 == 2", "+ does not work on string and int"),
            ("data.count / 0 == 1", "division by zero"),
            ("data.count * 9223372036854775807 > 0", "too large"),
        ],
    );
}

#[test]
fn what_could_never_be_evaluated_is_refused_at_load() {
    assert_refused(
        |source| Expression::parse(source).err(),
        &[
            (" ", "empty"),
            ("data.a ==", "ends too soon"),
            ("data.a = 1", "compare with =="),
            ("data.a and data.b", "write &&"),
            ("not data.a", "write !("),
            ("data.a == 'x", "close the quote"),
            ("{{data.a}} == 1", "not a template"),
            ("data.a.startswith('x')", "did you mean \"startsWith\"?"),
            ("len(data.a) > 1", "did you mean \"size\"?"),
            ("data.a.exists(true)", "exists has the wrong arguments"),
            ("data.a.matches('(')", "not a valid regex"),
            ("duration('soon') > duration('1s')", "duration"),
        ],
    );
    assert_eq!(Expression::parse("'é' == data.a and 1").unwrap_err().offset, Some(15));
}

#[test]
fn lists_keep_the_payloads_digits_and_order() {
    let event = event(DOC);
    let list = |source| parse(source).list(&Scope::of(&event), usize::MAX).map(|items| Value::from(items).to_string());
    assert_eq!(list("data.rows").unwrap(), event.data().to_value()["rows"].to_string());
    assert_eq!(
        list("data.rows.filter(r, r.z < 2)").unwrap(),
        r#"[{"z":1.50,"id":123456789012345678901234,"a":{"b":1}}]"#
    );
    assert_eq!(list("data.rows.map(r, r.id)").unwrap(), "[123456789012345678901234,123456789012345678901235]");
    assert_eq!(list("data.rows[0].map(key, key)").unwrap(), r#"["z","id","a"]"#);
    assert_eq!(list("[{'p': data.price, 'n': 1 + 1}]").unwrap(), r#"[{"n":2,"p":1.50}]"#);
    assert!(list("data.owner").unwrap_err().message.contains("gives an object, not a list"));
    assert!(list("data.row").unwrap_err().message.contains("did you mean \"rows\"?"));
}

#[test]
fn other_names_come_from_the_scope() {
    let (item, steps) = (json!({"n": 1}), json!({"post": {"ts": "1.2"}}));
    let scope = Scope { steps: steps.as_object(), extra: &[("item", &item)], ..Scope::default() };
    let expression = parse("[1].all(x, x == item.n) && steps.post.ts != '' && type(item.n) == int");
    assert_eq!(expression.test(&scope), Ok(true));
    assert_eq!(expression.references(), [vec!["item", "n"], vec!["steps", "post", "ts"]]);
}

#[test]
fn deep_nesting_is_an_error_and_not_a_crash() {
    for depth in [12, 60, 400, 100_000] {
        for source in [
            format!("{}true{}", "(".repeat(depth), ")".repeat(depth)),
            format!("{}{}", "[".repeat(depth), "]".repeat(depth)),
            format!("1{}", "+1".repeat(depth)),
            format!("data{}", ".trim()".repeat(depth)),
            format!("{}1", "true?1:".repeat(depth)),
        ] {
            assert_eq!(Expression::parse(&source).is_ok(), depth == 12, "{source:.40} at {depth}");
        }
    }
    assert_hold(&[&format!("1{} == 48", "+1".repeat(47))]);
    let deepest = event(&format!("{}1{}", "[{\"a\":".repeat(63), "}]".repeat(63)));
    assert_eq!(parse("data == data").test(&Scope::of(&deepest)), Ok(true));
}

#[test]
fn a_macro_at_any_depth_counts_as_a_loop() {
    assert!(!parse("has(data.a) && data.b in [1, 2]").has_loop());
    assert!(parse("data.a || size([data.b.filter(x, x > 1)]) > 0").has_loop());
}

#[test]
fn a_duration_is_read_whole_or_refused() {
    assert_hold(&[
        "duration('1h 30m') == duration('90m') && duration('1h30m') == duration('5400s')",
        "duration('5min') == duration('300s') && duration('1 hour 1 sec') == duration('3601s')",
        "duration('-1.5h') == duration('-90m') && duration('0') == duration(duration('0s'))",
    ]);
    for text in ["1month", "1h30", "1h and 5m", "1d", "1.2.3s", ""] {
        let (fixed, made) = (format!("duration('{text}')"), format!("duration('{text}' + '') > duration('0s')"));
        assert!(Expression::parse(&fixed).unwrap_err().message.contains("is not a duration"), "{text}");
        assert!(test(&made).unwrap_err().message.contains("is not a duration"), "{text}");
    }
}

#[test]
fn values_can_be_named_parsed_and_encoded() {
    assert_hold(&[
        "cel.bind(n, data.count + 1, cel.bind(m, n * n, m == 9 && data.tags.all(t, size(t) < n)))",
        "cel.bind(data, data.owner, data.name == 'Ada')",
        "data.rows.all(r, cel.bind(z, r.z, z > 1))",
        "base64.encode(data.title) == 'UGxhbg==' && string(base64.decode('UGxhbg')) == 'Plan'",
        "parse_json(base64.decode('eyJhIjpbMV19')).a[0] == 1",
    ]);
    let parsed = parse(r#"parse_json('{"z":1.50,"a":[{"b":null}]}')"#).value(&Scope::default()).unwrap();
    assert_eq!(parsed.to_string(), r#"{"z":1.50,"a":[{"b":null}]}"#);
    assert_refused(
        |source| test(source).err(),
        &[
            ("parse_json(data.title)", "not JSON"),
            ("base64.decode('*')", "not base64"),
            ("base64.encode(1)", "needs text"),
        ],
    );
    assert_refused(|source| Expression::parse(source).err(), &[("cel.bind(1, 2, 3)", "takes a name")]);
}

#[test]
fn an_index_finds_what_a_search_would() {
    assert_hold(&[
        "[1, 1.0, 1u, -0.0, 'a', null, true, [1.0], {'id': 7.0, 'name': 'Ada'}].all(x, x in [0, 1, 'a', null, true, [1], data.owner])",
        "![2, '1', false, [2], {'id': 7}].exists(x, x in [0, 1, 'a', null, true, [1], data.owner])",
        "[2, 1, 2.0, 'a', 1u].distinct() == [2, 1, 'a'] && data.tags.reverse().sort() == data.tags",
    ]);
}

#[test]
fn a_part_that_is_taken_out_of_a_loop_fails_only_if_a_turn_reads_it() {
    assert_hold(&[
        "[].all(x, x in data.lost)",
        "data.tags.all(t, t != '' || 1 / 0 > data.lost)",
        "data.tags.map(t, 1) == [1, 1]",
    ]);
    assert_refused(
        |source| test(source).err(),
        &[
            ("data.tags.all(t, t in data.tgas.map(u, u + data.title))", "data.tgas is missing"),
            ("data.tags.all(t, 1 / 0 > 1)", "by zero"),
        ],
    );
}

/// At this size, quadratic time is many minutes in a debug build, and linear time a few seconds.
#[test]
fn a_look_up_in_a_loop_takes_linear_time() {
    let stock: Vec<_> = (0..20_000).map(|n| format!("sku-{n}")).collect();
    let lines: Vec<_> = stock.iter().enumerate().map(|(n, sku)| json!({"sku": sku, "n": n})).collect();
    let prices: Value = stock.iter().map(|sku| (sku, 1)).collect();
    let event = event(&json!({"lines": lines, "stock": stock, "prices": prices, "text": stock.join(" ")}).to_string());
    let (scope, began) = (Scope::of(&event), std::time::Instant::now());
    for source in [
        "data.lines.all(l, l.sku in data.stock && l.sku in data.prices)",
        "data.lines.all(l, data.stock[l.n] == l.sku && data.prices[l.sku] == 1)",
        "data.lines.all(l, l.n < size(data.stock) && l.n < size(data.text.upperAscii()))",
        "data.stock.all(s, s in data.lines.map(l, l.sku))",
        "cel.bind(skus, data.lines.map(l, l.sku), data.stock.all(s, s in skus))",
        "[data].all(d, d.lines.all(l, l.sku in d.?stock.orValue([])))",
        "size(data.stock.distinct()) == size(data.stock.map(s, data.prices))",
    ] {
        assert_eq!(parse(source).test(&scope), Ok(true), "{source}");
    }
    for source in ["item.sku in data.stock", "[item.sku].all(s, s in data.stock)"] {
        assert!(parse(source).test_each(&scope, "item", &lines) == vec![Ok(true); lines.len()], "{source}");
    }
    assert!(began.elapsed().as_secs() < 120);
}

#[test]
fn testing_each_item_at_once_agrees_with_testing_them_one_by_one() {
    let (event, items) = (event(DOC), [json!({"tags": ["a"]}), json!({"tags": ["c", "a"]}), json!({}), json!(1)]);
    for source in
        ["item.tags.all(t, t in data.tags && t in item.tags)", "has(item.tags) || data.lost", "data.count", "true"]
    {
        let (condition, scope) = (parse(source), Scope::of(&event));
        let singly = items.iter().map(|item| condition.test(&Scope { extra: &[("item", item)], ..scope }));
        assert_eq!(condition.test_each(&scope, "item", &items), Vec::from_iter(singly), "{source}");
    }
}

#[test]
fn only_what_can_outgrow_its_input_is_steep() {
    let conditions = [
        "data.a.exists(x, x.b == 'c')",
        "data.a.matches('b')",
        "data.a.all(x, x.b.all(y, y))",
        "data.a.all(x, data.b.contains(x))",
    ];
    assert_eq!(conditions.map(|source| parse(source).is_steep()), [false, false, true, true]);
    let templates = [
        "{{#each data}}{{a}}{{/each}}",
        "{{join data ','}}",
        "{{#each data}}{{len ../data}}{{/each}}",
        "{{join data.a data.b}}",
    ];
    assert_eq!(
        templates.map(|source| hookspan_template::Template::parse(source).unwrap().is_steep()),
        [false, false, true, true]
    );
}

#[test]
fn lists_that_would_fill_the_memory_are_refused_and_the_next_evaluation_starts_afresh() {
    let event = event(&json!({"n": Vec::from_iter(0..4000), "text": "x".repeat(100_000)}).to_string());
    for source in
        ["data.n.map(a, data.n)", "data.n.map(a, data.text)", "data.n.map(a, data.n.map(b, a > b ? '' : data.text))"]
    {
        let error = parse(source).value(&Scope::of(&event)).unwrap_err();
        assert!(error.message.contains("limit of 256 MiB"), "{source}: {error}");
        assert_hold(&["data.tags.map(t, t) == data.tags"]);
    }
}
