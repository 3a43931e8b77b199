//! Reading Slack's replies. The Web API reports most failures as 200 with `ok: false`, and an
//! incoming webhook as a status with a code for its body.

use std::time::Duration;

use hookspan_connections::Reply;
use hookspan_core::{Cause, Failure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// Where a message is. This is the output of an update.
#[derive(Clone, Serialize, Deserialize)]
pub struct Posted {
    /// The channel's id, whichever way the step named it.
    pub channel: String,
    pub ts: String,
}

impl Posted {
    pub fn made_up() -> Self {
        Self { channel: "C0000000000".into(), ts: "1700000000.000100".into() }
    }

    /// The output of a post. A message that is no reply is the first of its own thread.
    pub fn output(&self, thread_ts: Option<&str>) -> Value {
        json!({"channel": self.channel, "ts": self.ts, "thread_ts": thread_ts.unwrap_or(&self.ts)})
    }

    /// The reply with which Slack would announce it.
    pub fn to_reply(&self) -> String {
        json!({"ok": true, "channel": self.channel, "ts": self.ts}).to_string()
    }
}

/// What `chat.postMessage` answers.
pub struct Receipt {
    pub posted: Posted,
    /// Slack says that the message is in no thread. That is all it says of a reply to a deleted message.
    pub stands_alone: bool,
    thread_ts: Option<String>,
}

impl Receipt {
    pub fn read(reply: &Reply) -> Result<Self, Failure> {
        let body = web_api(reply)?;
        let text = |name: &str| body[name].as_str().unwrap_or_default().to_owned();
        let stands_alone = body["message"].is_object() && body["message"]["thread_ts"].is_null();
        let thread_ts = body["message"]["thread_ts"].as_str().map(str::to_owned);
        Ok(Self { posted: Posted { channel: text("channel"), ts: text("ts") }, stands_alone, thread_ts })
    }

    /// `asked` is the `thread_ts` that the message was sent with.
    pub fn output(&self, asked: Option<&str>) -> Value {
        self.posted.output(self.thread_ts.as_deref().or(asked).filter(|_| !self.stands_alone))
    }
}

/// The body of a Web API reply that says `ok`.
pub fn web_api(reply: &Reply) -> Result<Value, Failure> {
    let body = reply.json()?;
    if body["ok"] == true {
        return Ok(body);
    }
    Err(refusal(body["error"].as_str().unwrap_or("neither ok nor an error code"), &body, reply))
}

/// Sorts the reply of an incoming webhook or a `response_url`.
pub fn webhook(reply: &Reply) -> Result<(), Failure> {
    let text = reply.text();
    match (reply.check(), text.trim()) {
        (Err(Failure::Permanent(_)), code) if is_code(code) => Err(refusal(code, &Value::Null, reply)),
        (Ok(()), _) if reply.json().is_ok_and(|body| body["ok"] == false) => web_api(reply).map(drop),
        (outcome, _) => outcome,
    }
}

fn is_code(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
}

fn refusal(code: &str, body: &Value, reply: &Reply) -> Failure {
    let details = body["response_metadata"]["messages"].as_array().or(body["errors"].as_array());
    let details = details.into_iter().flatten().filter_map(Value::as_str);
    let scope = body["needed"].as_str().map(|scope| format!("the app needs the scope {scope}"));
    let parts: Vec<_> = [code].into_iter().chain(details).chain(scope.as_deref()).chain(advice(code)).collect();
    let cause = Cause::new(format_args!("Slack answered {}", parts.join(": ")));
    match code {
        "ratelimited" | "rate_limited" => reply.throttled(cause),
        "message_limit_exceeded" => Failure::Retry { cause, after: Some(Duration::from_secs(60)) },
        "service_unavailable"
        | "internal_error"
        | "fatal_error"
        | "request_timeout"
        | "team_added_to_org"
        | "org_login_required"
        | "update_failed"
        | "external_channel_migrating" => Failure::Retry { cause, after: reply.retry_after() },
        "not_authed" | "invalid_auth" | "token_expired" | "token_revoked" | "account_inactive" => {
            Failure::Credentials(cause)
        }
        // An incoming webhook's address is its credential.
        "invalid_token" | "no_active_hooks" | "no_service" | "no_service_id" | "no_team" | "team_disabled" => {
            Failure::Credentials(cause)
        }
        _ => Failure::Permanent(cause),
    }
}

fn advice(code: &str) -> Option<&'static str> {
    Some(match code {
        "channel_not_found" => "check the channel, and if it is private, invite the app to it",
        "not_in_channel" => "invite the app to the channel, or give it the scope chat:write.public",
        "users_not_found" => "nobody in the Slack workspace has this email address",
        "cant_update_message" => "an app can update only its own messages",
        "expired_url" | "used_url" => "a response_url takes five answers, within 30 minutes",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(status: u16, body: impl ToString) -> Reply {
        Reply { status: status.try_into().unwrap(), body: body.to_string().into(), ..Reply::default() }
    }

    #[test]
    fn each_code_sorts_into_its_failure() {
        let sorted = |code| web_api(&reply(200, json!({"ok": false, "error": code}))).unwrap_err().label();
        assert_eq!(["ratelimited", "rate_limited"].map(sorted), ["throttled"; 2]);
        assert_eq!(["internal_error", "message_limit_exceeded"].map(sorted), ["retry"; 2]);
        assert_eq!(["invalid_auth", "token_revoked"].map(sorted), ["credentials"; 2]);
        assert_eq!(["missing_scope", "is_archived", "never_seen_before"].map(sorted), ["permanent"; 3]);
    }

    #[test]
    fn a_missing_scope_is_named() {
        let body = json!({"ok": false, "error": "missing_scope", "needed": "chat:write"});
        let cause = web_api(&reply(200, body)).unwrap_err().to_string();
        assert_eq!(cause, "Slack answered missing_scope: the app needs the scope chat:write");
    }

    #[test]
    fn a_revoked_webhook_pauses_and_a_bad_message_does_not() {
        let sorted = |(status, body)| webhook(&reply(status, body)).map_or_else(|failure| failure.label(), |()| "ok");
        assert_eq!([(403, "invalid_token"), (404, "no_service")].map(sorted), ["credentials"; 2]);
        assert_eq!([(400, "no_text"), (410, "channel_is_archived")].map(sorted), ["permanent"; 2]);
        assert_eq!([(200, "ok"), (500, "rollup_error"), (429, "")].map(sorted), ["ok", "retry", "throttled"]);
    }
}
