//! TLS towards a broker or a database.

use std::path::Path;

use hookspan_core::{Access, BusError};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

/// Whether `access` names a CA or a client certificate. Such a connection is never made in the clear.
pub fn is_wanted(access: &Access) -> bool {
    access.ca.is_some() || access.cert.is_some() || access.key.is_some()
}

/// Trusts the system's roots and `access.ca`, and shows the client certificate if there is one.
pub fn client_config(access: &Access) -> Result<ClientConfig, BusError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(path) = &access.ca {
        for certificate in certificates(path, "CA certificate")? {
            roots.add(certificate).map_err(|error| unusable("CA certificate", path, &error))?;
        }
    }
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds far sooner than aws-lc")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .map_err(|error| BusError::Refused(format!("TLS cannot be set up: {error}")))?
        .with_root_certificates(roots);
    match (&access.cert, &access.key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (None, Some(_)) => Err(BusError::Refused("a client key is given without its certificate".into())),
        // With no key file, the key may follow the certificate in one file.
        (Some(cert), key) => {
            let chain = certificates(cert, "client certificate")?;
            let path = key.as_ref().unwrap_or(cert);
            let key = PrivateKeyDer::from_pem_file(path).map_err(|error| unreadable("client key", path, error))?;
            builder.with_client_auth_cert(chain, key).map_err(|error| unusable("client key", path, &error))
        }
    }
}

/// Whether an error, or one of its causes, is a certificate that one side does not accept.
pub fn is_refusal(error: &(dyn std::error::Error + 'static)) -> bool {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    // `io::Error::source` skips the error that it wraps.
    let wrapped = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
    matches!(error.downcast_ref(), Some(InvalidCertificate(_) | AlertReceived(_)))
        || wrapped.map(|inner| inner as _).or_else(|| error.source()).is_some_and(is_refusal)
}

fn certificates(path: &Path, what: &str) -> Result<Vec<CertificateDer<'static>>, BusError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|found| if found.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(found) })
        .map_err(|error| unreadable(what, path, error))
}

fn unreadable(what: &str, path: &Path, error: pem::Error) -> BusError {
    match error {
        pem::Error::Io(error) => unusable(what, path, &error),
        // The parser's own message can quote a line of the key.
        _ => unusable(what, path, &"the file holds none in unencrypted PEM form"),
    }
}

fn unusable(what: &str, path: &Path, why: &dyn std::fmt::Display) -> BusError {
    BusError::Refused(format!("the {what} in {} cannot be used: {why}", path.display()))
}
