//! GraphQL reports failure in the body, usually under status 200.

use std::time::Duration;

use hookspan_core::{Cause, Failure};
use serde_json::Value;

use crate::Reply;

/// Codes that say the token itself is bad. `FORBIDDEN` and Cycle's `CANT_SEE_PRODUCT` are not among
/// them: they concern one object, and must not pause the whole connection.
const BAD_TOKEN: &[&str] = &[
    "401",
    "AUTHENTICATION_ERROR",
    "INVALID_JWT",
    "INVALID_TOKEN",
    "JWT_EXPIRED",
    "TOKEN_EXPIRED",
    "UNAUTHENTICATED",
    "UNAUTHORIZED",
];
const TOO_FAST: &[&str] = &["429", "RATELIMITED", "RATE_LIMITED", "THROTTLED", "TOO_MANY_REQUESTS"];
const PASSING: &[&str] =
    &["408", "500", "502", "503", "504", "GATEWAY_TIMEOUT", "INTERNAL_SERVER_ERROR", "SERVICE_UNAVAILABLE", "TIMEOUT"];

/// Where servers put an error's code. A status comes first, because Apollo adds
/// `INTERNAL_SERVER_ERROR` to any error that has no code of its own.
const CODES: &[&str] = &[
    "/extensions/statusCode",
    "/extensions/status",
    "/extensions/http/status",
    "/statusCode",
    "/extensions/code",
    "/extensions/type",
    "/code",
    "/type",
];

impl Reply {
    /// The `data` of a GraphQL reply. Any `errors` make it a failure, even beside partial data.
    pub fn data(&self) -> Result<Value, Failure> {
        let mut body = match self.json() {
            Ok(body) => body,
            // Some servers send a bad token or a rate limit as 400 or 403, with the code in the body.
            Err(failure @ Failure::Permanent(_)) => {
                // With 403, "unauthorized" is said of one workspace, and not of the token.
                let is_of_one_thing =
                    |cause: &Cause| self.status == 403 && cause.as_str().to_uppercase().contains("UNAUTHORIZED");
                return Err(match self.parsed().and_then(|b| self.errors(&b)) {
                    Some(Failure::Retry { cause, .. }) => Failure::Permanent(cause),
                    Some(Failure::Credentials(cause)) if is_of_one_thing(&cause) => Failure::Permanent(cause),
                    sorted => sorted.unwrap_or(failure),
                });
            }
            Err(failure) => return Err(failure),
        };
        if let Some(failure) = self.errors(&body) {
            return Err(failure);
        }
        let data = body.get_mut("data").map(Value::take).filter(|data| !data.is_null());
        data.ok_or_else(|| Failure::permanent(format!("the reply has no GraphQL `data`: {}", self.summary())))
    }

    fn errors(&self, body: &Value) -> Option<Failure> {
        let errors = body
            .get("errors")
            .filter(|errors| !errors.is_null() && errors.as_array().is_none_or(|list| !list.is_empty()))?;
        Some(match graphql_failure(errors) {
            Failure::Throttled { cause, .. } => self.throttled(cause),
            failure => failure,
        })
    }
}

/// Sorts a GraphQL `errors` list, or a single error.
pub fn graphql_failure(errors: &Value) -> Failure {
    let errors = errors.as_array().map_or(std::slice::from_ref(errors), Vec::as_slice);
    let described: Vec<_> = errors.iter().map(describe).collect();
    let cause = Cause::new(format!("GraphQL error: {}", described.join("; ")));
    let is = |error: &Value, known: &[&str]| known.contains(&code(error).as_str());
    if errors.iter().any(|error| is(error, BAD_TOKEN)) {
        Failure::Credentials(cause)
    } else if errors.iter().any(|error| is(error, TOO_FAST)) {
        Failure::Throttled { cause, gate: String::new(), after: Duration::ZERO }
    } else if errors.iter().all(|error| is(error, PASSING)) {
        Failure::Retry { cause, after: None }
    } else {
        Failure::Permanent(cause)
    }
}

/// The error's code in one spelling. An error that has none may have it for its message.
fn code(error: &Value) -> String {
    let code = CODES.iter().chain(&["/message"]).find_map(|pointer| error.pointer(pointer)).unwrap_or(error);
    text(code).to_ascii_uppercase().replace(['-', ' '], "_")
}

fn describe(error: &Value) -> String {
    let Some(message) = error.get("message") else { return text(error) };
    let codes: Vec<_> = CODES.iter().filter_map(|pointer| error.pointer(pointer)).map(text).collect();
    if codes.is_empty() { text(message) } else { format!("{} ({})", text(message), codes.join(", ")) }
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// Refuses a GraphQL document with a line that is indented with a space beyond ASCII, and gives the byte at
/// which that is. Inside a block string, it makes graphql-parser panic.
pub fn check_indents(document: &str) -> Result<(), (usize, &'static str)> {
    let mut is_indent = false;
    for (offset, character) in document.char_indices() {
        is_indent = character == '\n' || is_indent && character.is_whitespace();
        if is_indent && !character.is_ascii() {
            return Err((
                offset,
                "this line is indented with a special space, such as a no-break one: use plain spaces",
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn read(status: u16, body: Value) -> Result<Value, Failure> {
        Reply { status: status.try_into().unwrap(), body: body.to_string().into(), ..Reply::default() }.data()
    }

    #[test]
    fn errors_fail_a_200_even_beside_data() {
        let failure = read(200, json!({"data": {"a": 1}, "errors": [{"message": "no", "code": "X"}]})).unwrap_err();
        assert_eq!(failure, Failure::permanent("GraphQL error: no (X)"));
        assert_eq!(read(200, json!({"data": {"a": 1}, "errors": []})), Ok(json!({"a": 1})));
        assert!(read(200, json!({"ok": true})).is_err());
    }

    #[test]
    fn an_errors_code_decides_how_it_fails() {
        for (status, error, expected) in [
            (200, json!({"message": "x", "extensions": {"code": "UNAUTHENTICATED"}}), "credentials"),
            (400, json!({"message": "x", "extensions": {"code": "invalid-jwt"}}), "credentials"),
            (200, json!({"message": "Unauthorized"}), "credentials"),
            (200, json!({"message": "Unauthorized", "extensions": {"code": "FORBIDDEN"}}), "permanent"),
            (200, json!({"message": "x", "type": "RATE_LIMITED"}), "throttled"),
            (200, json!({"message": "x", "extensions": {"code": "INTERNAL_SERVER_ERROR"}}), "retry"),
            (200, json!({"extensions": {"code": "INTERNAL_SERVER_ERROR", "statusCode": 404}}), "permanent"),
            (503, json!({"message": "x"}), "retry"),
        ] {
            assert_eq!(read(status, json!({"errors": [error]})).unwrap_err().label(), expected, "{error}");
        }
    }
}
