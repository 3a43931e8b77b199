//! Connecting to RabbitMQ.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::BusError;
use lapin::protocol::AMQPError;
use lapin::tcp::RustlsConnector;
use lapin::uri::AMQPUri;
use lapin::{AsyncTcpStream, Connection, ConnectionProperties, ErrorKind};
use rustls::ClientConfig;

use crate::address::{self, Address, Login};
use crate::{Proof, tls};

/// The broker takes back a mute replica's messages after two or three of these, so about when the
/// replica's leases end.
const HEARTBEAT_SECONDS: u16 = 3;

const PATIENCE: Duration = Duration::from_secs(5);

const ACCESS_REFUSED: u16 = 403;
pub const NOT_FOUND: u16 = 404;
pub const RESOURCE_LOCKED: u16 = 405;
const NOT_ALLOWED: u16 = 530;

/// One node of the broker.
pub struct Node {
    address: Address,
    uri: AMQPUri,
    tls: Option<Arc<ClientConfig>>,
}

/// Reads URLs joined by commas.
pub fn nodes(url: &str, proof: &Proof) -> Result<Vec<Node>, BusError> {
    let addresses = address::parse(url, ["amqp", "amqps"])?;
    let first_login = addresses.iter().find_map(|address| address.login.clone());
    let node = |address: Address| {
        let unreadable = |why| BusError::Refused(format!("the address {address} cannot be read: {why}"));
        let mut uri: AMQPUri = address.url.as_str().parse().map_err(unreadable)?;
        let login = &mut uri.authority.userinfo;
        match address.login.as_ref().or(first_login.as_ref()) {
            Some(Login::Password { user, password }) => {
                (login.username, login.password) = (user.clone(), password.expose().into());
            }
            Some(_) => return Err(unreadable("its login is not USER:PASSWORD".into())),
            None => {}
        }
        // Whoever ends the address with a slash means the default virtual host, not one with no name.
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        let tls = match address.url.scheme() {
            "amqps" => Some(Arc::new(proof.tls_config())),
            _ if proof.tls.is_some() => {
                return Err(BusError::Refused(format!(
                    "a certificate is given, but {address} has no TLS: use amqps://"
                )));
            }
            _ => None,
        };
        Ok(Node { address, uri, tls })
    };
    addresses.into_iter().map(node).collect()
}

impl Node {
    /// `purpose` names the connection in the broker's lists.
    pub async fn connect(&self, purpose: &str) -> Result<Connection, BusError> {
        let tls = self.tls.clone().map(RustlsConnector::from);
        let properties = ConnectionProperties::default().with_connection_name(format!("hookspan {purpose}").into());
        let connecting = Connection::connector(
            self.uri.clone(),
            lapin::runtime::default_runtime().map_err(failed)?,
            async move |uri, runtime| {
                let host = uri.authority.host;
                let plain =
                    AsyncTcpStream::connect(&runtime, runtime.to_socket_addrs((host.clone(), uri.authority.port)));
                Ok(match &tls {
                    Some(tls) => plain.await?.into_rustls(tls, &host).await?,
                    None => plain.await?,
                })
            },
            properties,
        );
        let broker = format!("RabbitMQ at {}", self.address);
        let explain = |error: lapin::Error| match refusal(&error) {
            Some(refusal) if [ACCESS_REFUSED, NOT_ALLOWED].contains(&refusal.get_id()) => BusError::Refused(format!(
                "{broker} refuses the login ({}): check the user, the password and the virtual host in the URL",
                refusal.get_message()
            )),
            _ if tls::is_refusal(&error) => BusError::Refused(format!(
                "TLS with {broker} fails ({error}): check the CA, the host name and the client certificate"
            )),
            _ => BusError::Unavailable(format!("{broker} cannot be reached: {error}")),
        };
        let late = |_| BusError::Unavailable(format!("{broker} did not answer within {PATIENCE:?}"));
        tokio::time::timeout(PATIENCE, connecting).await.map_err(late)?.map_err(explain)
    }
}

/// What the broker said when it closed a channel or a connection.
pub fn refusal(error: &lapin::Error) -> Option<&AMQPError> {
    match error.kind() {
        ErrorKind::ProtocolError(refusal) => Some(refusal),
        _ => None,
    }
}

pub fn has_code(error: &lapin::Error, code: u16) -> bool {
    refusal(error).is_some_and(|refusal| refusal.get_id() == code)
}

pub fn failed(error: lapin::Error) -> BusError {
    match refusal(&error) {
        Some(refusal) if refusal.get_id() == ACCESS_REFUSED => {
            BusError::Refused(format!("RabbitMQ answers: {}", refusal.get_message()))
        }
        Some(refusal) => BusError::Unavailable(format!("RabbitMQ answers: {}", refusal.get_message())),
        None => BusError::Unavailable(format!("the connection to RabbitMQ has failed: {error}")),
    }
}
