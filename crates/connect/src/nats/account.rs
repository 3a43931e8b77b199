//! What an account uses of JetStream, and may use.

use hookspan_core::BusError;
use serde_json::Value;

use super::JetStream;

/// Sizes are those of one copy, in file storage. None is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Account {
    pub used: u64,
    pub limit: Option<u64>,
    pub stream_limit: Option<u64>,
    /// On one stream.
    pub most_consumers: Option<u64>,
}

impl JetStream {
    /// The account as it applies to streams with that many `copies`.
    pub async fn account(&self, copies: usize) -> Result<Account, BusError> {
        Ok(Account::read(&self.request("INFO", &Value::Null).await??, copies as u64))
    }

    /// As [`Self::account`] at start-up. A user who may not ask learns of the limits from refusals.
    pub async fn account_if_told(&self, copies: usize) -> Result<Account, BusError> {
        match self.account(copies).await {
            Err(BusError::Unavailable(_)) => Ok(Account::default()),
            told => told,
        }
    }
}

impl Account {
    fn read(info: &Value, copies: u64) -> Self {
        // Every copy counts as used. A tier's limit is for one copy, and the plain one for all.
        let (usage, per) = info["tiers"].get(format!("R{copies}")).map_or((info, copies), |tier| (tier, 1));
        let limit = |name: &str| usage["limits"][name].as_u64().filter(|&limit| limit > 0);
        Self {
            used: usage["storage"].as_u64().unwrap_or_default() / copies,
            limit: limit("max_storage").map(|limit| limit / per),
            stream_limit: limit("storage_max_stream_bytes"),
            most_consumers: limit("max_consumers"),
        }
    }

    /// The nearest to `size` that a stream may have.
    pub fn fit(&self, size: u64) -> u64 {
        size.min(self.stream_limit.unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_plain_limit_is_shared_by_the_copies_and_that_of_a_tier_is_not() {
        let usage = json!({"storage": 300, "limits": {"max_storage": 900, "max_consumers": -1}});
        let account = |limit| Account { used: 100, limit: Some(limit), ..Account::default() };
        assert_eq!(Account::read(&usage, 3), account(300));
        assert_eq!(Account::read(&json!({"tiers": {"R3": usage}}), 3), account(900));
    }
}
