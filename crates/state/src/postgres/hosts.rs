//! Finding the one of several hosts that takes writes.
//!
//! The client library asks them in turn, and would wait for ever at one that accepts and says nothing.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::task::JoinSet;
use tokio_postgres::config::{Host, TargetSessionAttrs};
use tokio_postgres::{Client, Config, Error};
use tokio_postgres_rustls::MakeRustlsConnect;

/// How long the host that last answered has before the others are asked too.
const HEAD_START: Duration = Duration::from_secs(1);

/// For each address of a host name.
const CONNECT_PATIENCE: Duration = Duration::from_secs(2);

pub struct Connection {
    pub client: Client,
    /// Dropping it closes the socket, even if the server has gone mute.
    _driver: JoinSet<Result<(), Error>>,
}

pub struct Hosts {
    each: Vec<Config>,
    tls: MakeRustlsConnect,
    last: AtomicUsize,
}

impl Hosts {
    /// `config` has at least one host.
    pub fn new(config: &Config, tls: MakeRustlsConnect) -> Self {
        let each = (0..config.get_hosts().len()).map(|index| only_host(config, index)).collect();
        Self { each, tls, last: AtomicUsize::new(0) }
    }

    /// If none will do, it gives the first of their errors that `says_more`, or else the first.
    pub async fn connect(&self, says_more: fn(&Error) -> bool) -> Result<Connection, Error> {
        let last = self.last.load(Ordering::Relaxed);
        let mut others: Vec<_> = (0..self.each.len()).filter(|&index| index != last).collect();
        let mut asked = FuturesUnordered::from_iter([self.ask(last)]);
        let mut failure: Option<Error> = None;
        loop {
            match tokio::time::timeout(HEAD_START, asked.next()).await {
                Ok(Some(Ok(connection))) => return Ok(connection),
                Ok(Some(Err(error))) => {
                    let error = failure.take().filter(|first| says_more(first) || !says_more(&error)).unwrap_or(error);
                    if asked.is_empty() && others.is_empty() {
                        return Err(error);
                    }
                    failure = Some(error);
                }
                Ok(None) | Err(_) => {}
            }
            asked.extend(others.drain(..).map(|index| self.ask(index)));
        }
    }

    async fn ask(&self, index: usize) -> Result<Connection, Error> {
        let (client, socket) = self.each[index].connect(self.tls.clone()).await?;
        if self.last.swap(index, Ordering::Relaxed) != index {
            tracing::info!(host = index + 1, "another of the PostgreSQL hosts takes the writes");
        }
        let mut driver = JoinSet::new();
        driver.spawn(socket);
        Ok(Connection { client, _driver: driver })
    }
}

/// A [`Config`] has no way to take a host out.
fn only_host(all: &Config, index: usize) -> Config {
    let mut one = Config::new();
    match &all.get_hosts()[index] {
        Host::Tcp(name) => one.host(name),
        #[cfg(unix)]
        Host::Unix(path) => one.host_path(path),
    };
    all.get_hostaddrs().get(index).map(|&address| one.hostaddr(address));
    all.get_ports().get(index).or(all.get_ports().first()).map(|&port| one.port(port));
    all.get_user().map(|user| one.user(user));
    all.get_password().map(|password| one.password(password));
    all.get_dbname().map(|name| one.dbname(name));
    all.get_options().map(|options| one.options(options));
    all.get_application_name().map(|name| one.application_name(name));
    all.get_tcp_user_timeout().map(|&timeout| one.tcp_user_timeout(timeout));
    all.get_keepalives_interval().map(|interval| one.keepalives_interval(interval));
    all.get_keepalives_retries().map(|retries| one.keepalives_retries(retries));
    let has_others = all.get_hosts().len() > 1;
    one.connect_timeout(all.get_connect_timeout().copied().unwrap_or(CONNECT_PATIENCE))
        .target_session_attrs(if has_others { TargetSessionAttrs::ReadWrite } else { all.get_target_session_attrs() })
        .ssl_mode(all.get_ssl_mode())
        .ssl_negotiation(all.get_ssl_negotiation())
        .channel_binding(all.get_channel_binding())
        .load_balance_hosts(all.get_load_balance_hosts())
        .keepalives(all.get_keepalives())
        .keepalives_idle(all.get_keepalives_idle());
    one
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_host_keeps_all_the_other_settings() {
        let config = |hosts: &str| -> Config {
            let query = "sslmode=require&application_name=x&options=-c%20a%3Db&connect_timeout=9&keepalives_idle=7\
                &keepalives_retries=2&channel_binding=require&target_session_attrs=read-write";
            format!("postgres://ops:secret@{hosts}/app?{query}").parse().unwrap()
        };
        assert_eq!(only_host(&config("a:1,b:2"), 1), config("b:2"));
    }
}
