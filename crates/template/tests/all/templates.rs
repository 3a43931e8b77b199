use std::sync::Arc;

use hookspan_core::{Document, Failure, Scope};
use hookspan_template::{Escape, Template, Tree, literal};
use serde_json::json;

use crate::{assert_refused, assert_renders, event, try_render};

const DOC: &str = r#"{"title":"Plan","price":1.50,"id":123456789012345678901234,"none":null,"zero":0,"this":"own",
    "odd.key":"odd","tags":["a","b"],"owner":{"name":"Ada","id":7},"rows":[{"n":1,"date":"d1"},{"n":2,"date":"d2"}]}"#;

#[test]
fn values_render_as_the_sender_wrote_them() {
    assert_renders(
        DOC,
        &[
            ("{{data.price}} {{data.id}}", "1.50 123456789012345678901234"),
            ("{{data.tags}} {{data.owner}}", r#"["a","b"] {"name":"Ada","id":7}"#),
            ("[{{data.none}}][{{event.subject}}]", "[][]"),
            ("{{event.type}} {{data.[odd.key]}} {{data.this}}", "note.create odd own"),
            ("{{data.tags.[1]}} {{data.tags.0}} {{data.tags.length}}", "b a 2"),
            (r"\{{data.title}} {{{{raw}}}}{{x}}{{{{/raw}}}}{{! note }}", "{{data.title}} {{x}}"),
            (r#"{"t":{{json data.title}}}"#, r#"{"t":"Plan"}"#),
            ("a {{~data.title~}} b", "aPlanb"),
        ],
    );
}

#[test]
fn blocks_follow_handlebars() {
    assert_renders(
        DOC,
        &[
            ("{{#each data.tags}}{{@index}}{{this}}{{#unless @last}},{{/unless}}{{/each}}", "0a,1b"),
            ("{{#each data.owner}}{{@key}}={{this}};{{/each}}", "name=Ada;id=7;"),
            (
                "{{#each data.rows}}{{#if n}}{{date}}{{../data.title}}{{/if}}{{@root.event.id}} {{/each}}",
                "d1Plane1 d2Plane1 ",
            ),
            (
                "{{#each data.rows as |row i|}}{{#each ../data.tags}}{{i}}{{row.n}}{{@../index}}{{/each}}{{/each}}",
                "010010121121",
            ),
            ("{{#with data.owner}}{{name}}{{this.id}}{{/with}}", "Ada7"),
            ("{{#if data.zero}}a{{else if data.none}}b{{else if data.title}}c{{else}}d{{/if}}", "c"),
            ("{{#each data.none}}a{{else}}{{data.title}}{{/each}}", "Plan"),
            ("a\n{{#if data.title}}\nb\n{{/if}}\nc", "a\nb\nc"),
        ],
    );
}

#[test]
fn a_digest_reads_its_events() {
    let events = [Arc::new(event(r#"{"n":1}"#)), Arc::new(event(r#"{"n":2}"#))];
    let scope = Scope { events: Some(&events), ..Scope::of(&events[1]) };
    let template = Template::parse("{{len events}}:{{#each events}} {{type}} {{data.n}}{{/each}}").unwrap();
    assert_eq!(template.render(&scope, Escape::None).unwrap(), "2: note.create 1 note.create 2");
    let all = Template::parse("{{events}}").unwrap().value(&scope).unwrap();
    assert_eq!((&all[0]["id"], &all[1]["data"]), (&json!("e1"), &json!({"n": 2})));
}

#[test]
fn a_missing_field_is_named_with_a_suggestion() {
    assert_refused(
        |source| try_render(source, DOC, Escape::None).err(),
        &[
            ("{{data.titel}}", "the field data.titel is missing: did you mean \"title\"?"),
            ("{{upper (truncate data.titel 5)}}", "data.titel is missing"),
            ("{{default data.a data.b}}", "data.b is missing"),
            ("{{data.onwer.name}}", "data.onwer.name is missing: did you mean \"owner\"?"),
            ("{{data.owner.email}}", "\"email\" is not among the fields: name, id"),
            ("{{data.none.x}}", "\"x\" was looked for in null"),
            ("{{data.tags.[2]}}", "in a list of 2"),
            ("{{#each data.row}}{{/each}}", "did you mean \"rows\"?"),
            ("{{#with data.absent}}{{/with}}", "data.absent is missing"),
            ("{{#each data.rows}}{{data.title}}{{/each}}", "write @root.data.title"),
            ("{{#if data.title}}{{data.absent}}{{/if}}", "data.absent is missing"),
            ("{{eq data.absent 1}}", "data.absent is missing"),
            ("{{lookup data.owner \"nmae\"}}", "did you mean \"name\"?"),
            ("{{#each data.title}}{{/each}}", "data.title is text"),
        ],
    );
    let failure = Failure::from(try_render("{{data.titel}}", DOC, Escape::None).unwrap_err());
    assert!(matches!(failure, Failure::Permanent(cause) if cause.as_str().contains("data.titel")));
}

#[test]
fn default_and_if_cover_optional_fields_at_any_depth() {
    assert_renders(
        DOC,
        &[
            ("{{default data.a.b.c \"x\"}}", "x"),
            ("{{default (upper (json data.a.b)) data.none event.subject \"x\"}}", "x"),
            ("{{default (date data.none) \"x\"}}", "x"),
            ("{{default data.zero 5}}", "0"),
            ("{{#if data.a.b.c}}y{{else}}n{{/if}}{{#unless data.none.b}}u{{/unless}}", "nu"),
            (
                "{{#if (not data.a.b)}}1{{/if}}{{#if (ne data.a \"x\")}}2{{/if}}{{#if (or data.a data.title)}}3{{/if}}",
                "123",
            ),
            ("{{#each data.a.b}}y{{else}}n{{/each}}{{#with data.a}}y{{else}}n{{/with}}", "nn"),
            ("{{#each (default data.a [1,2])}}{{this}}{{/each}}", "12"),
        ],
    );
}

#[test]
fn what_could_never_render_is_refused_at_load() {
    assert_refused(
        |source| Template::parse(source).err(),
        &[
            ("{{uper data.x}}", "no helper \"uper\"; did you mean \"upper\"?"),
            ("{{#if a}}{{else}}{{lower (nope a)}}{{/if}}", "no helper \"nope\""),
            ("{{upper}}", "upper takes 1 argument, not 0"),
            ("{{replace data.x \"a\"}}", "replace takes 3 arguments, not 2"),
            ("{{default data.x}}", "at least 2 arguments"),
            ("{{truncate data.x \"wide\"}}", "whole number"),
            ("{{truncate data.x length=3}}", "no named argument length="),
            ("{{date data.x \"%Y\" \"Mars/Base\"}}", "no time zone \"Mars/Base\""),
            ("{{date data.x \"YYYY-MM-DD\"}}", "no strftime field"),
            ("{{> footer}}", "no template is named \"footer\""),
            ("{{#> footer}}x{{/footer}}", "no partial blocks"),
            ("{{#iff a}}{{/iff}}", "no block #iff; did you mean \"#if\"?"),
            ("{{#if a b}}{{/if}}", "#if takes 1 argument"),
            ("{{#if a}}x", "{{#if}} is never closed"),
            ("{{#if a}}x{{/each}}", "is closed by {{/each}}"),
            ("x{{/if}}", "outside any block"),
            ("a {{data.x} b", "never closed"),
            ("{{ .data.x }}", "no dot in front"),
            ("{{data.x | upper}}", "comes before its arguments"),
            ("{{#if data.x == 1}}{{/if}}", "no operators"),
            ("{{data.x[0]}}", "data.items.[0]"),
            ("{{default data.x[0] \"a\"}}", "data.items.[0]"),
            ("{{@index}}", "outside #each"),
            ("{{../x}}", "climbs out"),
        ],
    );
    assert_eq!(Template::parse("é\né {{#if a}}{{nope a}}{{/if}}").unwrap_err().offset, Some(15));
}

#[test]
fn a_value_is_escaped_for_where_it_lands() {
    let json = r#"{"v":"a/b?x=1&y=<2>","lines":"a\r\nb"}"#;
    for (escape, source, expected) in [
        (Escape::None, "{{data.v}}", "a/b?x=1&y=<2>"),
        (Escape::Log, "{{data.v}}\n{{data.lines}}", "a/b?x=1&y=<2>\na\\r\\nb"),
        (Escape::Log, "{{{data.lines}}}", "a\r\nb"),
        (Escape::Url, "/p/{{data.v}}", "/p/a%2Fb%3Fx%3D1%26y%3D%3C2%3E"),
        (Escape::Url, "/p/{{{data.v}}}", "/p/a%2Fb%3Fx%3D1%26y%3D%3C2%3E"),
        (Escape::Header, "{{{data.lines}}}", "a  b"),
        (Escape::Slack, "<https://x/?a&b|{{data.v}}>", "<https://x/?a&b|a/b?x=1&amp;y=&lt;2&gt;>"),
        (Escape::Slack, "{{{data.v}}}", "a/b?x=1&y=<2>"),
    ] {
        assert_eq!(try_render(source, json, escape).unwrap(), expected);
    }
}

#[test]
fn a_url_keeps_the_value_that_begins_it_and_markdown_keeps_all_but_mentions() {
    let data =
        Document::parse(r#"{"base":"https://h/a?b=1","path":"/c d","host":"https://h","v":"R&D <!here>"}"#).unwrap();
    let scope = Scope { data: Some(data.root()), ..Scope::default() };
    let url = |source| Template::parse(source).unwrap().render_url(&scope).unwrap();
    assert_eq!(url("{{data.base}}&q={{data.path}}"), "https://h/a?b=1&q=%2Fc%20d");
    assert_eq!(url("{{data.host}}{{data.path}}"), "https://h/c d");
    assert_eq!(url("https://h{{data.path}}"), "https://h%2Fc%20d");
    assert_eq!(Template::parse("> {{data.v}}").unwrap().render_markdown(&scope).unwrap(), "> R&D <\u{200b}!here>");
}

#[test]
fn a_value_cannot_turn_a_link_into_a_mention() {
    let render = |source, json| try_render(source, json, Escape::Slack).unwrap();
    assert_eq!(render("<{{data}}|open>", r#""!channel""#), "<\u{200b}!channel|open>");
    assert_eq!(render("<@{{data}}>", r#""U123""#), "<@U123>");
}

#[test]
fn only_a_lone_expression_keeps_its_type() {
    let source = r#"{"n":"{{data.price}}","s":"{{data.zero}} ","o":"{{data.owner}}","d":"{{default data.x 5}}",
        "j":"{{json data.zero}}","fixed":[2.50,null,true,"7",-1]}"#;
    let expected = r#"{"n":1.50,"s":"0 ","o":{"name":"Ada","id":7},"d":5,"j":"0","fixed":[2.50,null,true,"7",-1]}"#;
    let (tree, event): (Tree, _) = (serde_json::from_str(source).unwrap(), event(DOC));
    assert_eq!(tree.render(&Scope::of(&event)).unwrap().to_string(), expected);
    assert_eq!(tree.to_json(&Scope::of(&event)).unwrap(), expected.as_bytes());
}

#[test]
fn strings_inside_a_typed_value_are_escaped_too() {
    let event = event(r#"[{"text":"<!here>"},1]"#);
    let value = Template::parse("{{data}}").unwrap().escaped_value(&Scope::of(&event), Escape::Slack);
    assert_eq!(value.unwrap(), json!([{"text": "&lt;!here&gt;"}, 1]));
}

#[test]
fn references_are_the_paths_read_from_the_scope() {
    let template =
        Template::parse("{{#each data.rows}}{{n}}{{@root.steps.post.ts}}{{upper ../item}}{{/each}}").unwrap();
    assert_eq!(template.references(), [vec!["data", "rows"], vec!["steps", "post", "ts"], vec!["item"]]);
    assert_eq!(template.constant(), None);
    assert_eq!(Template::parse("a{{! b }}c").unwrap().constant(), Some("ac"));
}

#[test]
fn an_unquoted_variable_is_a_constant_and_never_a_path() {
    let source = format!("{{{{truncate data.title {}}}}} {{{{{}}}}}", literal("3"), literal("data.title"));
    assert_renders(DOC, &[(&source, "Pl… data.title")]);
}

#[test]
fn deep_nesting_is_an_error_and_not_a_crash() {
    for depth in [60, 1000, 100_000] {
        for source in [
            format!("{}{}", "{{#if a}}".repeat(depth), "{{/if}}".repeat(depth)),
            format!("{{{{#if a}}}}{}{{{{/if}}}}", "{{else if a}}".repeat(depth)),
            format!("{{{{lower {}a{}}}}}", "(lower ".repeat(depth), ")".repeat(depth)),
            format!("{{{{json {}{}}}}}", "[".repeat(depth), "]".repeat(depth)),
            "{{(".repeat(depth),
        ] {
            assert!(Template::parse(&source).is_err(), "{source:.40}");
        }
    }
    let deepest = format!("{}x{}", "{{#with @root.data}}".repeat(48), "{{/with}}".repeat(48));
    assert_renders(DOC, &[(&deepest, "x")]);
}

#[test]
fn an_event_cannot_make_a_template_grow_without_end() {
    let json = json!({"text": "a".repeat(10_000), "list": vec![0; 1001]}).to_string();
    assert_refused(
        |source| try_render(source, &json, Escape::None).err(),
        &[
            ("{{replace data.text \"a\" data.text}}", "limit of 32 MiB"),
            ("{{#each data.list}}{{#each ../data.list}}{{@root.data.text}}{{/each}}{{/each}}", "limit of 32 MiB"),
            ("{{#each data.list}}{{#each ../data.list}}{{/each}}{{/each}}", "limit of 1000000 items"),
        ],
    );
}

#[test]
fn zero_a_dot_and_a_trimming_comment_read_as_in_handlebars() {
    assert_renders(
        r#"{"left":0,"tags":["a","b"],"a b":{".":1}}"#,
        &[
            ("{{#with data.left}}{{this}} left{{else}}none{{/with}}", "0 left"),
            ("{{#each data.tags}}{{.}}{{ upper . }}{{{.}}}{{~.~}}{{/each}}", "aAaabBbb"),
            ("{{#with data.left}}{{#each @root.data.tags}}{{..}}{{/each}}{{/with}}", "00"),
            (r#"{{join data.tags " . "}} . \{{.}} {{data.[a b].[.]}}"#, "a . b . {{.}} 1"),
            ("a {{! note ~}} \n b", "a b"),
            ("a \n{{~! note }} b {{~!-- }} --~}} c {{! it's kept }} d", "a bc  d"),
        ],
    );
}
