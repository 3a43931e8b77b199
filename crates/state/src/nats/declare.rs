//! Making the stream behind a bucket, or checking the one that is there.

use hookspan_connect::nats::{ApiError, Reply};
use hookspan_core::{BusError, StoreError};
use serde_json::{Value, json};

use super::api::{NO_STREAM, Stream};
use crate::FORMAT;

/// The stream's description is this, and then the format version.
const DESCRIPTION: &str = "hookspan state, format ";

const NO_PEERS_YET: u32 = 10005;
const NAME_IN_USE: u32 = 10058;

/// Stands for the limit of an account that must give each stream a size, and has none of its own.
const UNLIMITED_ACCOUNT: u64 = 16 << 30;
const SMALLEST_SIZE: u64 = 128 << 10;

impl Stream {
    /// Creates the stream if it is not there, and checks it if it is.
    pub async fn declare(&self) -> Result<(), StoreError> {
        let mut config = self.declared(self.find_or_create().await)?;
        let what = format!("the NATS bucket {}", self.bucket);
        if let Some(format) = config["description"].as_str().and_then(|text| text.strip_prefix(DESCRIPTION)) {
            crate::check_format(&what, format.parse().unwrap_or(u32::MAX))?;
        }
        if config["max_msgs_per_subject"] != 1 || config["max_age"] != 0 || config["deny_delete"] == true {
            return Err(StoreError::Refused(format!(
                "{what} was not made by hookspan, and would lose or hoard records: remove it, or choose \
                 another --namespace"
            )));
        }
        if config["num_replicas"].as_u64() < Some(self.replicas as u64) {
            config["num_replicas"] = self.replicas.into();
            self.declared(self.manage("UPDATE", &config).await)?;
        }
        Ok(())
    }

    async fn find_or_create(&self) -> Result<Reply, BusError> {
        let fails_with = |reply: &Reply, code| reply.as_ref().is_err_and(|error| error.err_code == code);
        let mut reply = self.manage("INFO", &Value::Null).await?;
        if fails_with(&reply, NO_STREAM) {
            reply = self.manage("CREATE", &self.config()).await?;
        }
        if reply.as_ref().is_err_and(ApiError::requires_size) {
            reply = self.create_with_size().await?;
        }
        // Another replica may have taken the name, or the last of the account's room for this very stream.
        if reply.is_err() {
            let again = self.manage("INFO", &Value::Null).await?;
            if again.is_ok() || fails_with(&reply, NAME_IN_USE) {
                return Ok(again);
            }
        }
        Ok(reply)
    }

    async fn create_with_size(&self) -> Result<Reply, BusError> {
        let account = self.jetstream.account_if_told(self.replicas).await?;
        let wanted = account.fit(account.limit.unwrap_or(UNLIMITED_ACCOUNT) / self.share).max(SMALLEST_SIZE);
        let reply = self.jetstream.create_largest(&self.config(), wanted, SMALLEST_SIZE).await?;
        match reply.as_ref().ok().and_then(|info| info["config"]["max_bytes"].as_u64()) {
            // It has taken most of what was left, and the bus is yet to come.
            Some(size) if size < wanted => {
                let mut config = self.config();
                config["max_bytes"] = (size / self.share).max(SMALLEST_SIZE).into();
                self.manage("UPDATE", &config).await
            }
            _ => Ok(reply),
        }
    }

    async fn manage(&self, verb: &str, body: &Value) -> Result<Reply, BusError> {
        self.jetstream.request(format!("STREAM.{verb}.{}", self.name()), body).await
    }

    /// The stream's settings.
    fn declared(&self, reply: Result<Reply, BusError>) -> Result<Value, StoreError> {
        let (is_final, error) = match reply {
            Ok(Ok(mut info)) => return Ok(info["config"].take()),
            Ok(Err(error)) => (error.code == 400 && error.err_code != NO_PEERS_YET, error.into()),
            Err(error) => (false, error),
        };
        Err(match error {
            BusError::Unavailable(why) if !is_final => self.unavailable(why),
            error => StoreError::Refused(format!("NATS refuses the bucket {}: {error}", self.bucket)),
        })
    }

    fn config(&self) -> Value {
        json!({
            "name": self.name(),
            "description": format!("{DESCRIPTION}{FORMAT}"),
            "subjects": [format!("$KV.{}.>", self.bucket)],
            "storage": "file",
            "num_replicas": self.replicas,
            "max_msgs_per_subject": 1,
            "discard": "new",
            "allow_rollup_hdrs": true,
            "allow_direct": false,
        })
    }
}
