//! `type: nats` and `type: amqp`

use std::sync::Arc;
use std::time::Duration;

use hookspan_config::{At, Diagnostics, Kind, Node, Rate, Span};
use hookspan_connect::nats::{JetStream, check_credentials, check_domain};
use hookspan_connect::{Proof, address, amqp};
use hookspan_core::{Failure, Secret};
use schemars::JsonSchema;
use serde::Deserialize;

use super::draft::Draft;
use super::shared::Certificates;
use crate::address::stand_in;
use crate::brokers::amqp::Amqp;
use crate::brokers::nats::Nats;
use crate::brokers::{Broker, Link};
use crate::connection::{Connection, Profile};
use crate::services::Context;
use crate::written::given;

pub(super) const NATS: Kind<Context, Arc<Connection>> =
    Kind { name: "nats", schema: NatsConnection::json_schema, build: nats };
pub(super) const AMQP: Kind<Context, Arc<Connection>> =
    Kind { name: "amqp", schema: AmqpConnection::json_schema, build: amqp };

const TIMEOUT: Duration = Duration::from_secs(10);

/// Another program's NATS, whatever `--bus` is.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NatsConnection {
    /// `nats://USER:PASSWORD@HOST:PORT`, or `tls://`. Join those of a cluster with commas.
    url: At<String>,
    /// The text of a credentials file or of an nkey seed: `${file:user.creds}`.
    credentials: Option<At<Secret>>,
    /// The JetStream domain, if the streams are not the server's own.
    domain: Option<At<String>>,
    /// The most messages to publish, such as `100/s`.
    rate_limit: Option<Rate>,
    /// How long a publish may take. The default is `10s`.
    timeout: Option<At<Span>>,
    /// Certificates to trust beside the system's, as PEM text: `${file:ca.pem}`.
    ca: Option<At<String>>,
    /// A client certificate to show, as PEM text.
    cert: Option<At<String>>,
    /// Its private key, unless `cert` holds that too.
    cert_key: Option<At<Secret>>,
}

/// Another program's RabbitMQ, whatever `--bus` is.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct AmqpConnection {
    /// `amqp://USER:PASSWORD@HOST:PORT/VHOST`, or `amqps://`. Join those of a cluster with commas.
    url: At<String>,
    /// The most messages to publish, such as `100/s`.
    rate_limit: Option<Rate>,
    /// How long a publish may take. The default is `10s`.
    timeout: Option<At<Span>>,
    /// Certificates to trust beside the system's, as PEM text: `${file:ca.pem}`.
    ca: Option<At<String>>,
    /// A client certificate to show, as PEM text.
    cert: Option<At<String>>,
    /// Its private key, unless `cert` holds that too.
    cert_key: Option<At<Secret>>,
}

/// What the sources that read a broker ask of their connection. A dry run connects too, as they are input.
impl Connection {
    pub async fn nats(&self) -> Result<JetStream, Failure> {
        let Link::Nats(nats) = &self.broker()?.link else { return Err(self.wrong_type()) };
        nats.connect().await.cloned()
    }

    /// A new connection, which is the caller's alone.
    pub async fn amqp(&self) -> Result<lapin::Connection, Failure> {
        let Link::Amqp(amqp) = &self.broker()?.link else { return Err(self.wrong_type()) };
        amqp.connect().await
    }
}

fn nats(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let NatsConnection { url, credentials, domain, rate_limit, timeout, ca, cert, cert_key } = node.read(d)?;
    let credentials = given(credentials.as_ref());
    let mut check = |problem: Option<String>, at: &hookspan_config::Position| {
        if let Some(problem) = problem.filter(|_| !at.is_placeholder()) {
            d.error(at, problem);
        }
    };
    check(address::parse(&url, ["nats", "tls"]).err().map(|error| error.to_string()), &url.position);
    credentials.iter().for_each(|text| check(check_credentials(text.expose()).err(), &text.position));
    domain.iter().for_each(|name| {
        check(check_domain(name.trim()).err().map(|rule| format!("a domain is {rule}")), &name.position)
    });

    let proof = Proof::new(Certificates { ca, cert, cert_key }.tls(d), credentials.map(|text| text.value));
    let nats = Nats::new(url.trim().into(), proof, domain.map(|name| name.trim().to_owned()));
    build(NATS.name, Link::Nats(nats), timeout, rate_limit, node, context, d)
}

fn amqp(node: &Node, context: &Context, d: &mut Diagnostics) -> Option<Arc<Connection>> {
    let AmqpConnection { url, rate_limit, timeout, ca, cert, cert_key } = node.read(d)?;
    let proof = Proof::new(Certificates { ca, cert, cert_key }.tls(d), None);
    let nodes = if url.is_placeholder() { Ok(Vec::new()) } else { amqp::nodes(&url, &proof) };
    let nodes = nodes.map_err(|error| d.error(&url.position, error.to_string())).unwrap_or_default();
    build(AMQP.name, Link::Amqp(Amqp::new(nodes)), timeout, rate_limit, node, context, d)
}

fn build(
    type_name: &'static str,
    link: Link,
    timeout: Option<At<Span>>,
    rate_limit: Option<Rate>,
    node: &Node,
    context: &Context,
    d: &mut Diagnostics,
) -> Option<Arc<Connection>> {
    let broker = Broker { link, timeout: super::shared::timeout(timeout.as_ref(), TIMEOUT, d) };
    let profile = Profile { broker: Some(broker), ..Profile::named(type_name) };
    Draft { profile, rate_limit, ..Draft::default() }.build(stand_in(), node, context, d)
}
