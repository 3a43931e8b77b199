//! Judging a server's certificate.
//!
//! `openssl req -x509` makes a certificate that calls itself a CA and often has only a common name.
//! rustls would take neither from a server, so one that the operator gave is matched whole.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::{Certificate, TbsCertificate};

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds far sooner than aws-lc")]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::ring::default_provider().into());

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// Whether this machine has any CA certificates.
pub fn has_system_roots() -> bool {
    !SYSTEM_ROOTS.is_empty()
}

/// The certificates that the operator gave.
#[derive(Clone, Debug)]
pub struct Trust {
    given: Vec<CertificateDer<'static>>,
    as_roots: RootCertStore,
}

impl Default for Trust {
    fn default() -> Self {
        Self { given: Vec::new(), as_roots: RootCertStore::empty() }
    }
}

impl Trust {
    pub fn add(&mut self, certificate: CertificateDer<'static>) -> Result<(), Error> {
        self.as_roots.add(certificate.clone())?;
        self.given.push(certificate);
        Ok(())
    }

    fn check(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), Error> {
        let parsed = ParsedCertificate::try_from(shown)?;
        if self.given.contains(shown)
            && let Ok(Certificate { tbs_certificate: fields, .. }) = Certificate::from_der(shown)
        {
            check_dates(&fields, now)?;
            return if has_only_common_name(&fields, name) { Ok(()) } else { verify_server_name(&parsed, name) };
        }
        let algorithms = PROVIDER.signature_verification_algorithms.all;
        let signed_by = |roots| verify_server_cert_signed_by_trust_anchor(&parsed, roots, chain, now, algorithms);
        signed_by(&self.as_roots).or_else(|error| match error {
            Error::InvalidCertificate(CertificateError::UnknownIssuer) => signed_by(&SYSTEM_ROOTS),
            _ => signed_by(&SYSTEM_ROOTS).or(Err(error)),
        })?;
        verify_server_name(&parsed, name)
    }
}

fn check_dates(fields: &TbsCertificate, time: UnixTime) -> Result<(), CertificateError> {
    let [not_before, not_after] = [fields.validity.not_before, fields.validity.not_after]
        .map(|date| UnixTime::since_unix_epoch(date.to_unix_duration()));
    if time < not_before {
        Err(CertificateError::NotValidYetContext { time, not_before })
    } else if time > not_after {
        Err(CertificateError::ExpiredContext { time, not_after })
    } else {
        Ok(())
    }
}

/// As in OpenSSL, the common name counts only where there are no alternative names.
fn has_only_common_name(fields: &TbsCertificate, name: &ServerName) -> bool {
    let mut common = fields.subject.0.iter().flat_map(|part| part.0.iter()).filter(|part| part.oid == COMMON_NAME);
    matches!(fields.get::<SubjectAltName>(), Ok(None))
        && common.any(|part| part.value.value().eq_ignore_ascii_case(name.to_str().as_bytes()))
}

/// With None it takes any certificate.
#[derive(Debug)]
pub struct Verifier(pub Option<Trust>);

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.as_ref().map_or(Ok(()), |trust| trust.check(shown, chain, name, now))?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signed, &PROVIDER.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}
