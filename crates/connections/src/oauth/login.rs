//! The two halves of `hookspan login`. What links them travels with the person who logs in, so
//! each half may reach another replica.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hookspan_core::{Failure, Millis, Secret};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::provider::{fields_of, read_tokens};
use super::{Grant, OAuth};

/// A login that has begun.
#[derive(Clone, Serialize, Deserialize)]
pub struct Login {
    /// For the person to open.
    pub url: String,
    pub redirect_uri: String,
    /// What to check when the provider shows an error page in place of redirecting.
    pub help: String,
    state: String,
    verifier: String,
    /// The field that the redirect will carry.
    expects: String,
}

/// A login that is stored.
#[derive(Serialize, Deserialize)]
pub struct LoggedIn {
    /// Whether it has a refresh token, and so outlasts `expires`.
    pub renews: bool,
    pub expires: Option<Millis>,
}

impl Login {
    /// Checks that an address could be this login's redirect, without using it up.
    pub fn check(&self, address: &str) -> Result<(), String> {
        let (answer, expects) = (answer_in(address), &self.expects);
        if address.contains("response_type=") {
            Err("that is the address of the login page: open it, and give the one where the browser ends up".into())
        // Bluescape's documents show redirects with no `state` at all.
        } else if answer.get("state").is_some_and(|state| *state != self.state) {
            Err("that address belongs to another login: its `state` differs".into())
        } else if answer.contains_key(expects) || answer.contains_key("error") {
            Ok(())
        } else {
            Err(format!("that address has no `{expects}=`: give all of it, as the browser shows it after the login"))
        }
    }

    /// Whether an address carries this login's `state`. One that no person pasted must.
    pub fn is_answered_by(&self, address: &str) -> bool {
        answer_in(address).get("state").is_some_and(|state| *state == self.state)
    }
}

impl OAuth {
    pub fn begin_login(&self) -> Result<Login, Failure> {
        let (name, provider) = (&self.connection, &self.provider);
        let (response_type, expects) = match provider.grant {
            Grant::AuthorizationCode => ("code", "code"),
            Grant::Implicit => ("token", "access_token"),
            Grant::ClientCredentials => {
                return Err(Failure::permanent(format!(
                    "connection \"{name}\" uses client credentials, and needs no login"
                )));
            }
        };
        let missing = || Failure::permanent(format!("connection \"{name}\" needs an `authorize_url` under `oauth:`"));
        let mut url = provider.authorize_url.clone().ok_or_else(missing)?;
        let random = || super::random::<32>().map(|bytes| URL_SAFE_NO_PAD.encode(bytes));
        let (state, verifier) =
            random().zip(random()).ok_or_else(|| Failure::retry("the system has no random numbers"))?;

        let mut query = url.query_pairs_mut();
        query.append_pair("response_type", response_type).append_pair("client_id", &provider.client_id);
        query.append_pair("redirect_uri", &provider.redirect_uri).append_pair("state", &state);
        query.extend_pairs(provider.scope_and_params());
        // OpenID Connect grants `offline_access` only with this prompt.
        let has_scope = |wanted| provider.scope.iter().flat_map(|scope| scope.split(' ')).any(|scope| scope == wanted);
        if has_scope("openid") && has_scope("offline_access") && !provider.params.contains_key("prompt") {
            query.append_pair("prompt", "consent");
        }
        if provider.pkce && provider.grant == Grant::AuthorizationCode {
            let challenge = URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, verifier.as_bytes()));
            query.append_pair("code_challenge", &challenge).append_pair("code_challenge_method", "S256");
        }
        drop(query);

        let symptom = if provider.is_bluescape { "\"Oops, something went wrong\"" } else { "an error" };
        let help = format!("If the page shows {symptom}, the redirect URL may differ. {}", provider.redirect_help());
        Ok(Login {
            url: url.into(),
            redirect_uri: provider.redirect_uri.clone(),
            help,
            state,
            verifier,
            expects: expects.into(),
        })
    }

    pub async fn finish_login(self: &Arc<Self>, login: &Login, redirected_to: &str) -> Result<LoggedIn, Failure> {
        login.check(redirected_to).map_err(Failure::permanent)?;
        let answer = answer_in(redirected_to);
        let field = |name| answer.get(name).and_then(Value::as_str).filter(|value| !value.is_empty());
        if let Some(error) = field("error") {
            let mut said =
                field("error_description").map_or(error.into(), |description| format!("{error} ({description})"));
            if said.to_lowercase().contains("redirect") {
                said = format!("{said}. {}", self.provider.redirect_help());
            }
            return Err(Failure::permanent(format!("the provider refused the login: {said}")));
        }
        let empty = || Failure::permanent(format!("the `{}` in that address is empty", login.expects));
        let tokens = match self.provider.grant {
            Grant::Implicit => read_tokens(&answer, Millis::now()).ok_or_else(empty)?,
            _ => {
                let code = Secret::issued(field("code").ok_or_else(empty)?);
                self.provider.redeem(&self.client, code.expose(), &login.verifier).await?
            }
        };
        let logged_in = LoggedIn { renews: tokens.refresh.is_some(), expires: tokens.expires };
        self.in_turn(|oauth| async move {
            oauth.under_lease(async { oauth.keep(oauth.load().await?, tokens).await }).await
        })
        .await?;
        tracing::info!(connection = self.connection, "logged in");
        Ok(logged_in)
    }
}

/// The fields in the query and the fragment of an address, however it was pasted.
fn answer_in(address: &str) -> Map<String, Value> {
    let address = address.trim().trim_matches(['"', '\'', '<', '>']);
    let (address, fragment) = address.split_once('#').unwrap_or((address, ""));
    let query = address.split_once('?').map_or(address, |(_, query)| query);
    fields_of(&format!("{query}&{fragment}"))
}
