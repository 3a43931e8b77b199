//! The connection to NATS, with its login and its TLS.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{Client, ConnectError, ConnectErrorKind, ConnectOptions, Event};
use hookspan_core::{Access, Backoff, BusError, Secret};
use parking_lot::Mutex;

use crate::address::{self, Address, Login};
use crate::tls;

const RECONNECT: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));

/// The errors that the server sends on its own. It gives the request that caused one no answer.
#[derive(Default)]
pub(super) struct Complaints {
    /// What it last said that the user may not do.
    pub denial: Mutex<Option<String>>,
    /// Too many subscriptions are being made on purpose.
    pub is_counting: AtomicBool,
}

/// Connects to one of the servers in `url`, and from then on reconnects for ever.
///
/// It is `Unavailable` while no server answers, and `Refused` when one turns down the login or
/// TLS fails. A request on the client times out after 2.5 s. The log names the `purpose`.
pub async fn connect(url: &str, access: &Access, purpose: &'static str) -> Result<Client, BusError> {
    connect_noting(url, access, purpose, &Arc::default()).await
}

pub(super) async fn connect_noting(
    url: &str,
    access: &Access,
    purpose: &'static str,
    complaints: &Arc<Complaints>,
) -> Result<Client, BusError> {
    let addresses = address::parse(url, ["nats", "tls"])?;
    let servers: Vec<String> = addresses.iter().map(Address::to_string).collect();
    let explain = |error| explain(&error, &servers.join(", "));
    let options = || with_login(base_options(purpose, complaints.clone()), &addresses, access);
    if !tls::is_wanted(access) && addresses.iter().all(|address| address.url.scheme() != "tls") {
        return options()?.connect(&servers).await.map_err(explain);
    }
    let secured = || Ok::<_, BusError>(options()?.tls_client_config(tls::client_config(access)?).require_tls(true));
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
                        *complaints.denial.lock() = Some(text);
                    }
                }
                _ => {}
            }
            async {}
        })
}

fn with_login(options: ConnectOptions, addresses: &[Address], access: &Access) -> Result<ConnectOptions, BusError> {
    // The servers of a cluster share their logins.
    let options = match addresses.iter().find_map(|address| address.login.as_ref()) {
        Some(Login::Password { user, password }) => options.user_and_password(user.clone(), password.expose().into()),
        Some(Login::Token(token)) => options.token(token.expose().into()),
        None => options,
    };
    match &access.credentials {
        Some(path) => with_credentials(options, path),
        None => Ok(options),
    }
}

fn with_credentials(options: ConnectOptions, path: &Path) -> Result<ConnectOptions, BusError> {
    let unusable = |why: &dyn std::fmt::Display| {
        BusError::Refused(format!("the NATS credentials in {} cannot be used: {why}", path.display()))
    };
    let text = std::fs::read_to_string(path).map_err(|error| unusable(&error))?;
    // Every JWT begins so.
    if text.lines().any(|line| line.trim_start().starts_with("eyJ")) {
        return options.credentials(&text).map_err(|error| unusable(&error));
    }
    let seed =
        user_seed(&text).ok_or_else(|| unusable(&"the file holds neither a JWT nor a user's nkey seed (SU…)"))?;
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
