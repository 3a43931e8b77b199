//! GraphQL reports failure in the body, usually under status 200.

mod errors;

use std::time::Duration;

use hookspan_core::{Cause, Failure, gaps};
use serde_json::Value;

pub use self::errors::graphql_failure;
use self::errors::{as_list, text};
use crate::reply::Reply;

impl Reply {
    /// The `data` of a GraphQL reply. Any `errors` make it a failure, even beside partial data.
    pub fn data(&self) -> Result<Value, Failure> {
        let Some(mut body) = self.parsed() else { return self.json() };
        let by_body = self.errors(&body);
        // With 403, "unauthorized" is said of one workspace, and not of the token.
        let is_of_one_thing =
            |cause: &Cause| self.status == 403 && cause.as_str().to_uppercase().contains("UNAUTHORIZED");
        match (self.check(), by_body) {
            (Ok(()), None) => body
                .get_mut("data")
                .map(Value::take)
                .filter(|data| !data.is_null())
                .ok_or_else(|| Failure::permanent(format!("the reply has no GraphQL `data`: {}", self.summary()))),
            (Err(Failure::Permanent(_)), Some(Failure::Retry { cause, .. })) => Err(Failure::Permanent(cause)),
            (Err(Failure::Permanent(_)), Some(Failure::Credentials(cause))) if is_of_one_thing(&cause) => {
                Err(Failure::Permanent(cause))
            }
            // Some servers send a bad token or a rate limit as 400 or 403, and Apollo as 500 or 503.
            (Ok(()) | Err(Failure::Permanent(_)), Some(failure))
            | (Err(Failure::Retry { .. }), Some(failure @ (Failure::Credentials(_) | Failure::Throttled { .. })))
            | (Err(failure), _) => Err(failure),
        }
    }

    /// As [`Self::data`], for a mutation with these fields, in their order. One that has run never fails in a way
    /// that would send it again. If its errors are all about fields below its own, it succeeds, with [`gaps`] there.
    pub fn mutation_data(&self, fields: &[&str]) -> Result<Value, Failure> {
        self.data().or_else(|failure| {
            let body = self.parsed().unwrap_or_default();
            let (data, errors) = (&body["data"], as_list(&body["errors"]));
            let is_of_a_field =
                |path: &&Vec<Value>| path.first().is_some_and(|root| fields.iter().any(|field| root == field));
            let paths: Vec<_> =
                errors.iter().filter_map(|error| error["path"].as_array()).filter(is_of_a_field).collect();
            let below: Vec<_> = paths.iter().filter(|path| path.len() > 1).collect();
            // A server runs the fields in turn, and looks below each only after it has run it.
            let is_past_the_first = !paths.is_empty() && paths.iter().all(|path| path[0] != fields[0]);
            if below.is_empty() && !is_past_the_first && !fields.iter().any(|field| holds_data(&data[field])) {
                return Err(failure);
            }
            if below.len() < errors.len().max(1) || !fields.iter().all(|field| holds_data(&data[field])) {
                let cause = format!("the mutation went through, at least in part, so it is not sent again: {failure}");
                return Err(Failure::permanent(cause));
            }
            let (mut output, gaps) =
                (data.clone(), Vec::from_iter(below.into_iter().map(|path| up_to_null(data, path))));
            gaps::mark(
                &mut output,
                &gaps,
                &format!("the mutation went through, but a part of its result failed: {failure}"),
            );
            Ok(output)
        })
    }

    fn errors(&self, body: &Value) -> Option<Failure> {
        let errors = Some(&body["errors"]).filter(|errors| !as_list(errors).is_empty())?;
        let cause = match graphql_failure(errors) {
            Failure::Throttled { cause, .. } => cause,
            Failure::Permanent(cause) if self.is_out_of_calls() && body["data"].is_null() => cause,
            failure => return Some(failure),
        };
        Some(match self.throttled(cause) {
            Failure::Throttled { cause, gate, after } => {
                Failure::Throttled { cause, gate, after: after.max(until_affordable(body).unwrap_or_default()) }
            }
            failure => failure,
        })
    }
}

/// GitHub answers a mutation that it refused with an object of nulls.
fn holds_data(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.iter().any(|(name, value)| name != "__typename" && holds_data(value)),
        Value::Array(items) => items.iter().any(holds_data),
        leaf => !leaf.is_null(),
    }
}

/// An error in a field that cannot be null makes its parent null, so the gap may begin above the error.
fn up_to_null(mut data: &Value, path: &[Value]) -> Vec<String> {
    let keys = path.iter().map_while(|key| {
        let parent = Some(data).filter(|data| !data.is_null())?;
        data = key.as_u64().map_or_else(|| &parent[text(key)], |index| &parent[index as usize]);
        Some(text(key))
    });
    keys.collect()
}

/// Shopify tells what the query costs, how much may be spent now, and how fast that grows.
fn until_affordable(body: &Value) -> Option<Duration> {
    let number = |pointer| body.pointer("/extensions/cost")?.pointer(pointer)?.as_f64();
    let lacking = number("/requestedQueryCost")? - number("/throttleStatus/currentlyAvailable")?;
    let wait = Duration::try_from_secs_f64(lacking / number("/throttleStatus/restoreRate")?).ok()?;
    Some(wait.min(Duration::from_secs(3600)))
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

    fn reply(status: u16, body: &Value) -> Reply {
        Reply { status: status.try_into().unwrap(), body: body.to_string().into(), ..Reply::default() }
    }

    fn read(status: u16, body: Value) -> Result<Value, Failure> {
        reply(status, &body).data()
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
            // GitHub
            (200, json!({"message": "x", "type": "RATE_LIMIT", "code": "graphql_rate_limit"}), "throttled"),
            (200, json!({"message": "was submitted too quickly", "type": "UNPROCESSABLE"}), "throttled"),
            (200, json!({"message": "Something went wrong while executing your query. Please include `A1`"}), "retry"),
            (200, json!({"message": "x", "type": "NOT_FOUND"}), "permanent"),
            // Shopify
            (200, json!({"message": "Throttled", "extensions": {"code": "THROTTLED"}}), "throttled"),
            (200, json!({"message": "x", "extensions": {"code": "MAX_COST_EXCEEDED"}}), "permanent"),
            (200, json!({"message": "x", "extensions": {"code": "ACCESS_DENIED"}}), "permanent"),
            // Hasura
            (
                200,
                json!({"message": "invalid x-hasura-admin-secret", "extensions": {"code": "access-denied"}}),
                "credentials",
            ),
            (200, json!({"message": "x", "extensions": {"code": "rate-limit-exceeded"}}), "throttled"),
            (200, json!({"message": "connection error", "extensions": {"code": "postgres-error"}}), "retry"),
            (200, json!({"message": "x", "extensions": {"code": "constraint-violation"}}), "permanent"),
            // Apollo
            (500, json!({"message": "x", "extensions": {"code": "UNAUTHENTICATED"}}), "credentials"),
            (503, json!({"message": "x", "extensions": {"code": "REQUEST_RATE_LIMITED"}}), "throttled"),
            (200, json!({"extensions": {"code": "SUBREQUEST_HTTP_ERROR", "http": {"status": 200}}}), "retry"),
            (400, json!({"message": "x", "extensions": {"code": "BAD_USER_INPUT"}}), "permanent"),
        ] {
            assert_eq!(read(status, json!({"errors": [error]})).unwrap_err().label(), expected, "{error}");
        }
    }

    #[test]
    fn shopify_is_left_alone_until_it_can_afford_the_query() {
        let cost =
            json!({"requestedQueryCost": 600, "throttleStatus": {"currentlyAvailable": 100, "restoreRate": 50.0}});
        let body = json!({"errors": [{"extensions": {"code": "THROTTLED"}}], "extensions": {"cost": cost}});
        assert!(matches!(read(200, body), Err(Failure::Throttled { after, .. }) if after.as_secs() == 10));
    }

    #[test]
    fn a_mutation_is_sent_again_only_if_nothing_shows_that_it_ran() {
        for (status, data, path, expected) in [
            (200, json!({"make": {"id": 1, "by": null}}), json!(["make", "by"]), "ok"),
            (500, json!({"make": {"id": 1, "by": null}}), json!(["make", "by"]), "ok"),
            (200, json!({"make": {"id": 1}}), json!(null), "permanent"),
            (200, json!({"make": {"id": 1}, "next": null}), json!(["next"]), "permanent"),
            (200, json!({"make": {"userErrors": []}, "next": null}), json!(["next"]), "permanent"),
            (200, json!(null), json!(["next"]), "permanent"),
            (200, json!({"make": null, "next": null}), json!(["make"]), "retry"),
            (200, json!(null), json!(["mutation Make", "make"]), "retry"),
            (200, json!({"make": null}), json!(["make", "by"]), "permanent"),
            (200, json!(null), json!(["make", "by"]), "permanent"),
            (200, json!({"make": null, "__typename": "Mutation"}), json!(["make"]), "retry"),
            (200, json!({"make": {"issue": null, "userErrors": []}}), json!(["make"]), "retry"),
            (200, json!(null), json!(null), "retry"),
        ] {
            let body =
                json!({"data": data, "errors": [{"path": path, "extensions": {"code": "INTERNAL_SERVER_ERROR"}}]});
            let fields = if body.to_string().contains("next") { &["make", "next"][..] } else { &["make"] };
            let sorted = reply(status, &body).mutation_data(fields).map_or_else(|failure| failure.label(), |_| "ok");
            assert_eq!(sorted, expected, "{body}");
        }
    }

    #[test]
    fn a_gap_begins_where_the_null_is() {
        let errors = json!([{"message": "no", "path": ["make", "all", 1, "by", "name"]}]);
        let body = json!({"data": {"make": {"id": 1, "all": [{}, {"by": null}]}}, "errors": errors});
        let data = reply(200, &body).mutation_data(&["make"]).unwrap();
        let is_gap = |path: &str| gaps::cause(&data, &Vec::from_iter(path.split('.').map(String::from))).is_some();
        assert_eq!(["make.all.1.by.email", "make.all.0", "make.id"].map(is_gap), [true, false, false]);
    }
}
