//! The provider's token endpoint: what is sent to it, and what its answers mean.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hookspan_core::{Cause, Failure, Millis, Secret};
use http::header::{ACCEPT, AUTHORIZATION};
use serde_json::{Map, Value};
use url::Url;

use super::vault::Tokens;
use super::{ClientAuth, Encoding, Grant};
use crate::client::{Client, proxy_as_outage};
use crate::request::JSON;
use crate::{Authorization, Reply, Request, address};

/// Codes that say "later", some of which Slack sends under status 200.
const PASSING: &[&str] = &[
    "fatal_error",
    "internal_error",
    "ratelimited",
    "request_timeout",
    "server_error",
    "service_unavailable",
    "slow_down",
    "temporarily_unavailable",
];

/// Parameters that steer the login page. Some token endpoints refuse them.
const FOR_LOGIN_PAGE: &[&str] = &[
    "access_type",
    "approval_prompt",
    "display",
    "domain_hint",
    "hd",
    "include_granted_scopes",
    "login_hint",
    "max_age",
    "nonce",
    "prompt",
    "response_mode",
    "response_type",
    "ui_locales",
];

/// The checked `oauth:` settings of a connection.
pub(crate) struct Provider {
    pub grant: Grant,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// The `refresh_token` in the file.
    pub seed: Option<Secret>,
    pub redirect_uri: String,
    pub scope: Option<String>,
    pub params: BTreeMap<String, String>,
    pub authorize_url: Option<Url>,
    pub token_url: Url,
    pub encoding: Encoding,
    pub client_auth: ClientAuth,
    pub pkce: bool,
    /// Bluescape wants `redirect_uri` in a refresh too, and has its own meaning for 405.
    pub is_bluescape: bool,
}

impl Provider {
    pub(super) async fn refresh(&self, client: &Client, refresh_token: &str) -> Result<Tokens, Failure> {
        let mut fields = vec![("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        if self.is_bluescape {
            fields.push(("redirect_uri", &self.redirect_uri));
        }
        let mut tokens = self.ask(client, self.with_params(fields)).await?;
        // A provider that does not rotate sends none, and the old one stays good.
        tokens.refresh.get_or_insert_with(|| refresh_token.into());
        Ok(tokens)
    }

    pub(super) async fn client_credentials(&self, client: &Client) -> Result<Tokens, Failure> {
        let mut fields = vec![("grant_type", "client_credentials")];
        fields.extend(self.scope_and_params());
        self.ask(client, fields).await
    }

    pub(super) async fn redeem(&self, client: &Client, code: &str, verifier: &str) -> Result<Tokens, Failure> {
        let mut fields =
            vec![("grant_type", "authorization_code"), ("code", code), ("redirect_uri", &self.redirect_uri)];
        if self.pkce {
            fields.push(("code_verifier", verifier));
        }
        self.ask(client, self.with_params(fields)).await
    }

    /// Adds those of `params` that are for the token endpoint too, such as `resource`.
    fn with_params<'a>(&'a self, mut fields: Vec<(&'a str, &'a str)>) -> Vec<(&'a str, &'a str)> {
        for (name, value) in &self.params {
            if !FOR_LOGIN_PAGE.contains(&name.as_str()) && fields.iter().all(|(taken, _)| taken != name) {
                fields.push((name, value));
            }
        }
        fields
    }

    pub(super) fn scope_and_params(&self) -> impl Iterator<Item = (&str, &str)> {
        let scope = self.scope.as_deref().map(|scope| ("scope", scope));
        scope.into_iter().chain(self.params.iter().map(|(name, value)| (name.as_str(), value.as_str())))
    }

    async fn ask<'a>(&'a self, client: &Client, mut fields: Vec<(&'a str, &'a str)>) -> Result<Tokens, Failure> {
        // One whose reply is lost is made again, since nothing else brings a token.
        let mut request = Request { is_look_up: true, ..Request::post("").header(ACCEPT, JSON) };
        let secret = self.client_secret.as_ref().map(Secret::expose);
        let encode = |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        let basic = secret.filter(|_| self.client_auth == ClientAuth::Basic);
        match basic.and_then(|secret| Authorization::basic(&encode(&self.client_id), &encode(secret))) {
            Some(basic) => request = request.header(AUTHORIZATION, basic.0),
            None => {
                fields.push(("client_id", &self.client_id));
                fields.extend(secret.map(|secret| ("client_secret", secret)));
            }
        }
        let request = match self.encoding {
            Encoding::Form => request.form(fields),
            Encoding::Json => request.json(Value::from_iter(fields).to_string()),
        };
        let asked = Millis::now();
        let reply =
            match client.send(&request, &self.token_url, request.headers.clone()).await.map_err(proxy_as_outage)? {
                Err(unread) if unread.head.status.is_success() => return Err(unread.failure()),
                answer => answer.unwrap_or_else(|unread| unread.head),
            };
        let body = match reply.parsed() {
            Some(Value::Object(body)) => body,
            _ => fields_of(&reply.text()),
        };
        let tokens = read_tokens(&body, asked).filter(|_| reply.status.is_success());
        tokens.ok_or_else(|| self.refusal(&reply, &body))
    }

    fn refusal(&self, reply: &Reply, body: &Map<String, Value>) -> Failure {
        let code = body.get("error").and_then(Value::as_str);
        let said = match (code, body.get("error_description").and_then(Value::as_str)) {
            (Some(code), Some(description)) => format!("{code} ({description})"),
            (Some(code), None) => code.into(),
            // It may hold a token under a name that we do not know, so it is not quoted.
            (None, _) if reply.status.is_success() => format!("HTTP {} with no `access_token`", reply.status),
            (None, _) => reply.summary(),
        };
        let cause = format!("the token endpoint at {} answered {said}", address::host(&self.token_url));
        if matches!(reply.status.as_u16(), 408 | 429 | 500..) || code.is_some_and(|code| PASSING.contains(&code)) {
            return Failure::Retry { cause: Cause::new(cause), after: reply.retry_after() };
        }
        let help = match (reply.status.as_u16(), code) {
            (405, _) if self.is_bluescape => {
                ". Bluescape answers 405 until the application is allowed: an admin of your organization must \
                 authorize it once, for example by running `hookspan login` as themselves"
                    .into()
            }
            _ if said.to_lowercase().contains("redirect") => format!(". {}", self.redirect_help()),
            (_, Some("invalid_client" | "invalid_client_id" | "bad_client_secret")) => {
                ". Check `client_id` and `client_secret`".into()
            }
            (300..=399 | 404 | 405, _) => ". Check `token_url`".into(),
            _ => String::new(),
        };
        Failure::credentials(cause + &help)
    }

    pub(super) fn redirect_help(&self) -> String {
        format!(
            "The application's redirect URL at the provider must be exactly the `redirect_uri`, {}",
            self.redirect_uri
        )
    }
}

/// The fields of a query, a fragment or a form.
pub(super) fn fields_of(text: &str) -> Map<String, Value> {
    form_urlencoded::parse(text.as_bytes()).map(|(name, value)| (name.into_owned(), value.into())).collect()
}

/// Reads the tokens that were asked for at `asked`.
pub(super) fn read_tokens(fields: &Map<String, Value>, asked: Millis) -> Option<Tokens> {
    let token = |name| fields.get(name)?.as_str().filter(|token| !token.is_empty()).map(str::to_owned);
    let access = token("access_token")?;
    let expires = (fields.get("expires_in").and_then(seconds).map(|lifetime| asked + lifetime))
        .or_else(|| moment(fields.get("expires_at")?))
        .or_else(|| jwt_expiry(&access))
        // A token that seems born expired means that a clock is wrong. A 401 will tell.
        .filter(|expires| *expires > Millis::now());
    Some(Tokens { access: Some(access), refresh: token("refresh_token"), obtained: asked, expires }.remembered())
}

fn seconds(value: &Value) -> Option<Duration> {
    Duration::try_from_secs_f64(value.as_f64().or_else(|| value.as_str()?.parse().ok())?).ok()
}

/// Seconds or milliseconds since the epoch, or an RFC 3339 time.
fn moment(value: &Value) -> Option<Millis> {
    match seconds(value) {
        Some(number) if number.as_secs() > 100_000_000_000 => Some(Millis(number.as_secs())),
        Some(number) => Some(Millis(0) + number),
        None => Millis::parse(value.as_str()?),
    }
}

fn jwt_expiry(token: &str) -> Option<Millis> {
    let claims = URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?.trim_end_matches('=')).ok()?;
    moment(serde_json::from_slice::<Value>(&claims).ok()?.get("exp")?)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn expiry_comes_from_expires_in_then_expires_at_then_the_jwt() {
        let now = Millis::now();
        let expiry = |reply: Value| read_tokens(reply.as_object().unwrap(), now).unwrap().expires;
        let jwt = format!("e30.{}.c2ln", URL_SAFE_NO_PAD.encode(r#"{"exp":5000000000}"#));
        let minute = Some(now + Duration::from_secs(60));
        assert_eq!(expiry(json!({"access_token": jwt, "expires_in": 60, "expires_at": 1})), minute);
        assert_eq!(expiry(json!({"access_token": "a", "expires_in": "60"})), minute);
        for at in [json!(4102444800u64), json!(4102444800000u64), json!("2100-01-01T00:00:00Z")] {
            assert_eq!(expiry(json!({"access_token": jwt, "expires_at": at})), Some(Millis(4_102_444_800_000)));
        }
        assert_eq!(expiry(json!({"access_token": jwt})), Some(Millis(5_000_000_000_000)));
        assert_eq!(expiry(json!({"access_token": "a.b.c", "expires_in": null})), None);
        assert_eq!(expiry(json!({"access_token": "a", "expires_at": 1557516963})), None);
    }
}
