//! `retry_when` and `fail_when`: the operator's own reading of a reply.

use hookspan_connections::Reply;
use hookspan_core::{Cause, Failure, Scope};
use hookspan_template::Expression;
use serde_json::{Map, Value, json};

pub struct Conditions {
    pub retry_when: Option<Expression>,
    pub fail_when: Option<Expression>,
}

impl Conditions {
    /// Puts the conditions before `usual`, which is how the reply would be sorted without them.
    pub fn judge<T>(&self, reply: &Reply, scope: &Scope, usual: Result<T, Failure>) -> Result<T, Failure> {
        if self.retry_when.is_none() && self.fail_when.is_none() {
            return usual;
        }
        let seen = describe(reply);
        let extra = [scope.extra, &[("reply", &seen)]].concat();
        let scope = Scope { extra: &extra, ..*scope };
        let holds = |name, condition: &Option<Expression>| {
            let Some(condition) = condition else { return Ok(None) };
            match condition.test(&scope) {
                Ok(true) => Ok(Some(Cause::new(format_args!(
                    "{name} `{}` holds for HTTP {}: {}",
                    condition.source(),
                    reply.status,
                    seen["body"]
                )))),
                Ok(false) => Ok(None),
                // A proxy's error page lacks the fields that the condition reads, and is still worth a retry.
                Err(_) if usual.is_err() => Ok(None),
                Err(error) => Err(Failure::permanent(format!("{name}: {error}"))),
            }
        };
        if let Some(cause) = holds("retry_when", &self.retry_when)? {
            return match usual {
                Ok(_) | Err(Failure::Permanent(_)) => Err(Failure::Retry { cause, after: reply.retry_after() }),
                // These retry already, and also rest the connection or refresh its token.
                Err(failure) => Err(failure),
            };
        }
        holds("fail_when", &self.fail_when)?.map_or(usual, |cause| Err(Failure::Permanent(cause)))
    }
}

/// A reply as templates and conditions see it: `status`, `headers` and `body`.
pub fn describe(reply: &Reply) -> Value {
    let mut headers = Map::new();
    for (name, value) in reply.headers.iter() {
        let value = String::from_utf8_lossy(value);
        match headers.entry(name.to_ascii_lowercase()).or_insert(Value::Null) {
            Value::String(earlier) => earlier.extend([", ", &value]),
            first => *first = value.into(),
        }
    }
    let text = reply.text();
    let text = text.trim_start_matches('\u{feff}');
    // Services often send JSON under another type. A bare `123` is JSON only if its type says so.
    let is_json = text.trim_start().starts_with(['{', '['])
        || headers.get("content-type").and_then(Value::as_str).is_some_and(|kind| kind.contains("json"));
    let body = is_json.then(|| serde_json::from_str(text).ok()).flatten().unwrap_or_else(|| Value::from(text));
    let mut seen = json!({"status": reply.status.as_u16()});
    (seen["headers"], seen["body"]) = (headers.into(), body);
    seen
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sorted(retry_when: &str, fail_when: &str, status: u16, body: &'static str) -> &'static str {
        let [retry_when, fail_when] = [retry_when, fail_when].map(|source| Expression::parse(source).ok());
        let reply = Reply { status: status.try_into().unwrap(), body: body.into(), ..Reply::default() };
        let outcome = Conditions { retry_when, fail_when }.judge(&reply, &Scope::default(), reply.check());
        outcome.map_or_else(|failure| failure.label(), |()| "ok")
    }

    #[test]
    fn a_condition_overrides_the_status() {
        assert_eq!(sorted("reply.status == 409", "", 409, ""), "retry");
        assert_eq!(sorted("", "reply.status == 501", 501, ""), "permanent");
        assert_eq!(sorted("", "!reply.body.ok", 200, r#"{"ok":false}"#), "permanent");
        assert_eq!(sorted("", "!reply.body.ok", 200, r#"{"ok":true}"#), "ok");
    }

    #[test]
    fn a_retry_wins_when_both_hold() {
        assert_eq!(sorted("reply.body.busy", "!reply.body.ok", 200, r#"{"ok":false,"busy":true}"#), "retry");
    }

    #[test]
    fn a_broad_retry_when_keeps_the_rest_and_the_refresh() {
        assert_eq!(sorted("reply.status >= 400", "", 429, ""), "throttled");
        assert_eq!(sorted("reply.status >= 400", "", 401, ""), "credentials");
    }

    #[test]
    fn a_condition_that_cannot_be_evaluated_is_never_a_success() {
        assert_eq!(sorted("reply.body.busy", "", 200, "{}"), "permanent");
        assert_eq!(sorted("", "!reply.body.ok", 503, "<html>"), "retry");
    }
}
