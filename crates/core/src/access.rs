//! What a process shows and trusts when it connects to a broker or a database.

use std::path::PathBuf;

/// Files for TLS and for logging in. User names, passwords and tokens go in the server's URL.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// PEM certificates of a private CA, trusted beside the system's.
    pub ca: Option<PathBuf>,
    /// A PEM client certificate chain.
    pub cert: Option<PathBuf>,
    /// The PEM key of the client certificate.
    pub key: Option<PathBuf>,
    /// A NATS credentials file.
    pub credentials: Option<PathBuf>,
}
