//! What a client shows and trusts, wherever that was read from.

use hookspan_core::{Access, BusError, Secret};

use crate::nats::check_credentials;
use crate::tls;

/// An [`Access`] whose files have been read.
#[derive(Clone, Default)]
pub struct Proof {
    /// None unless a CA or a client certificate is given. With one, no connection is made in the clear.
    pub(crate) tls: Option<tls::Settings>,
    /// The text of a NATS credentials file.
    pub(crate) credentials: Option<Secret>,
}

impl Proof {
    pub fn new(tls: Option<tls::Settings>, credentials: Option<Secret>) -> Self {
        Self { tls, credentials }
    }

    pub fn read(access: &Access) -> Result<Self, BusError> {
        let credentials = access.credentials.as_ref().map(|path| {
            let text = std::fs::read_to_string(path).map_err(|error| error.to_string());
            text.and_then(|text| check_credentials(&text).map(|()| Secret::new(text))).map_err(|why| {
                BusError::Refused(format!("the NATS credentials in {} cannot be used: {why}", path.display()))
            })
        });
        let tls = tls::is_wanted(access).then(|| tls::read(access));
        Ok(Self { tls: tls.transpose()?, credentials: credentials.transpose()? })
    }

    pub(crate) fn tls_config(&self) -> rustls::ClientConfig {
        self.tls.clone().unwrap_or_default().config()
    }
}
