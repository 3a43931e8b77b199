//! The flags that choose the bus and the state store, and opening them.

use std::path::PathBuf;
use std::sync::Arc;

use hookspan_config::Size;
use hookspan_core::{Access, Bus, BusError, Store, StoreError};
use hookspan_state::State;

use crate::commands::Failed;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Bus and state")]
pub struct Backends {
    /// embedded, nats://HOST, tls://HOST (NATS), amqp://HOST or amqps://HOST; join several with commas
    #[arg(long, env = "HOOKSPAN_BUS", hide_env_values = true, default_value = "embedded", value_name = "URL")]
    bus: String,
    /// sqlite, nats://HOST or postgres://HOST/DATABASE [default: the bus if that is NATS, else sqlite]
    #[arg(long, env = "HOOKSPAN_STATE", hide_env_values = true, value_name = "URL")]
    state: Option<String>,
    /// Keeps bridges apart that share a broker or a database; replicas have the same one
    #[arg(long, env = "HOOKSPAN_NAMESPACE", default_value = "hookspan", value_name = "NAME", value_parser = namespace)]
    namespace: String,
    /// Where the embedded bus and SQLite state are kept
    #[arg(long, env = "HOOKSPAN_DATA_DIR", default_value = "hookspan-data", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// The bus refuses events when it holds this much
    #[arg(long, env = "HOOKSPAN_BUS_MAX_SIZE", default_value = "10GiB", value_name = "SIZE")]
    pub bus_max_size: Size,
    /// How many servers of a broker's cluster keep each event and record
    #[arg(long, env = "HOOKSPAN_BUS_REPLICAS", default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    bus_replicas: u8,
    /// PEM certificates of a private CA that signed the broker's
    #[arg(long, env = "HOOKSPAN_BUS_CA", value_name = "FILE")]
    bus_ca: Option<PathBuf>,
    /// A PEM client certificate for the broker
    #[arg(long, env = "HOOKSPAN_BUS_CERT", value_name = "FILE", requires = "bus_cert_key")]
    bus_cert: Option<PathBuf>,
    /// The PEM key of --bus-cert
    #[arg(long, env = "HOOKSPAN_BUS_CERT_KEY", value_name = "FILE", requires = "bus_cert")]
    bus_cert_key: Option<PathBuf>,
    /// A NATS credentials file or nkey seed, for the bus and for state in NATS
    #[arg(long, env = "HOOKSPAN_BUS_CREDENTIALS", value_name = "FILE")]
    bus_credentials: Option<PathBuf>,
    /// The JetStream domain of the bus and of state in NATS, when a leaf node is in between
    #[arg(long, env = "HOOKSPAN_BUS_DOMAIN", value_name = "NAME")]
    bus_domain: Option<String>,
    /// As --bus-ca, for the state store; state in NATS has the bus's by default
    #[arg(long, env = "HOOKSPAN_STATE_CA", value_name = "FILE")]
    state_ca: Option<PathBuf>,
    /// As --bus-cert, for the state store
    #[arg(long, env = "HOOKSPAN_STATE_CERT", value_name = "FILE", requires = "state_cert_key")]
    state_cert: Option<PathBuf>,
    /// The PEM key of --state-cert
    #[arg(long, env = "HOOKSPAN_STATE_CERT_KEY", value_name = "FILE", requires = "state_cert")]
    state_cert_key: Option<PathBuf>,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    (is_plain && (1..=48).contains(&text.len())).then(|| text.to_owned()).ok_or("use 1 to 48 letters, digits, - and _")
}

fn is_nats(url: &str) -> bool {
    url.starts_with("nats://") || url.starts_with("tls://")
}

impl Backends {
    /// The embedded bus and SQLite state in `data_dir`.
    pub fn local(&self, data_dir: PathBuf) -> Self {
        Self { bus: "embedded".into(), state: None, data_dir, ..self.clone() }
    }

    /// Refuses a word where a URL belongs. clap would quote the value, which may be a mistyped URL with its password.
    pub fn check(&self) -> Result<(), Failed> {
        match (
            self.is_embedded() || self.bus.contains("://"),
            self.has_local_state() || self.state_url().contains("://"),
        ) {
            (false, _) => Err(Failed::Usage("--bus takes embedded, or a URL such as nats://127.0.0.1:4222".into())),
            (_, false) => Err(Failed::Usage("--state takes sqlite, or a URL such as postgres://HOST/DATABASE".into())),
            _ if self.domain().is_some() && !is_nats(self.bus.trim()) && !is_nats(self.state_url()) => {
                Err(Failed::Usage("--bus-domain is for NATS, and neither --bus nor --state names a NATS server".into()))
            }
            _ => Ok(()),
        }
    }

    pub fn is_embedded(&self) -> bool {
        self.bus.trim() == "embedded"
    }

    pub fn has_local_state(&self) -> bool {
        self.state_url() == "sqlite"
    }

    fn state_url(&self) -> &str {
        let default = if is_nats(self.bus.trim()) { self.bus.trim() } else { "sqlite" };
        self.state.as_deref().map(str::trim).filter(|url| !url.is_empty()).unwrap_or(default)
    }

    fn domain(&self) -> Option<&str> {
        self.bus_domain.as_deref().map(str::trim).filter(|name| !name.is_empty())
    }

    fn bus_access(&self) -> Access {
        let Self { bus_ca, bus_cert, bus_cert_key, bus_credentials, .. } = self.clone();
        Access { ca: bus_ca, cert: bus_cert, key: bus_cert_key, credentials: bus_credentials }
    }

    pub async fn open_state(&self) -> Result<State, StoreError> {
        let url = self.state_url().to_owned();
        let inherited = if is_nats(&url) { self.bus_access() } else { Access::default() };
        let Self { state_ca, state_cert, state_cert_key, namespace, data_dir, .. } = self.clone();
        let access = Access {
            ca: state_ca.or(inherited.ca),
            cert: state_cert.or(inherited.cert),
            key: state_cert_key.or(inherited.key),
            credentials: inherited.credentials,
        };
        let replicas = self.bus_replicas.into();
        let options = hookspan_state::Options { url, namespace, data_dir, replicas, access };
        hookspan_state::open_in_domain(&options, self.domain()).await
    }

    pub async fn open_bus(&self, store: Arc<dyn Store>) -> Result<Arc<dyn Bus>, BusError> {
        let options = hookspan_bus::Options {
            url: self.bus.clone(),
            namespace: self.namespace.clone(),
            data_dir: self.data_dir.clone(),
            max_bytes: self.bus_max_size.0,
            replicas: self.bus_replicas.into(),
            access: self.bus_access(),
        };
        hookspan_bus::open_in_domain(&options, self.domain(), store).await
    }
}
