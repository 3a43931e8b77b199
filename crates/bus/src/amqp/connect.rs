//! Connecting to RabbitMQ.

use std::sync::Arc;
use std::time::Duration;

use hookspan_connect::address::{self, Address, Login};
use hookspan_connect::tls;
use hookspan_core::BusError;
use lapin::protocol::AMQPError;
use lapin::tcp::RustlsConnector;
use lapin::uri::AMQPUri;
use lapin::{AsyncTcpStream, Connection, ConnectionProperties, ErrorKind};
use rustls::ClientConfig;

use crate::Options;
use crate::broker::within;

/// The broker takes back a mute replica's messages after two or three of these, so about when the
/// replica's leases end.
const HEARTBEAT_SECONDS: u16 = 3;

const PATIENCE: Duration = Duration::from_secs(5);

const ACCESS_REFUSED: u16 = 403;
pub(super) const NOT_FOUND: u16 = 404;
pub(super) const RESOURCE_LOCKED: u16 = 405;
const NOT_ALLOWED: u16 = 530;

/// One node of the broker.
pub(super) struct Node {
    address: Address,
    uri: AMQPUri,
    tls: Option<Arc<ClientConfig>>,
}

pub(super) fn nodes(options: &Options) -> Result<Vec<Node>, BusError> {
    if options.access.credentials.is_some() {
        return Err(BusError::Refused("--bus-credentials is for NATS; put RabbitMQ's login in the URL".into()));
    }
    let addresses = address::parse(&options.url, ["amqp", "amqps"])?;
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
            "amqps" => Some(Arc::new(tls::client_config(&options.access)?)),
            _ if tls::is_wanted(&options.access) => {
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
        within(PATIENCE, &broker, async { connecting.await.map_err(explain) }).await
    }
}

/// What the broker said when it closed a channel or a connection.
pub(super) fn refusal(error: &lapin::Error) -> Option<&AMQPError> {
    match error.kind() {
        ErrorKind::ProtocolError(refusal) => Some(refusal),
        _ => None,
    }
}

pub(super) fn has_code(error: &lapin::Error, code: u16) -> bool {
    refusal(error).is_some_and(|refusal| refusal.get_id() == code)
}

pub(super) fn failed(error: lapin::Error) -> BusError {
    match refusal(&error) {
        Some(refusal) if refusal.get_id() == ACCESS_REFUSED => {
            BusError::Refused(format!("RabbitMQ answers: {}", refusal.get_message()))
        }
        Some(refusal) => BusError::Unavailable(format!("RabbitMQ answers: {}", refusal.get_message())),
        None => BusError::Unavailable(format!("the connection to RabbitMQ has failed: {error}")),
    }
}
