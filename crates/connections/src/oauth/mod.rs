//! OAuth for any connection.
//!
//! The state store holds the tokens, and each replica keeps the access token in memory. A refresh
//! token may be good for one use, so [`renewal`] spends it once for all callers and replicas, and
//! saves its successor before anything else happens.

mod login;
mod provider;
mod renewal;
mod settings;
mod vault;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hookspan_core::{Backoff, Cause, Failure, Millis, Uid};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

pub use self::login::{LoggedIn, Login};
pub(crate) use self::provider::Provider;
pub(crate) use self::settings::{ClientAuth, Defaults, Encoding, Grant, OAuthSettings};
use self::vault::{Tokens, Vault};
use crate::client::Client;
use crate::{Authorization, Services};

/// The wait before a token endpoint that failed is asked again.
const AFTER_FAULT: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
/// The same, when it refused. An admin may yet allow the application.
const AFTER_REFUSAL: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(300));
/// How often a replica with a good token looks for a login that another one took.
const LOOK_EVERY: Duration = Duration::from_secs(10);
/// A token is not sent in its last moments, as it could expire on the way.
const LAST_MOMENTS: Duration = Duration::from_secs(10);

pub(crate) struct OAuth {
    connection: String,
    provider: Provider,
    client: Arc<Client>,
    services: Services,
    vault: Vault,
    current: Mutex<Option<Current>>,
    /// Held for the whole of a renewal or a login. It holds when the store was last read.
    turn: Arc<tokio::sync::Mutex<Instant>>,
    setback: Mutex<Option<Setback>>,
    needs_login: AtomicBool,
    new_token: Notify,
}

/// An access token, ready to send.
#[derive(Clone)]
struct Current {
    authorization: Authorization,
    /// When to refresh it ahead of its expiry.
    due: Millis,
    ends: Millis,
}

impl Current {
    fn of(tokens: &Tokens) -> Option<Self> {
        let authorization = Authorization::bearer(tokens.access.as_ref()?)?;
        let lifetime = tokens.expires.unwrap_or(Millis(u64::MAX)).since(tokens.obtained);
        let ends = tokens.obtained + (lifetime - LAST_MOMENTS.min(lifetime / 10));
        Some(Self { authorization, due: tokens.obtained + (lifetime - lifetime / 5), ends })
    }
}

/// Why a token is asked for, and so which ones will do.
#[derive(Clone)]
enum Need {
    Unexpired,
    NotDue,
    OtherThan(Authorization),
}

impl Need {
    fn is_met_by(&self, token: &Current) -> bool {
        match self {
            Self::Unexpired => Millis::now() < token.ends,
            Self::NotDue => Millis::now() < token.due,
            Self::OtherThan(refused) => Millis::now() < token.ends && token.authorization != *refused,
        }
    }
}

/// A failure that later callers share, so that they do not each try again.
#[derive(Clone)]
struct Setback {
    failure: Failure,
    in_a_row: u32,
    until: Instant,
}

impl OAuth {
    pub fn new(connection: &str, provider: Provider, client: Arc<Client>, services: &Services) -> Self {
        // Tokens belong to one client at one provider, and are never sent to another.
        let owner = Uid::of(&[connection, &provider.client_id, provider.token_url.as_str()]);
        Self {
            connection: connection.into(),
            provider,
            client,
            services: services.clone(),
            vault: Vault::new(services.store.clone(), format!("oauth/{owner}")),
            current: Mutex::default(),
            turn: Arc::new(Instant::now().into()),
            setback: Mutex::default(),
            needs_login: AtomicBool::new(false),
            new_token: Notify::new(),
        }
    }

    pub async fn authorization(self: &Arc<Self>) -> Result<Authorization, Failure> {
        self.token(Need::Unexpired).await
    }

    /// Gets a token in place of one that the service refused.
    pub async fn refused(self: &Arc<Self>, authorization: &Authorization) -> Result<(), Failure> {
        self.token(Need::OtherThan(authorization.clone())).await.map(drop)
    }

    /// The service refused a new token too, so another refresh would not help for now.
    pub fn refused_again(&self, cause: &Cause) -> Failure {
        self.set_back(Failure::credentials(format!("a new token was refused too: {cause}")))
    }

    /// The service took the token, so an earlier refusal of it has passed.
    pub fn worked(&self) {
        if self.needs_login() && self.held(&Need::NotDue).is_some() {
            self.recover();
        }
    }

    /// Refreshes ahead of expiry, and notices a login on another replica. It fails only when that
    /// leaves no token to use.
    pub async fn keep_fresh(self: &Arc<Self>) -> Result<(), Failure> {
        if self.services.store.is_shared()
            && let Ok(mut looked) = self.turn.try_lock()
            && (self.needs_login() || looked.elapsed() > LOOK_EVERY)
        {
            *looked = Instant::now();
            if let Ok(record) = self.load().await {
                self.take(&record, &Need::Unexpired);
            }
        }
        match self.token(Need::NotDue).await {
            Err(failure) if self.held(&Need::Unexpired).is_none() => Err(failure),
            _ => Ok(()),
        }
    }

    pub fn needs_login(&self) -> bool {
        self.needs_login.load(Relaxed)
    }

    pub async fn next_token(&self) {
        self.new_token.notified().await;
    }

    pub async fn settle(&self) {
        if self.turn.try_lock().is_err() {
            tracing::info!(connection = self.connection, "waiting for a token refresh to finish");
            drop(self.turn.lock().await);
        }
    }

    pub fn register_metrics(&self) {
        metrics::describe_counter!("hookspan_token_refreshes_total", "Requests for a new OAuth access token");
        ["ok", "refused", "failed"].into_iter().for_each(|outcome| self.refreshes(outcome).increment(0));
    }

    fn refreshes(&self, outcome: &'static str) -> metrics::Counter {
        metrics::counter!("hookspan_token_refreshes_total", "connection" => self.connection.clone(), "outcome" => outcome)
    }

    async fn token(self: &Arc<Self>, need: Need) -> Result<Authorization, Failure> {
        match self.held(&need) {
            Some(authorization) => Ok(authorization),
            None => self.in_turn(|oauth| async move { oauth.renew(&need).await }).await,
        }
    }

    fn held(&self, need: &Need) -> Option<Authorization> {
        self.current.lock().as_ref().filter(|token| need.is_met_by(token)).map(|token| token.authorization.clone())
    }

    /// Starts to use the record's access token, if it meets the need.
    fn take(&self, record: &vault::Record, need: &Need) -> Option<Authorization> {
        let token = Current::of(record.tokens.as_ref().ok()?).filter(|token| Need::Unexpired.is_met_by(token))?;
        let before = self.current.lock().replace(token.clone());
        if before.is_none_or(|before| before.authorization != token.authorization) {
            self.recover();
            self.new_token.notify_waiters();
        }
        need.is_met_by(&token).then_some(token.authorization)
    }

    fn recover(&self) {
        *self.setback.lock() = None;
        self.needs_login.store(false, Relaxed);
    }

    /// Notes a failure, and adds to a refusal what a person should do about it.
    fn set_back(&self, failure: Failure) -> Failure {
        let name = &self.connection;
        let failure = match failure {
            Failure::Credentials(cause) if self.provider.grant == Grant::ClientCredentials => {
                Failure::credentials(format!("connection \"{name}\" has no token: {cause}"))
            }
            Failure::Credentials(cause) => {
                let remedy = match self.provider.authorize_url {
                    Some(_) => format!("run `hookspan login {name}`"),
                    None => {
                        format!("give it a new `refresh_token`, or an `authorize_url` and run `hookspan login {name}`")
                    }
                };
                if !self.needs_login.swap(true, Relaxed) {
                    tracing::error!(connection = name, %cause, "the connection needs a login: {remedy}");
                }
                Failure::credentials(format!("connection \"{name}\" needs a login ({remedy}): {cause}"))
            }
            failure => failure,
        };
        let mut setback = self.setback.lock();
        if setback.as_ref().is_none_or(|setback| setback.until <= Instant::now()) {
            let in_a_row = setback.as_ref().map_or(1, |setback| setback.in_a_row.saturating_add(1));
            let wait = match failure {
                Failure::Credentials(_) => AFTER_REFUSAL.after(in_a_row),
                Failure::Retry { after: Some(asked), .. } => AFTER_FAULT.after(in_a_row).max(asked),
                _ => AFTER_FAULT.after(in_a_row),
            };
            *setback = Some(Setback { failure: failure.clone(), in_a_row, until: Instant::now() + wait });
        }
        failure
    }
}

/// Bytes from the operating system's generator.
fn random<const N: usize>() -> Option<[u8; N]> {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes).ok().map(|()| bytes)
}
