use hookspan_core::Scope;
use hookspan_template::{Definitions, Escape, Expression, SyntaxError, Template};
use serde_json::{Value, json};

use crate::{assert_refused, event};

fn definitions(constants: Value, partials: &[(&str, &str)]) -> Definitions {
    let partials = partials.iter().map(|(name, source)| (name.to_string(), source.to_string()));
    Definitions::new(serde_json::from_value(constants).unwrap(), partials.collect())
}

fn parse(source: &str, partials: &[(&str, &str)]) -> Result<Template, SyntaxError> {
    definitions(json!({"team": "R&D"}), partials).within(|| Template::parse(source))
}

#[test]
fn a_partial_sees_and_is_escaped_for_the_place_where_it_stands() {
    let partials = [
        ("card", "<{{data.title}}>"),
        ("row", "{{@index}}={{.}} {{@root.constants.team}};"),
        ("tags", "{{data.tags}}"),
    ];
    let event = event(r#"{"title":"a&b","tags":["x","y"]}"#);
    let render = |source, escape| parse(source, &partials).unwrap().render(&Scope::of(&event), escape).unwrap();
    assert_eq!([Escape::Slack, Escape::Url].map(|escape| render("{{> card}}", escape)), ["<a&amp;b>", "<a%26b>"]);
    assert_eq!(render("{{#each data.tags}}{{> row}}{{/each}}", Escape::None), "0=x R&D;1=y R&D;");
    assert_eq!(render("one\n  {{> card}}\ntwo", Escape::None), "one\n  <a&b>\ntwo");
    assert_eq!(parse("{{> tags}}", &partials).unwrap().value(&Scope::of(&event)), Ok(json!(["x", "y"])));
}

#[test]
fn what_is_undefined_or_endless_is_refused_at_load() {
    let doubling: Vec<_> = (0..40).map(|n| (format!("p{n}"), format!("{{{{> p{0}}}}}{{{{> p{0}}}}}", n + 1))).collect();
    let mut partials = vec![("a", "{{#if data}}{{> b}}{{/if}}"), ("b", "{{> a}}"), ("p40", "x")];
    partials.extend(doubling.iter().map(|(name, source)| (name.as_str(), source.as_str())));
    assert_refused(
        |source| parse(source, &partials).err(),
        &[
            ("{{> a}}", "includes itself: a > b > a"),
            ("{{> p0}}", "more than 1000 times"),
            ("{{> c}}", "no template is named"),
            ("{{> p40 data}}", "by its name alone"),
            ("{{constants.taem}}", "did you mean \"team\""),
        ],
    );
}

#[test]
fn a_fingerprint_follows_just_the_definitions_that_are_used() {
    let prints = |constants, partial| {
        definitions(constants, &[("outer", "{{> inner}}"), ("inner", partial)]).within(|| {
            let template = Template::parse("{{> outer}}").unwrap().definitions_fingerprint();
            (template, Expression::parse("constants.a > 0").unwrap().definitions_fingerprint())
        })
    };
    let before = prints(json!({"a": 1, "b": 1}), "{{constants.a}}");
    assert_eq!(prints(json!({"a": 1, "b": 2}), "{{constants.a}}"), before);
    let (template, expression) = prints(json!({"a": 2, "b": 1}), "{{constants.a}}");
    assert!(template != before.0 && expression != before.1);
    assert_ne!(prints(json!({"a": 1}), "{{constants.a}}!").0, before.0);
    assert_eq!(parse("{{data}}", &[]).unwrap().definitions_fingerprint(), None);
}
