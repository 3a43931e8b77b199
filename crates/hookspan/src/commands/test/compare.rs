//! Compares what a test expects with what happened.
//!
//! Both are made JSON, what happened is cut down to the parts that the test mentions, and the two are
//! shown as a diff. So a diff holds nothing that the author chose to leave open.

use hookspan_core::{Exchange, Outcome};
use hookspan_engine::Rehearsal;
use serde_json::{Map, Value, json};
use similar::TextDiff;

use super::script::{Request, rooted};
use crate::plan::cases::{Ending, Expectation, ExpectedRequest};

/// Empty when the test passes.
pub fn differences(expect: &Expectation, runs: &[Rehearsal], requests: &[Request]) -> Vec<String> {
    let mut problems = Vec::from_iter(wrong_outcome(expect, runs));
    if let Some(expected) = &expect.requests {
        let actual = requests.iter().enumerate().map(|(index, request)| sent(request, expected.get(index))).collect();
        problems.extend(diff("requests", &expected.iter().map(wanted).collect(), actual));
    }
    if let Some(expected) = &expect.logs {
        let exchanges = runs.iter().flat_map(|run| &run.attempts).flat_map(|attempt| &attempt.exchanges);
        let logs = exchanges.filter(|exchange| exchange.method == Exchange::LOG);
        problems.extend(diff(
            "logs",
            &json!(expected),
            logs.map(|log| String::from_utf8_lossy(&log.request.start)).collect(),
        ));
    }
    problems
}

/// The ending, and what there is to say about it.
fn ending(outcome: &Outcome) -> (Ending, String) {
    match outcome {
        Outcome::Delivered => (Ending::Delivered, String::new()),
        Outcome::Merged => (Ending::Merged, String::new()),
        Outcome::Filtered(reason) => (Ending::Filtered, format!(": {reason}")),
        Outcome::Waiting { step, cause } => (Ending::Retry, format!(" at {step}: {cause}")),
        Outcome::Dead { step, cause } => (Ending::Dead, format!(" at {step}: {cause}")),
    }
}

fn wrong_outcome(expect: &Expectation, runs: &[Rehearsal]) -> Option<String> {
    let (endings, details): (Vec<_>, Vec<_>) = runs.iter().map(|run| ending(&run.outcome)).unzip();
    let expected = expect.outcome.as_deref().unwrap_or(&[Ending::Delivered]);
    let ends_right = match expected {
        [one] => {
            let is_set_aside = |other: &Ending| matches!(other, Ending::Filtered | Ending::Merged);
            endings.contains(one) && endings.iter().all(|other| other == one || is_set_aside(other))
        }
        each => each == endings,
    };
    let says_why = expect.error.as_ref().is_none_or(|part| details.iter().any(|detail| detail.contains(part)));
    if ends_right && says_why {
        return None;
    }
    let name = |ending: &Ending| json!(ending).as_str().unwrap_or_default().to_owned();
    let error = expect.error.as_ref().map(|part| format!(", with an error that holds \"{part}\"")).unwrap_or_default();
    let mut text = format!("expected: {}{error}", expected.iter().map(name).collect::<Vec<_>>().join(", "));
    for (ending, detail) in endings.iter().zip(details) {
        text += &format!("\nactual:   {}{detail}", name(ending));
    }
    Some(if runs.is_empty() { text + "\nactual:   the payload made no event" } else { text })
}

fn wanted(request: &ExpectedRequest) -> Value {
    let lower = |(name, value): (&String, &String)| (name.to_lowercase(), json!(value));
    without_nulls(json!({
        "connection": request.connection.as_ref().map(|name| name.trim()),
        "method": request.method.as_ref().map(|method| method.to_uppercase()),
        "path": request.path.as_deref().map(rooted),
        "query": request.query,
        "headers": request.headers.as_ref().map(|headers| headers.iter().map(lower).collect::<Map<_, _>>()),
        "json": request.json,
        "form": request.form,
        "body": request.body,
    }))
}

/// The body is given in the form in which it is expected, else in the one that suits it.
fn sent(request: &Request, expected: Option<&ExpectedRequest>) -> Value {
    let text = |bytes: &[u8]| json!(String::from_utf8_lossy(bytes));
    let pairs = |bytes| url::form_urlencoded::parse(bytes).map(|(name, value)| (name, json!(value))).collect::<Value>();
    let json = serde_json::from_slice::<Value>(&request.body).ok();
    let headers = request.headers.iter().map(|(name, value)| (name.as_str(), text(value.as_bytes())));
    without_nulls(json!({
        "connection": request.connection,
        "method": request.method.as_str(),
        "path": request.path,
        "query": (expected.is_some() || !request.query.is_empty()).then(|| pairs(request.query.as_bytes())),
        "headers": expected.map(|_| headers.collect::<Value>()),
        "json": json,
        "form": expected.map(|_| pairs(&request.body)),
        "body": (expected.is_some() || json.is_none()).then(|| text(&request.body)),
    }))
}

fn without_nulls(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    object
}

/// `actual` with only the keys that `expected` has, in its order.
fn cut_to(expected: &Value, actual: Value) -> Value {
    match (expected, actual) {
        (Value::Object(expected), Value::Object(mut actual)) => {
            expected.iter().filter_map(|(key, value)| Some((key, cut_to(value, actual.remove(key)?)))).collect()
        }
        (Value::Array(expected), Value::Array(actual)) => {
            let expected = expected.iter().chain(std::iter::repeat(&Value::Null));
            actual.into_iter().zip(expected).map(|(item, expected)| cut_to(expected, item)).collect()
        }
        (_, actual) => actual,
    }
}

fn diff(what: &str, expected: &Value, actual: Value) -> Option<String> {
    let actual = cut_to(expected, actual);
    (actual != *expected).then(|| {
        let (expected, actual) = (format!("{expected:#}\n"), format!("{actual:#}\n"));
        let diff = TextDiff::from_lines(&expected, &actual);
        let lines: String = diff.iter_all_changes().map(|change| format!("{} {change}", change.tag())).collect();
        format!("the {what} differ (- expected, + actual):\n{}", lines.trim_end())
    })
}
