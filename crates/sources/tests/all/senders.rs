//! The attributes that each kind of source gives.

use hookspan_core::Event;
use serde_json::{Value, json};

use crate::{OPEN, events};

const BLUESCAPE: &str = "{type: bluescape.listener, secret: url-secret}";
const CYCLE: &str = "{type: cycle.webhook, secret: cycle-secret}";
const STRUCTURED: &[(&str, &str)] = &[("content-type", "application/cloudevents+json; charset=utf-8")];
const BATCH: &[(&str, &str)] = &[("content-type", "application/cloudevents-batch+json")];

/// The id (`new` if it was made up), type, subject and workspace of each event.
fn summary(events: &[Event]) -> Vec<String> {
    let line = |event: &Event| {
        let attributes = event.attributes();
        let id = event.dedupe_key().map_or("new", |_| &attributes.id);
        [id, &attributes.kind, &attributes.subject, &attributes.workspace].join(" ").trim_end().to_owned()
    };
    events.iter().map(line).collect()
}

fn summarize(yaml: &str, body: Value, headers: &[(&str, &str)]) -> Vec<String> {
    summary(&events(yaml, body.to_string(), headers).unwrap())
}

#[test]
fn bluescape_types_are_noun_first_whichever_way_they_come() {
    for (sent, element, expected) in [
        ("CREATE_NOTE", "note", "e1 note.create n1 w1"),
        ("NOTE_CREATE", "note", "e1 note.create n1 w1"),
        ("ADD_WORKSPACE_USER", "user", "e1 workspace_user.add n1 w1"),
        ("WORKSPACE_USER_ADD", "user", "e1 workspace_user.add n1 w1"),
        ("", "thing", "e1 unknown n1 w1"),
    ] {
        let body = json!({"workspace_id": "w1", "event": {"id": "e1", "type": sent}, element: {"id": "n1"}});
        assert_eq!(summarize(BLUESCAPE, body, &[]), [expected]);
    }
}

#[test]
fn a_test_hook_makes_no_event() {
    for body in [json!({"event": {"type": "TEST_HOOK"}}), json!({"type": "TEST_HOOK"}), json!({"event": "TEST_HOOK"})] {
        assert!(summarize(BLUESCAPE, body, &[]).is_empty());
    }
}

#[test]
fn only_cycles_creations_have_an_id_and_the_two_kinds_do_not_collide() {
    for (body, expected) in [
        (json!({"type": "doc.create", "id": "1", "productId": "p"}), "1 doc.create 1 p"),
        (json!({"type": "comment.create", "id": "1", "docId": "d", "productId": "p"}), "1 comment.create d p"),
        (json!({"type": "status.change", "id": "s", "docId": "d", "productId": "p"}), "new status.change d p"),
        (json!({"type": "value.change", "id": "v", "docId": "d", "productId": "p"}), "new value.change d p"),
        (
            json!({"type": "changelog.subscribe", "email": "a@example.com", "productId": "p"}),
            "new changelog.subscribe  p",
        ),
    ] {
        assert_eq!(summarize(CYCLE, body, &[]), [expected]);
    }
    let key = |kind: &str| events(CYCLE, json!({"type": kind, "id": "1"}).to_string(), &[]).unwrap()[0].dedupe_key();
    assert_ne!(key("doc.create"), key("comment.create"));
    assert!(events(CYCLE, "[]", &[]).unwrap_err().contains("not a JSON object"));
}

#[test]
fn each_scheme_brings_its_own_id_and_type() {
    let merge_request = json!({"object_kind": "merge_request", "object_attributes": {"action": "open"}});
    for (scheme, body, headers, expected) in [
        (
            "github",
            json!({"action": "opened"}),
            &[("x-github-delivery", "1"), ("x-github-event", "issues")][..],
            "1 issues.opened",
        ),
        ("github", json!({}), &[("x-github-event", "push")], "new push"),
        ("stripe", json!({"id": "evt_1", "type": "invoice.paid"}), &[], "evt_1 invoice.paid"),
        (
            "slack",
            json!({"type": "event_callback", "event_id": "Ev1", "event": {"type": "message"}}),
            &[],
            "Ev1 message",
        ),
        ("standard", json!({"type": "user.created"}), &[("webhook-id", "msg_1")], "msg_1 user.created"),
        ("standard", json!({}), &[("svix-id", "msg_1")], "msg_1 webhook"),
        (
            "shopify",
            json!({}),
            &[("x-shopify-webhook-id", "1"), ("x-shopify-topic", "orders/create")],
            "1 orders/create",
        ),
        ("linear", json!({"type": "Issue", "action": "create"}), &[("linear-delivery", "1")], "1 Issue.create"),
        ("gitlab", merge_request, &[("idempotency-key", "1")], "1 merge_request.open"),
        ("hmac", json!({"id": "1", "type": "a"}), &[], "new webhook"),
    ] {
        let source = format!("{{type: webhook, verify: {scheme}, secret: whsec_c2VjcmV0}}");
        assert_eq!(summarize(&source, body, headers), [expected]);
    }
}

#[test]
fn a_template_that_fails_leaves_the_default() {
    let source = r#"{type: webhook, verify: none, event: {
        id: "{{headers.x-request-id}}", type: "{{data.missing}}", subject: "{{data.n}}", time: "{{data.n}}"}}"#;
    assert_eq!(summarize(source, json!({"n": 7}), &[("X-Request-Id", "r1")]), ["r1 webhook 7"]);
}

#[test]
fn split_items_have_ids_that_differ_and_survive_a_resend() {
    let body = json!({"status": "firing", "alerts": [{"name": "a"}, {"name": "b"}]});
    let source = |event: &str| {
        format!("{{type: webhook, verify: github, secret: s3cr3t-1, split: data.alerts, event: {event}}}")
    };
    let delivery = [("x-github-delivery", "d")];
    for (event, headers, expected) in [
        ("{}", &delivery[..], ["d-0 webhook", "d-1 webhook"]),
        (r#"{type: "{{payload.status}}", subject: "{{data.name}}"}"#, &[], ["new firing a", "new firing b"]),
        (r#"{id: "{{data.name}}"}"#, &delivery, ["a webhook", "b webhook"]),
        (r#"{id: "{{payload.status}}"}"#, &[], ["firing-0 webhook", "firing-1 webhook"]),
        (r#"{id: "{{data.missing}}"}"#, &delivery, ["d-0 webhook", "d-1 webhook"]),
    ] {
        assert_eq!(summarize(&source(event), body.clone(), headers), expected, "{event}");
    }
    assert_eq!(events(&source("{}"), r#"{"alerts":[{"n":1.50}]}"#, &[]).unwrap()[0].raw_data(), br#"{"n":1.50}"#);
    assert!(events(&source("{}"), "{}", &[]).unwrap_err().contains("`split` failed"));
    let flood = json!({"alerts": vec![0; 10_001]}).to_string();
    assert!(events(&source("{}"), flood, &[]).unwrap_err().contains("10000 events"));
    let copies = json!({"long": "x".repeat(100_000), "alerts": vec![0; 1000]}).to_string();
    assert!(events(&source(r#"{subject: "{{payload.long}}"}"#), copies, &[]).unwrap_err().contains("16MiB"));
}

fn cloud_event(source: &str, more: Value) -> Value {
    let mut event = json!({"specversion": "1.0", "id": "1", "source": source, "type": "t"});
    event.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    event
}

#[test]
fn cloud_events_of_two_producers_may_share_an_id() {
    let batch = json!([cloud_event("/a", json!({})), cloud_event("/b", json!({})), cloud_event("/a", json!({}))]);
    let keys: Vec<_> = events(OPEN, batch.to_string(), BATCH).unwrap().iter().map(Event::dedupe_key).collect();
    assert!(keys[0] != keys[1] && keys[0] == keys[2]);
}

#[test]
fn a_cloud_events_data_may_be_of_any_kind() {
    for (more, expected) in [
        (json!({"data": {"a": 1}}), json!({"a": 1})),
        (json!({"data_base64": "eyJhIjoxfQ==", "datacontenttype": "application/json"}), json!({"a": 1})),
        (json!({"data_base64": "MTI=", "datacontenttype": "text/plain"}), json!("12")),
        (json!({"data_base64": "/w=="}), json!("/w==")),
        (json!({}), Value::Null),
    ] {
        assert_eq!(
            events(OPEN, cloud_event("/a", more).to_string(), STRUCTURED).unwrap()[0].data().to_value(),
            expected
        );
    }
}

#[test]
fn a_broken_cloud_event_is_refused_with_what_it_lacks() {
    let batch = json!([cloud_event("/a", json!({})), cloud_event("", json!({}))]).to_string();
    assert_eq!(events(OPEN, &batch, BATCH).unwrap_err(), "item 1 of the batch: the CloudEvent has no `source`");
    assert!(events(OPEN, &batch, STRUCTURED).unwrap_err().contains("not the CloudEvent"));
    assert!(events(OPEN, "{}", &[("ce-specversion", "1.0")]).unwrap_err().contains("no `id`"));
}

#[test]
fn a_subscription_result_is_its_root_field_and_bookkeeping_is_no_event() {
    let source = r#"{type: graphql.subscription, connection: bluescape,
        query: "subscription { item: commands { kind: __typename ... on A { n } } }"}"#;
    let whole = json!({"data": {"item": {"cursor": "c1", "kind": "A", "n": 1}}});
    assert_eq!(summarize(source, whole, &[]), ["c1 A"]);
    assert_eq!(summarize(source, json!({"n": 1}), &[]), ["new commands"]);
    assert!(summarize(source, json!({"cursor": "c2", "kind": "B"}), &[]).is_empty());
}
