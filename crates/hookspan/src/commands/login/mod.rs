//! `hookspan login`: OAuth in the browser.
//!
//! The command only carries addresses between the person and the connection, which holds the client
//! secret and stores the tokens. That connection is the running bridge's, or one built here.

mod redirect;

use std::path::PathBuf;
use std::sync::Arc;

use hookspan_connections::{Connection, LoggedIn, Login, Services, Transport};
use hookspan_state::State;
use tokio::sync::mpsc;

use self::redirect::{Answer, Loopback};
use super::client::Client;
use super::{Failed, Result, print};
use crate::admin::login::{Finish, named};
use crate::backends::Backends;
use crate::plan;

#[derive(clap::Args)]
pub struct Args {
    /// The connection's name
    connection: String,
    /// With no bridge running: its pipeline files. The login then goes straight into its state store
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    client: Client,
    #[command(flatten)]
    backends: Box<Backends>,
}

/// Who completes the login.
enum Target {
    Bridge { client: Client, route: String },
    Here(Arc<Connection>),
}

pub async fn run(Args { connection: name, paths, client, backends }: Args) -> Result {
    if paths.is_empty() {
        if client.request(reqwest::Method::GET, "/healthz")?.send().await.is_err_and(|error| error.is_connect()) {
            return Err(Failed::because(format!(
                "no bridge answers at {}; set --admin-url, or name the pipeline files to log in without one: \
                 hookspan login {name} PATH...",
                client.admin_url
            )));
        }
        let segment: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
        return log_in(&name, Target::Bridge { client, route: format!("/api/connections/{segment}/login") }).await;
    }
    // Mistakes are reported before a data folder is made.
    load(&name, &paths, &hookspan_state::memory())?.begin_login()?;
    let state = backends.open_state().await.map_err(|error| {
        Failed::because(format!(
            "{error}\nTo log in through a running bridge, leave out the files: hookspan login {name}"
        ))
    })?;
    let outcome = async { log_in(&name, Target::Here(load(&name, &paths, &state)?)).await }.await;
    state.close().await;
    outcome
}

fn load(name: &str, paths: &[PathBuf], state: &State) -> Result<Arc<Connection>> {
    let services = Services { store: state.store.clone(), leases: state.leases.clone(), transport: Transport::Network };
    let loaded = plan::load(paths, &services, None);
    let Some(plan) = loaded.plan else {
        eprintln!("{}", loaded.diagnostics.to_string().trim_end());
        return Err(Failed::Reported);
    };
    named(&plan.connections, name).map_err(Failed::because)
}

async fn log_in(name: &str, target: Target) -> Result {
    let login = target.begin().await?;
    let (sender, mut answers) = mpsc::unbounded_channel();
    let loopback = Loopback::listen(&login, sender.clone()).await;
    let next = match &loopback {
        Ok(Some(_)) => {
            "Waiting for the browser. If it ends on a page that does not load, paste that page's address here:".into()
        }
        Ok(None) => "Then paste the address where the browser ends up, even if that page does not load:".into(),
        Err(error) => format!(
            "Cannot listen at {} ({error}), so paste the address where the browser ends up:",
            login.redirect_uri
        ),
    };
    print(format!("Open this address in a browser, and log in:\n\n  {}\n\n{}\n\n{next}", login.url, login.help))?;
    redirect::read_pasted(login.clone(), sender);

    let Answer { address, browser } =
        answers.recv().await.ok_or_else(|| Failed::because("the input ended before an address was pasted"))?;
    let outcome = target.finish(login, address).await;
    if let Some(browser) = browser {
        let _ = browser.send(outcome.is_ok());
    }
    drop(answers);
    if let Ok(Some(loopback)) = loopback {
        loopback.close().await;
    }
    print(match outcome? {
        LoggedIn { renews: true, .. } => format!("Connection \"{name}\" is logged in, and will keep itself so."),
        LoggedIn { expires, .. } => {
            let when = expires.map_or("when the token expires".into(), |expires| format!("before {expires}"));
            format!("Connection \"{name}\" is logged in, but got no refresh token. Log in again {when}.")
        }
    })
}

impl Target {
    async fn begin(&self) -> Result<Login> {
        match self {
            Self::Bridge { client, route } => client.post(route, &()).await,
            Self::Here(connection) => Ok(connection.begin_login()?),
        }
    }

    async fn finish(&self, login: Login, redirected_to: String) -> Result<LoggedIn> {
        match self {
            Self::Bridge { client, route } => {
                client.post(&format!("{route}/finish"), &Finish { login, redirected_to }).await
            }
            Self::Here(connection) => Ok(connection.finish_login(&login, &redirected_to).await?),
        }
    }
}
