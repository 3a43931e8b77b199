//! The one TLS set-up: for connections, brokers, the database and the commands that call a bridge.

mod verifier;

use std::path::Path;
use std::sync::Arc;

use hookspan_core::{Access, BusError};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, InconsistentKeys};

pub use self::verifier::has_system_roots;
use self::verifier::{PROVIDER, Trust, Verifier};

/// The PEM parser's own message can quote a line of a key.
const NONE_FOUND: &str = "it holds none in unencrypted PEM form";

/// Whom a client trusts, and what it shows. By default it trusts the system's roots and shows nothing.
#[derive(Clone, Default)]
pub struct Settings {
    trust: Trust,
    identity: Option<Arc<CertifiedKey>>,
}

/// Which half of a client's identity cannot be used, and why.
#[derive(Debug)]
#[non_exhaustive]
pub struct Unusable {
    pub is_key: bool,
    pub why: String,
}

impl Settings {
    /// Also trusts the certificates in `pem`: each as a CA, and as a server's own.
    pub fn trust(&mut self, pem: &[u8]) -> Result<(), String> {
        // A bundle may hold one that this library cannot use, beside the one that matters.
        let added: Vec<_> = certificates(pem)?.into_iter().map(|certificate| self.trust.add(certificate)).collect();
        added.into_iter().reduce(Result::or).unwrap_or(Ok(())).map_err(|error| error.to_string())
    }

    /// Shows this certificate chain to a server that asks. Both are PEM, and may be the same text.
    pub fn identify(&mut self, chain: &[u8], key: &[u8]) -> Result<(), Unusable> {
        let chain = certificates(chain).map_err(|why| Unusable { is_key: false, why })?;
        let of_key = |why: &str| Unusable { is_key: true, why: why.into() };
        let key = PrivateKeyDer::from_pem_slice(key).map_err(|_| of_key(NONE_FOUND))?;
        let key = PROVIDER.key_provider.load_private_key(key).map_err(|error| of_key(&error.to_string()))?;
        let identity = CertifiedKey::new(chain, key);
        // A certificate that this library cannot read, such as one of version 1, is the server's to judge.
        if let Err(rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) = identity.keys_match() {
            return Err(of_key("it is not the key of the certificate"));
        }
        self.identity = Some(Arc::new(identity));
        Ok(())
    }

    /// It does no I/O. The system's roots are read when a certificate first needs them.
    pub fn config(&self) -> ClientConfig {
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_safe_default_protocol_versions()
            .expect("ring has cipher suites for the default versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier(Some(self.trust.clone()))));
        match &self.identity {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.clone()))),
            None => builder.with_no_client_auth(),
        }
    }
}

/// Makes `config` take any server's certificate, for a client that would also talk in the clear.
pub fn trust_anyone(config: &mut ClientConfig) {
    config.dangerous().set_certificate_verifier(Arc::new(Verifier(None)));
}

/// Whether `access` names a CA or a client certificate. Such a connection is never made in the clear.
pub fn is_wanted(access: &Access) -> bool {
    access.ca.is_some() || access.cert.is_some() || access.key.is_some()
}

/// Trusts the system's roots and `access.ca`, and shows the client certificate if there is one.
pub fn client_config(access: &Access) -> Result<ClientConfig, BusError> {
    Ok(read(access)?.config())
}

pub(crate) fn read(access: &Access) -> Result<Settings, BusError> {
    const CA: &str = "CA certificate";
    const CERT: &str = "client certificate";
    const KEY: &str = "client key";
    let read = |what, path| std::fs::read(path).map_err(|error| unusable(what, path, &error));
    let mut settings = Settings::default();
    if let Some(path) = &access.ca {
        settings.trust(&read(CA, path)?).map_err(|why| unusable(CA, path, &why))?;
    }
    match (&access.cert, &access.key) {
        (None, None) => {}
        (None, Some(_)) => return Err(BusError::Refused("a client key is given without its certificate".into())),
        // With no key file, the key may follow the certificate in one file.
        (Some(cert), key) => {
            let key = key.as_ref().unwrap_or(cert);
            settings.identify(&read(CERT, cert)?, &read(KEY, key)?).map_err(|Unusable { is_key, why }| {
                if is_key { unusable(KEY, key, &why) } else { unusable(CERT, cert, &why) }
            })?;
        }
    }
    Ok(settings)
}

/// Whether an error, or one of its causes, is a certificate that one side does not accept.
pub fn is_refusal(error: &(dyn std::error::Error + 'static)) -> bool {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    // `io::Error::source` skips the error that it wraps.
    let wrapped = error.downcast_ref::<std::io::Error>().and_then(std::io::Error::get_ref);
    matches!(error.downcast_ref(), Some(InvalidCertificate(_) | AlertReceived(_)))
        || wrapped.map(|inner| inner as _).or_else(|| error.source()).is_some_and(is_refusal)
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem).flatten().collect();
    if found.is_empty() { Err(NONE_FOUND.into()) } else { Ok(found) }
}

fn unusable(what: &str, path: &Path, why: &dyn std::fmt::Display) -> BusError {
    BusError::Refused(format!("the {what} in {} cannot be used: {why}", path.display()))
}
