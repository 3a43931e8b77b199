use crate::{OPEN, build};

#[test]
fn each_mistake_is_named() {
    let subscription = |more: &str| {
        format!(
            "type: graphql.subscription\nconnection: bluescape\nquery: |\n  subscription($id: ID!) {{\n    a(id: $id) {{ b }}\n{more}"
        )
    };
    let listener =
        |more: &str| format!("{{type: bluescape.listener, secret: url-secret, register: {{workspace: w, {more}}}}}");
    for (yaml, expected) in [
        ("{type: webhook, verify: github}".into(), "`verify: github` needs a \"secret\""),
        ("{type: webhook, verify: none, secret: unchecked}".into(), "would never be checked"),
        ("{type: cycle.webhook, secret: ['', ' ']}".into(), "the secret is empty"),
        ("{type: webhook, verify: github, secret: s3cr3t-1, header: X}".into(), "\"header\" has no effect"),
        ("{type: webhook, verify: hmac, secret: s3cr3t-1, header: 'X-A: b'}".into(), "not the name of a header"),
        (subscription("  }\n"), "the variable $id has no value"),
        (subscription("  }\nvariables: {Id: 1}"), "declares no variable $Id"),
        (subscription("  }\nvariables: {id: 1}\nresume: yes"), "is `none`, or a map"),
        (subscription("    ) }\n"), ":6:5"),
        (listener("connection: bluescape, events: [IMAGE_CRAETE]"), "did you mean \"IMAGE_CREATE\""),
        (listener("connection: bluescape, events: ALL, check_every: 0s"), "must be at least"),
        (listener("connection: cycle, events: ALL"), "needs type bluescape"),
    ] {
        let error = build(&yaml).err().unwrap_or_else(|| panic!("accepted: {yaml}"));
        assert!(error.contains(expected) && error.matches("error:").count() == 1, "{yaml}\n{error}");
    }
}

#[test]
fn a_standard_secret_with_a_signatures_prefix_is_refused_by_shape_and_not_shown() {
    let error = build("type: webhook\nverify: standard\nsecret: v1,whsec_TXlTZWNyZXRLZXk=").err().unwrap();
    assert!(error.contains("\"whsec_\" followed by base64") && error.contains("remove the \"v1,\""), "{error}");
    assert!(!error.contains("TXlTZWNyZXRLZXk"), "{error}");
}

#[test]
fn an_undocumented_event_type_that_is_no_slip_is_allowed() {
    let register = "{connection: bluescape, workspace: w, events: SHAPE_CREATE}";
    assert!(build(&format!("{{type: bluescape.listener, secret: url-secret, register: {register}}}")).is_ok());
}

#[test]
fn only_an_open_source_has_a_line_to_paste() {
    let line = |yaml| build(yaml).unwrap().example_curl("http://127.0.0.1:8080/");
    assert_eq!(
        line(OPEN).unwrap(),
        r#"curl http://127.0.0.1:8080/hooks/hook -H 'Content-Type: application/json' -d '{"message":"hello"}'"#
    );
    assert_eq!(line("{type: bluescape.listener, secret: url-secret}"), None);
}
