//! `retry_when`, `fail_when` and `ok_when`: the operator's own reading of a reply.

use hookspan_connections::{Answer, Reply, Unread};
use hookspan_core::{Cause, Failure, Scope};
use hookspan_template::Expression;
use serde_json::Value;

/// In the order of their rank.
pub struct Conditions {
    pub retry_when: Option<Expression>,
    pub fail_when: Option<Expression>,
    pub ok_when: Option<Expression>,
}

impl Conditions {
    /// Puts the conditions before `usual`, which is how the answer would be sorted without them.
    pub fn judge(&self, answer: &Answer, scope: &Scope, usual: Result<(), Failure>) -> Result<(), Failure> {
        let ok_when = self.ok_when.as_ref().filter(|_| usual.is_err());
        if self.retry_when.is_none() && self.fail_when.is_none() && ok_when.is_none() {
            return usual;
        }
        let (reply, seen) = (head(answer), describe(answer));
        let extra = [scope.extra, &[("reply", &seen)]].concat();
        let scope = Scope { extra: &extra, ..*scope };
        let holds = |name, condition: Option<&Expression>| -> Result<_, Failure> {
            let Some(condition) = condition else { return Ok(None) };
            let held = match answer {
                Err(unread) if reads_body(condition) => Err(unread.failure()),
                _ => condition.test(&scope).map_err(|error| Failure::permanent(format!("{name}: {error}"))),
            };
            // A proxy's error page lacks the fields that the condition reads, and is still worth a retry.
            let held = held.or_else(|failure| if usual.is_err() { Ok(false) } else { Err(failure) })?;
            let (source, status) = (condition.source(), reply.status);
            Ok(held.then(|| Cause::new(format_args!("{name} `{source}` holds for HTTP {status}: {}", seen["body"]))))
        };
        if let Some(cause) = holds("retry_when", self.retry_when.as_ref())? {
            return match usual {
                Ok(()) | Err(Failure::Permanent(_)) => Err(Failure::Retry { cause, after: reply.retry_after() }),
                // These retry already, and also rest the connection or refresh its token.
                Err(failure) => Err(failure),
            };
        }
        if let Some(cause) = holds("fail_when", self.fail_when.as_ref())? {
            return Err(Failure::Permanent(cause));
        }
        holds("ok_when", ok_when)?.map_or(usual, |_| Ok(()))
    }
}

fn reads_body(condition: &Expression) -> bool {
    condition.references().iter().any(|path| path.iter().zip(["reply", "body"]).all(|(one, other)| one == other))
}

/// The status and the headers.
pub fn head(answer: &Answer) -> &Reply {
    answer.as_ref().unwrap_or_else(|unread| &unread.head)
}

/// How a reply is sorted by its status alone. Only a look-up whose result is wanted is made again.
pub fn by_status(unread: &Unread, wants_output: bool) -> Result<(), Failure> {
    unread.head.check()?;
    match unread.failure() {
        again @ Failure::Retry { .. } if wants_output => Err(again),
        _ => Ok(()),
    }
}

/// A reply as templates and conditions see it: `status`, `headers` and `body`.
pub fn describe(answer: &Answer) -> Value {
    answer.as_ref().map_or_else(Unread::describe, Reply::describe)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(conditions: [&str; 3], status: u16, body: &'static str) -> &'static str {
        let [retry_when, fail_when, ok_when] = conditions.map(|source| Expression::parse(source).ok());
        let reply = Reply { status: status.try_into().unwrap(), body: body.into(), ..Reply::default() };
        let usual = reply.check();
        let outcome = Conditions { retry_when, fail_when, ok_when }.judge(&Ok(reply), &Scope::default(), usual);
        outcome.map_or_else(|failure| failure.label(), |()| "ok")
    }

    fn sorted(retry_when: &str, fail_when: &str, status: u16, body: &'static str) -> &'static str {
        judged([retry_when, fail_when, ""], status, body)
    }

    #[test]
    fn ok_when_makes_any_failure_a_success_and_ranks_last() {
        assert_eq!([404, 401, 429, 503].map(|status| judged(["", "", "reply.status > 400"], status, "")), ["ok"; 4]);
        assert_eq!(judged(["true", "true", "true"], 404, ""), "retry");
        assert_eq!(judged(["false", "true", "true"], 404, ""), "permanent");
        assert_eq!(
            [200, 404, 503].map(|status| judged(["", "", "reply.body.exists"], status, "")),
            ["ok", "permanent", "retry"]
        );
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
