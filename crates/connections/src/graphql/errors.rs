//! What a GraphQL error means, in the words of GitHub, Shopify, Hasura, Apollo and others.

use std::time::Duration;

use hookspan_core::{Cause, Failure};
use serde_json::Value;

use crate::reply::SECONDARY_LIMIT;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Meaning {
    BadToken,
    TooFast,
    Passing,
    Lasting,
}

/// Where servers put an error's status. It outranks a code, because Apollo adds `INTERNAL_SERVER_ERROR`
/// to any error that has no code of its own.
const STATUSES: [&str; 4] = ["/extensions/statusCode", "/extensions/status", "/extensions/http/status", "/statusCode"];
const CODES: [&str; 7] = [
    "/extensions/code",
    "/extensions/type",
    "/extensions/errorType",
    "/extensions/classification",
    "/code",
    "/type",
    "/errorType",
];

/// Parts of messages whose codes say too little.
const PHRASES: [(&str, Meaning); 5] = [
    // GitHub
    (SECONDARY_LIMIT, Meaning::TooFast),
    ("was submitted too quickly", Meaning::TooFast),
    ("something went wrong while executing your query", Meaning::Passing),
    // Hasura's `access-denied`. Shopify's is about one field.
    ("x-hasura-admin-secret", Meaning::BadToken),
    ("authentication hook unauthorized", Meaning::BadToken),
];

/// `FORBIDDEN` and Cycle's `CANT_SEE_PRODUCT` are no bad token: they concern one object, and must not
/// pause the whole connection.
fn of_code(code: &Value) -> Meaning {
    let code = text(code).to_ascii_uppercase().replace(['-', ' '], "_");
    match (code.as_str(), code.parse::<u16>()) {
        (_, Ok(401)) => Meaning::BadToken,
        (_, Ok(429)) => Meaning::TooFast,
        (_, Ok(408 | 500..600)) => Meaning::Passing,
        ("AUTHENTICATION_ERROR" | "UNAUTHENTICATED" | "UNAUTHORIZED" | "INVALID_TOKEN" | "TOKEN_EXPIRED", _)
        | ("INVALID_JWT" | "JWT_EXPIRED" | "JWT_INVALID_CLAIMS" | "INVALID_HEADERS", _) => Meaning::BadToken,
        ("RATELIMITED" | "RATE_LIMITED" | "RATE_LIMIT" | "GRAPHQL_RATE_LIMIT" | "RATE_LIMIT_EXCEEDED", _)
        | ("REQUEST_RATE_LIMITED" | "THROTTLED" | "TOO_MANY_REQUESTS", _) => Meaning::TooFast,
        ("INTERNAL" | "INTERNAL_ERROR" | "INTERNAL_SERVER_ERROR" | "UNEXPECTED" | "POSTGRES_ERROR", _)
        | ("SERVICE_UNAVAILABLE" | "UNAVAILABLE" | "BUSY" | "POSTGRES_MAX_CONNECTIONS_ERROR", _)
        | ("TIMEOUT" | "GATEWAY_TIMEOUT" | "REQUEST_TIMEOUT" | "TIME_LIMIT_EXCEEDED", _)
        | ("DOWNSTREAM_SERVICE_ERROR" | "SUBREQUEST_HTTP_ERROR" | "REQUEST_CONCURRENCY_LIMITED", _) => Meaning::Passing,
        _ => Meaning::Lasting,
    }
}

fn meaning(error: &Value) -> Meaning {
    let message = error.get("message").unwrap_or(error);
    let said = text(message).to_lowercase();
    if let Some((_, meaning)) = PHRASES.into_iter().find(|(phrase, _)| said.contains(phrase)) {
        return meaning;
    }
    // A gateway notes the 200 under which its service sent the error.
    let status = found(error, &STATUSES).find(|status| !text(status).starts_with('2'));
    // An error that has no code may have it for its message.
    of_code(status.or_else(|| found(error, &CODES).next()).unwrap_or(message))
}

/// Sorts a GraphQL `errors` list, or a single error.
pub fn graphql_failure(errors: &Value) -> Failure {
    let errors = as_list(errors);
    let described: Vec<_> = errors.iter().map(describe).collect();
    let cause = Cause::new(format!("GraphQL error: {}", described.join("; ")));
    let meanings: Vec<_> = errors.iter().map(meaning).collect();
    if meanings.contains(&Meaning::BadToken) {
        Failure::Credentials(cause)
    } else if meanings.contains(&Meaning::TooFast) {
        Failure::Throttled { cause, gate: String::new(), after: Duration::ZERO }
    } else if meanings.contains(&Meaning::Lasting) {
        Failure::Permanent(cause)
    } else {
        Failure::Retry { cause, after: None }
    }
}

pub(super) fn as_list(errors: &Value) -> &[Value] {
    match errors {
        Value::Null => &[],
        Value::Array(errors) => errors,
        only => std::slice::from_ref(only),
    }
}

fn found<'a>(error: &'a Value, places: &'a [&str]) -> impl Iterator<Item = &'a Value> {
    places.iter().filter_map(|pointer| error.pointer(pointer)).filter(|value| !value.is_null())
}

fn describe(error: &Value) -> String {
    let Some(message) = error.get("message") else { return text(error) };
    let codes: Vec<_> = found(error, &STATUSES).chain(found(error, &CODES)).map(text).collect();
    if codes.is_empty() { text(message) } else { format!("{} ({})", text(message), codes.join(", ")) }
}

pub(super) fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
