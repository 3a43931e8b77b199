//! How the engine's calls fail.

use hookspan_core::{BusError, StoreError};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Bus(#[from] BusError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Refused(String),
}

impl Error {
    /// Whether waiting for the bus or the store would not help.
    pub fn is_final(&self) -> bool {
        !matches!(
            self,
            Self::Bus(BusError::Unavailable(_)) | Self::Store(StoreError::Unavailable(_) | StoreError::Conflict)
        )
    }

    /// What a pipeline that meets it waits for.
    pub(crate) fn as_obstacle(&self) -> String {
        match self {
            Self::Bus(error) => format!("the bus: {error}"),
            Self::Store(StoreError::Unavailable(why)) => format!("the state store: {why}"),
            Self::Store(error) => format!("the state store: {error}"),
            Self::NotFound(why) | Self::Refused(why) => format!("a fresh start: {why}"),
        }
    }
}
