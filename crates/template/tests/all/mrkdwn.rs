use hookspan_core::Scope;
use hookspan_template::{Escape, Template};
use serde_json::json;

use crate::event;

fn in_slack(template: &Template, markdown: &str) -> String {
    template.render(&Scope::of(&event(&json!(markdown).to_string())), Escape::Slack).unwrap()
}

#[test]
fn markdown_becomes_slacks_and_is_escaped_once() {
    let template = Template::parse("{{mrkdwn data}}").unwrap();
    for (markdown, expected) in [
        ("**b** *i* ~~s~~ `a<b` R&D", "*b* _i_ ~s~ `a&lt;b` R&amp;D"),
        ("# A **big** title\ntext\r\nmore\n\nnext", "*A big title*\n\ntext\nmore\n\nnext"),
        (
            "[a **&** b](https://x.io/?a=1&b=|) <https://x.io> <a@x.io>",
            "<https://x.io/?a=1&amp;b=%7C|a &amp; b> <https://x.io> <mailto:a@x.io|a@x.io>",
        ),
        ("[![logo](https://x.io/l.png)](https://x.io) [rel](../a)", "<https://x.io|logo> rel"),
        ("- a\n  - [x] b\n\n- c\n\n3. d\n4. e\n\nend", "• a\n    • ☑ b\n• c\n\n3. d\n4. e\n\nend"),
        ("> a\n> > b\n\nc", "> a\n> b\n\nc"),
        ("```rust\nif a < b {\n\n}\n```\nafter", "```\nif a &lt; b {\n\n}\n```\n\nafter"),
        ("a|b\n-|-\n1|2", "a | b\n1 | 2"),
        ("<!-- a hint -->\n\nVec<T>", "Vec&lt;T&gt;"),
        ("hi <!channel> <@U1> [x](!here) [y](@U1) &lt;!here>", "hi &lt;!channel&gt; &lt;@U1&gt; x y &lt;!here&gt;"),
    ] {
        assert_eq!(in_slack(&template, markdown), expected, "{markdown}");
    }
}

#[test]
fn truncate_keeps_it_as_it_is_and_cuts_no_link_or_entity() {
    let template = Template::parse("{{truncate (default (mrkdwn data) 'none') 12}}").unwrap();
    let cut = ["a&b", "see [this](https://x.io)", "12345678&9"].map(|markdown| in_slack(&template, markdown));
    assert_eq!(cut, ["a&amp;b", "see …", "12345678…"]);
}

#[test]
fn in_any_text_a_bracket_opens_only_a_whole_link() {
    let pieces: Vec<_> = "<,>,!channel,@U1,#C1,<!here>,&lt;,&#60;,[,],(,),](,![,https://x.io,mailto:,|,\\,`,```,*,**,_,~~,\n,\n\n,    ,- ,1. ,> ,# ,\
                          [ ] ,<b>,<div>,<!--,-->,-|-,[r]: ,[r],é,\0,\r,\t, "
        .split(',')
        .collect();
    let templates = ["{{mrkdwn data}}", "{{truncate (mrkdwn data) 20}}"].map(|source| Template::parse(source).unwrap());
    let mut random = fastrand::Rng::with_seed(14);
    let generated = (0..5000).map(|_| (0..random.usize(1..30)).map(|_| pieces[random.usize(..pieces.len())]).collect());
    for markdown in generated.chain(["> ", "- ", "[", "*a _b "].map(|opener| opener.repeat(5000) + "x")) {
        for out in templates.iter().map(|template| in_slack(template, &markdown)) {
            let is_link =
                |rest: &str| (rest.starts_with("https://") || rest.starts_with("mailto:")) && rest.contains('>');
            assert!(out.split('<').skip(1).all(is_link), "{markdown:?} gave {out:?}");
        }
    }
}
