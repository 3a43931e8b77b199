//! The connection to NATS, with its login and its TLS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{Client, ConnectError, ConnectErrorKind, ConnectOptions, Event};
use hookspan_core::{Access, Backoff, BusError, Secret};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::address::{self, Address, Login};
use crate::{Proof, tls};

const RECONNECT: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));

/// The errors that the server sends on its own. It gives the request that caused one no answer.
#[derive(Default)]
pub(super) struct Complaints {
    /// What it last said that the user may not do.
    pub denial: Mutex<Option<String>>,
    /// How many times it has said so, and the last of them.
    pub denials: watch::Sender<(u64, String)>,
    /// Too many subscriptions are being made on purpose.
    pub is_counting: AtomicBool,
}

/// Connects to one of the servers in `url`, and from then on reconnects for ever.
///
/// It is `Unavailable` while no server answers, and `Refused` when one turns down the login or
/// TLS fails. A request on the client times out after 2.5 s. The log names the `purpose`.
pub async fn connect(url: &str, access: &Access, purpose: &'static str) -> Result<Client, BusError> {
    connect_noting(url, &Proof::read(access)?, purpose, &Arc::default()).await
}

pub(super) async fn connect_noting(
    url: &str,
    proof: &Proof,
    purpose: &'static str,
    complaints: &Arc<Complaints>,
) -> Result<Client, BusError> {
    let addresses = address::parse(url, ["nats", "tls"])?;
    let servers: Vec<String> = addresses.iter().map(Address::to_string).collect();
    let explain = |error| explain(&error, &servers.join(", "));
    let options = || with_login(base_options(purpose, complaints.clone()), &addresses, proof);
    if proof.tls.is_none() && addresses.iter().all(|address| address.url.scheme() != "tls") {
        return options()?.connect(&servers).await.map_err(explain);
    }
    let secured = || Ok::<_, BusError>(options()?.tls_client_config(proof.tls_config()).require_tls(true));
    let unreached = match secured()?.connect(&servers).await.map_err(explain) {
        Err(error @ BusError::Unavailable(_)) => error,
        settled => return settled,
    };
    // A server with `handshake_first` says nothing before TLS, so it can only be told by trying.
    secured()?.tls_first().connect(&servers).await.map_err(|error| match explain(error) {
        BusError::Unavailable(_) => unreached,
        refusal => refusal,
    })
}

fn base_options(purpose: &'static str, complaints: Arc<Complaints>) -> ConnectOptions {
    let was_lost = AtomicBool::new(false);
    ConnectOptions::new()
        .name("hookspan")
        .connection_timeout(Duration::from_secs(3))
        .request_timeout(Some(Duration::from_millis(2500)))
        // A server that has gone mute is left after three of these.
        .ping_interval(Duration::from_secs(2))
        .reconnect_delay_callback(|attempts| match attempts {
            0 | 1 => Duration::ZERO,
            _ => RECONNECT.after(u32::try_from(attempts - 1).unwrap_or(u32::MAX)),
        })
        .event_callback(move |event| {
            match event {
                Event::Disconnected if !was_lost.swap(true, Relaxed) => {
                    tracing::warn!(purpose, "the connection to NATS is lost; reconnecting")
                }
                Event::Connected if was_lost.swap(false, Relaxed) => tracing::info!(purpose, "NATS is connected again"),
                Event::ServerError(error) => {
                    if !complaints.is_counting.load(Relaxed) {
                        tracing::warn!(purpose, %error, "NATS reports an error");
                    }
                    let text = error.to_string();
                    // The bridge does without the account's limits.
                    if text.contains("Permissions Violation") && !text.contains(".API.INFO") {
                        complaints.denials.send_modify(|(count, last)| (*count, *last) = (*count + 1, text.clone()));
                        *complaints.denial.lock() = Some(text);
                    }
                }
                _ => {}
            }
            async {}
        })
}

fn with_login(options: ConnectOptions, addresses: &[Address], proof: &Proof) -> Result<ConnectOptions, BusError> {
    // The servers of a cluster share their logins.
    let options = match addresses.iter().find_map(|address| address.login.as_ref()) {
        Some(Login::Password { user, password }) => options.user_and_password(user.clone(), password.expose().into()),
        Some(Login::Token(token)) => options.token(token.expose().into()),
        None => options,
    };
    match &proof.credentials {
        Some(text) => with_credentials(options, text.expose()).map_err(BusError::Refused),
        None => Ok(options),
    }
}

/// Checks the text of a credentials file.
pub fn check_credentials(text: &str) -> Result<(), String> {
    with_credentials(ConnectOptions::new(), text).map(drop)
}

fn with_credentials(options: ConnectOptions, text: &str) -> Result<ConnectOptions, String> {
    // Every JWT begins so.
    if text.lines().any(|line| line.trim_start().starts_with("eyJ")) {
        return options.credentials(text).map_err(|error| error.to_string());
    }
    let seed = user_seed(text).ok_or("the file holds neither a JWT nor a user's nkey seed (SU…)")?;
    Ok(options.nkey(Secret::new(seed).expose().into()))
}

fn user_seed(text: &str) -> Option<&str> {
    text.split(|c: char| !c.is_ascii_alphanumeric()).find(|word| word.starts_with("SU") && word.len() == 58)
}

fn explain(error: &ConnectError, at: &str) -> BusError {
    match error.kind() {
        ConnectErrorKind::AuthorizationViolation | ConnectErrorKind::Authentication => BusError::Refused(format!(
            "NATS at {at} refuses the login: check the password or token in the URL, or the credentials file"
        )),
        _ if tls::is_refusal(error) => BusError::Refused(format!(
            "TLS with NATS at {at} fails ({error}): check the CA, the host name and the client certificate"
        )),
        ConnectErrorKind::ServerParse | ConnectErrorKind::Configuration => {
            BusError::Refused(format!("NATS at {at} cannot be used: {error}"))
        }
        _ => BusError::Unavailable(format!("NATS at {at} cannot be reached: {error}")),
    }
}
