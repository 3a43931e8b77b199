//! Getting a new access token without ever spending a refresh token twice.
//!
//! Callers in one process take turns, and replicas take a lease. Whoever has both reads the store
//! again, since the one before may have done the work. It then marks the record, which proves that
//! the store takes writes, asks the provider, and saves the answer however long that takes.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Failure, StoreError};
use tokio::time::{Instant, sleep, timeout};

use super::vault::{Record, Tokens};
use super::{Grant, Need, OAuth};
use crate::Authorization;

/// How long a caller waits, beyond the connection's `timeout`. It outlasts a crashed replica's lease.
const PATIENCE: Duration = Duration::from_secs(20);
/// The wait between two tries at the store.
const AGAIN: Duration = Duration::from_millis(250);
/// How long a replica that lost its lease in mid-refresh is given to save what it got.
const LATE_SAVE: Duration = Duration::from_secs(8);

impl OAuth {
    /// Runs `work` when no other is running, and to its end even if the caller goes away.
    pub(super) async fn in_turn<T, F>(self: &Arc<Self>, work: impl FnOnce(Arc<Self>) -> F) -> Result<T, Failure>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Failure>> + Send + 'static,
    {
        let finished = timeout(self.client.timeout().saturating_add(PATIENCE), async {
            let turn = self.turn.clone().lock_owned().await;
            let work = work(self.clone());
            tokio::spawn(async move { (work.await, turn).0 }).await.map_err(Failure::retry)?
        });
        finished.await.unwrap_or_else(|_| {
            Err(Failure::retry(format!(
                "connection \"{}\" is still waiting for its new token to be stored",
                self.connection
            )))
        })
    }

    pub(super) async fn renew(&self, need: &Need) -> Result<Authorization, Failure> {
        if let Some(authorization) = self.held(need) {
            return Ok(authorization);
        }
        let setback = self.setback.lock().clone().filter(|setback| setback.until > Instant::now());
        if let Some(setback) = setback {
            // Only a login on another replica can have changed anything.
            let is_refusal = matches!(setback.failure, Failure::Credentials(_));
            let record = if is_refusal && self.services.store.is_shared() { self.load().await.ok() } else { None };
            return record.and_then(|record| self.take(&record, need)).ok_or(setback.failure);
        }
        self.under_lease(self.refresh(need)).await.map_err(|failure| self.set_back(failure))
    }

    pub(super) async fn under_lease<T>(&self, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let lease = self.services.leases.lock(&self.vault.key).await?;
        let outcome = work.await;
        lease.release().await;
        outcome
    }

    /// The stored record, as the file's `refresh_token` leaves it.
    pub(super) async fn load(&self) -> Result<Record, StoreError> {
        let mut record = self.vault.load().await?;
        record.sow(self.provider.seed.as_ref());
        Ok(record)
    }

    async fn refresh(&self, need: &Need) -> Result<Authorization, Failure> {
        let mut record = self.load().await?;
        let deadline = Instant::now() + LATE_SAVE;
        let is_shared = self.services.store.is_shared();
        while record.refreshing && is_shared && Instant::now() < deadline && self.take(&record, need).is_none() {
            sleep(AGAIN).await;
            record = self.load().await?;
        }
        if record.exposed {
            self.vault.save(&mut record).await?;
        }
        if let Some(authorization) = self.take(&record, need) {
            return Ok(authorization);
        }
        let answer = match (self.provider.grant, record.tokens.clone()) {
            (Grant::ClientCredentials, _) => self.provider.client_credentials(&self.client).await,
            (_, Ok(Tokens { refresh: Some(refresh_token), .. })) => self.spend(&mut record, &refresh_token).await?,
            (_, Ok(Tokens { access: None, .. })) => return Err(Failure::credentials("nobody has logged in yet")),
            (_, Ok(_)) => {
                return Err(Failure::credentials(
                    "the access token is running out or was refused, and there is no refresh token",
                ));
            }
            (_, Err(unreadable)) => return Err(Failure::credentials(unreadable)),
        };
        match answer {
            Ok(tokens) => {
                self.refreshes("ok").increment(1);
                tracing::debug!(connection = self.connection, "got a new access token");
                self.keep(record, tokens).await
            }
            Err(Failure::Credentials(cause) | Failure::Permanent(cause)) => {
                self.refreshes("refused").increment(1);
                Err(Failure::Credentials(cause))
            }
            Err(failure) => {
                self.refreshes("failed").increment(1);
                tracing::warn!(connection = self.connection, cause = %failure, "the token could not be refreshed");
                Err(failure)
            }
        }
    }

    /// Asks the provider, with the record marked meanwhile.
    async fn spend(&self, record: &mut Record, refresh_token: &str) -> Result<Result<Tokens, Failure>, StoreError> {
        record.refreshing = true;
        self.vault.save(record).await?;
        let answer = self.provider.refresh(&self.client, refresh_token).await;
        if answer.is_err() {
            record.refreshing = false;
            // A mark that stays only makes the next refresh wait a little.
            let _ = self.vault.save(record).await;
        }
        Ok(answer)
    }

    /// Saves new tokens and then starts to use them. They exist nowhere else, so it outlasts an
    /// outage of the store.
    pub(super) async fn keep(&self, mut record: Record, tokens: Tokens) -> Result<Authorization, Failure> {
        let mut warned = false;
        loop {
            // Tokens that another replica got later than these have replaced them at the provider.
            if record.tokens.as_ref().is_ok_and(|stored| warned && stored.obtained >= tokens.obtained) {
                break;
            }
            (record.tokens, record.refreshing) = (Ok(tokens.clone()), false);
            let Err(error) = self.vault.save(&mut record).await else { break };
            if let StoreError::Refused(_) = error {
                return Err(error.into());
            }
            if !std::mem::replace(&mut warned, true) {
                tracing::warn!(connection = self.connection, %error, "a new token is not stored yet: do not stop this process");
            }
            record = loop {
                sleep(AGAIN).await;
                match self.load().await {
                    Err(StoreError::Unavailable(_)) => {}
                    loaded => break loaded?,
                }
            };
        }
        self.take(&record, &Need::Unexpired).ok_or_else(|| {
            Failure::retry("the provider's new access token has expired already, or cannot go in a header")
        })
    }
}
