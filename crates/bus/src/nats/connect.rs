//! Connecting to NATS, for the bus and for the state store.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_nats::{Client, ConnectErrorKind, ConnectOptions, Event};
use hookspan_core::{Access, Backoff, BusError};

use crate::address::{self, Address, Login};
use crate::tls;

const RECONNECT: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));

/// Connects to one of the servers in `url`, and from then on reconnects for ever.
///
/// It is `Unavailable` while no server answers, and `Refused` when one turns down the login or
/// TLS fails. A request on the client times out after 2.5 s. The log names the `purpose`.
pub async fn connect(url: &str, access: &Access, purpose: &'static str) -> Result<Client, BusError> {
    let addresses = address::parse(url, ["nats", "tls"])?;
    let servers: Vec<String> = addresses.iter().map(Address::to_string).collect();
    let was_lost = AtomicBool::new(false);
    let mut options = ConnectOptions::new()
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
                Event::ServerError(error) => tracing::warn!(purpose, %error, "NATS reports an error"),
                _ => {}
            }
            async {}
        });

    // The servers of a cluster share their logins.
    options = match addresses.iter().find_map(|address| address.login.as_ref()) {
        Some(Login::Password { user, password }) => options.user_and_password(user.clone(), password.expose().into()),
        Some(Login::Token(token)) => options.token(token.expose().into()),
        None => options,
    };
    if let Some(path) = &access.credentials {
        options = options.credentials_file(path).await.map_err(|error| {
            BusError::Refused(format!("the NATS credentials in {} cannot be used: {error}", path.display()))
        })?;
    }
    if tls::is_wanted(access) || addresses.iter().any(|address| address.url.scheme() == "tls") {
        options = options.tls_client_config(tls::client_config(access)?).require_tls(true);
    }

    options.connect(&servers).await.map_err(|error| {
        let at = servers.join(", ");
        match error.kind() {
            ConnectErrorKind::AuthorizationViolation | ConnectErrorKind::Authentication => BusError::Refused(format!(
                "NATS at {at} refuses the login: check the password or token in the URL, or the credentials file"
            )),
            _ if tls::is_refusal(&error) => BusError::Refused(format!(
                "TLS with NATS at {at} fails ({error}): check the CA, the host name and the client certificate"
            )),
            ConnectErrorKind::ServerParse | ConnectErrorKind::Configuration => {
                BusError::Refused(format!("NATS at {at} cannot be used: {error}"))
            }
            _ => BusError::Unavailable(format!("NATS at {at} cannot be reached: {error}")),
        }
    })
}
