use hookspan_template::Escape;
use serde_json::json;

use crate::{assert_refused, assert_renders, try_render};

#[test]
fn text_helpers_work_on_characters() {
    assert_renders(
        r#"{"s":"Ünï😀 code","list":["a",1.50,{"b":null}],"n":1.50}"#,
        &[
            ("{{upper data.s}} {{lower data.s}}", "ÜNÏ😀 CODE ünï😀 code"),
            ("{{truncate data.s 5}}|{{truncate data.s 9}}|{{truncate data.s 0}}", "Ünï😀…|Ünï😀 code|"),
            ("{{truncate data.s 6 \"...\"}}|{{truncate data.s 4 \"\"}}", "Ünï...|Ünï😀"),
            ("{{replace data.s \"😀\" \"$1\"}}|{{replace data.n \".\" \",\"}}", "Ünï$1 code|1,50"),
            (
                "{{join data.list}}|{{join data.list \"\\n\"}}|{{join data.n}}",
                "a, 1.50, {\"b\":null}|a\n1.50\n{\"b\":null}|1.50",
            ),
            ("{{len data.s}} {{len data.list}} {{lookup data.list 1}}", "9 3 1.50"),
        ],
    );
}

#[test]
fn comparisons_take_numbers_by_value() {
    assert_renders(
        r#"{"n":1.50,"id":12345678901234567890123}"#,
        &[
            ("{{eq data.n 1.5}} {{gt data.n 1}} {{lte data.n 1}} {{eq data.n \"1.50\"}}", "true true false false"),
            ("{{eq data.id 12345678901234567890124}} {{lt \"a\" \"b\"}}", "false true"),
        ],
    );
}

#[test]
fn date_reads_the_usual_forms() {
    assert_renders(
        r#"{"s":1772407800,"ms":1772407800000,"ts":"1772407800.000200","mail":"Sun, 1 Mar 2026 18:30:00 -0500","day":"2026-03-01"}"#,
        &[
            ("{{date event.time}}", "2026-03-01 23:30 UTC"),
            ("{{date event.time \"%a %-d %b, %H:%M %Z\" \"Europe/Paris\"}}", "Mon 2 Mar, 00:30 CET"),
            ("{{date data.s \"%s\"}} {{date data.ms \"%s\"}}", "1772407800 1772407800"),
            ("{{date data.ts \"%s\"}} {{date data.mail \"%s\"}}", "1772407800 1772407800"),
            ("{{date data.day \"%F\" \"America/Los_Angeles\"}}", "2026-03-01"),
        ],
    );
}

#[test]
fn a_helper_says_why_it_cannot_use_a_value() {
    assert_refused(
        |source| try_render(source, r#"{"s":"soon","big":1e400,"o":{}}"#, Escape::None).err(),
        &[
            ("{{date data.s}}", "(date data.s): \"soon\" is not a time"),
            ("{{default (date data.big) \"x\"}}", "is not a time"),
            ("{{join data.o}}", "not a list"),
            ("{{gt data.s 1}}", "text cannot be compared with a number"),
        ],
    );
}

#[test]
fn strip_html_leaves_the_readable_text() {
    for (html, expected) in [
        ("<p>One <b>two</b></p><p>three<br/>four</p>", "One two\nthree\nfour"),
        ("<a title='a>b' href=\"x\">it's</a> <!-- <b> -->here", "it's here"),
        ("<STYLE>p{}</STYLE>a<script>1<2</script>b", "ab"),
        ("&lt;b&gt; &amp;amp; &#233;&#x1F600;&eacute;&yuml; &nope; AT&T", "<b> &amp; é😀éÿ &nope; AT&T"),
        ("1 < 2 and a<b", "1 < 2 and a<b"),
    ] {
        assert_renders(&json!(html).to_string(), &[("{{strip_html data}}", expected)]);
    }
}

#[test]
fn date_reads_the_times_of_each_sender() {
    for time in [
        "\"2026-03-01 12:00:00 UTC\"",
        "\"2026-03-01 13:00:00 +0100\"",
        "\"2026-03-01 13:00:00.5 +0100 CET\"",
        "\"2026-03-01T07:00:00-05:00\"",
        "\"2026-03-01T13:00:00.000+0100\"",
        "\"2026-03-01T12:00:00.123456789Z\"",
        "\"1772366400.000200\"",
        "1772366400",
        "1772366400000",
    ] {
        assert_renders(time, &[("{{date data}}", "2026-03-01 12:00 UTC")]);
    }
}

#[test]
fn json_base64_and_urls_are_encoded_and_decoded() {
    let data = r#"{"text":"é?>>","json":"{\"b\":[1.50,2],\"a\":null}","none":null}"#;
    assert_renders(
        data,
        &[
            ("{{parse_json data.json}}", r#"{"b":[1.50,2],"a":null}"#),
            ("{{#each (lookup (parse_json data.json) 'b')}}{{.}};{{/each}}", "1.50;2;"),
            ("{{base64 data.text}} {{unbase64 'w6k/Pj4='}} {{unbase64 'w6k_Pj4'}}", "w6k/Pj4= é?>> é?>>"),
            ("{{urlencode data.text}}", "%C3%A9%3F%3E%3E"),
            ("{{default (parse_json data.none) (unbase64 data.none) (mrkdwn data.none) 'none'}}", "none"),
        ],
    );
    crate::assert_refused(
        |source| crate::try_render(source, data, hookspan_template::Escape::None).err(),
        &[
            ("{{parse_json data.text}}", "not JSON"),
            ("{{unbase64 data.text}}", "not base64"),
            ("{{unbase64 '/w=='}}", "not UTF-8"),
        ],
    );
}
