//! JetStream's errors, and what an operator can do about those that will not pass.

use hookspan_core::BusError;
use serde::Deserialize;

const NO_SUITABLE_PEERS: u32 = 10005;
const TOO_MANY_CONSUMERS: u32 = 10026;
const TOO_MANY_STREAMS: u32 = 10027;
const NOT_ENABLED_FOR_ACCOUNT: u32 = 10039;
const INSUFFICIENT_STORAGE: u32 = 10047;
const INVALID_STREAM: u32 = 10052;
const SUBJECTS_OVERLAP: u32 = 10065;
const NOT_CLUSTERED: u32 = 10074;
const NOT_ENABLED: u32 = 10076;
const SIZE_REQUIRED: u32 = 10113;
const NO_TIER: u32 = 10120;
const STREAM_TOO_LARGE: u32 = 10122;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ApiError {
    /// As in HTTP.
    pub code: u32,
    pub err_code: u32,
    pub description: String,
}

impl ApiError {
    /// Whether a smaller stream might be made.
    pub fn is_short_of_storage(&self) -> bool {
        [INSUFFICIENT_STORAGE, STREAM_TOO_LARGE].contains(&self.err_code)
            || (self.err_code == NO_SUITABLE_PEERS && self.description.contains("storage"))
    }

    /// Whether the account takes no stream without a `max_bytes`.
    pub fn requires_size(&self) -> bool {
        self.err_code == SIZE_REQUIRED
    }

    /// The server's own limits are told in no other way than as the end of a refusal.
    pub fn limit_of(&self, setting: &str) -> Option<&str> {
        self.description.split_once(setting)?.1.rsplit_once("limit of ").map(|(_, limit)| limit.trim())
    }

    /// None if waiting may help.
    fn remedy(&self) -> Option<&'static str> {
        Some(match self.err_code {
            NOT_CLUSTERED => "lower --bus-replicas",
            NO_TIER => "set --bus-replicas to a number of copies that the account has a tier for",
            SUBJECTS_OVERLAP => "choose another --namespace",
            NOT_ENABLED | NOT_ENABLED_FOR_ACCOUNT => "turn JetStream on for the server and the account",
            TOO_MANY_STREAMS => "raise the account's max_streams: the bus takes one, and state in NATS two",
            INSUFFICIENT_STORAGE | STREAM_TOO_LARGE | SIZE_REQUIRED => {
                "give the account more file storage (max_file) or the server (max_file_store), or lower the \
                 --bus-max-size of the bridges that share it"
            }
            INVALID_STREAM => "change that limit of the server or the account",
            _ => return None,
        })
    }
}

impl From<ApiError> for BusError {
    fn from(error: ApiError) -> Self {
        let text = format!("NATS answers: {}", error.description);
        match error.remedy() {
            Some(remedy) => Self::Refused(format!("{text}; {remedy}")),
            // That of a removed pipeline goes in time.
            None if error.err_code == TOO_MANY_CONSUMERS => Self::Unavailable(format!("{text}; raise max_consumers")),
            None => Self::Unavailable(text),
        }
    }
}

pub fn unreadable(error: serde_json::Error) -> BusError {
    BusError::Unavailable(format!("JetStream's answer cannot be read: {error}"))
}
