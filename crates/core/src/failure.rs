//! How a step fails.

use std::time::Duration;

use crate::redact;

/// What went wrong, in words for an operator. Secrets are removed as it is made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cause(String);

impl Cause {
    /// The longest cause kept, in bytes. A reply quoted in one can be of any size.
    const LONGEST: usize = 2000;

    pub fn new(text: impl std::fmt::Display) -> Self {
        let mut text = redact(&text.to_string()).into_owned();
        if text.len() > Self::LONGEST {
            text.truncate(text.floor_char_boundary(Self::LONGEST));
            text.push('…');
        }
        Self(text)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Display for Cause {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// Why a step did not succeed, and so what the engine does next.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// It may work later: a timeout, 408 or 5xx. The event backs off, for at least `after`.
    #[error("{cause}")]
    Retry { cause: Cause, after: Option<Duration> },
    /// A retry in which no connection could be made, so other events would fare no better.
    #[error("{0}")]
    Unreachable(Cause),
    /// A rate limit stands in the way, ours or the service's. Events that name the same `gate`
    /// queue there, and the time does not count towards `give_up_after`.
    #[error("{cause}")]
    Throttled { cause: Cause, gate: String, after: Duration },
    /// The token is bad and no refresh helped. The connection pauses and keeps its events.
    #[error("{0}")]
    Credentials(Cause),
    /// Trying again would not help. The event becomes a dead letter.
    #[error("{0}")]
    Permanent(Cause),
}

impl Failure {
    pub fn retry(cause: impl std::fmt::Display) -> Self {
        Self::Retry { cause: Cause::new(cause), after: None }
    }

    pub fn credentials(cause: impl std::fmt::Display) -> Self {
        Self::Credentials(Cause::new(cause))
    }

    pub fn permanent(cause: impl std::fmt::Display) -> Self {
        Self::Permanent(Cause::new(cause))
    }

    pub fn cause(&self) -> &Cause {
        match self {
            Self::Retry { cause, .. }
            | Self::Throttled { cause, .. }
            | Self::Unreachable(cause)
            | Self::Credentials(cause)
            | Self::Permanent(cause) => cause,
        }
    }

    /// The `outcome` label of a step attempt that ended this way.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Retry { .. } | Self::Unreachable(_) => "retry",
            Self::Throttled { .. } => "throttled",
            Self::Credentials(_) => "credentials",
            Self::Permanent(_) => "permanent",
        }
    }
}

/// A step that cannot reach the state store tries again later.
impl From<crate::StoreError> for Failure {
    fn from(error: crate::StoreError) -> Self {
        Self::retry(error)
    }
}
