//! What it means when a request gets no status.

use std::error::Error;

use hookspan_connect::tls;
use hookspan_core::{Cause, Failure};
use url::Url;

use crate::address::host;

/// How hyper words a proxy's refusal, in a tunnel and in SOCKS. It does not export those errors' types.
const PROXY_REFUSALS: [&str; 3] =
    ["proxy authorization required", "credentials not accepted", "server does not support user/pass authentication"];

pub(super) fn sort(url: &Url, error: reqwest::Error, is_look_up: bool) -> Failure {
    let error = error.without_url();
    let (host, reason) = (host(url), root_cause(&error));
    if error.is_builder() {
        Failure::permanent(format!("the request to {host} cannot be made: {reason}"))
    } else if PROXY_REFUSALS.iter().any(|refusal| reason.contains(refusal)) {
        proxy_refused(url)
    // In TLS 1.3 a server refuses a client's certificate only after the handshake seems done.
    } else if error.is_connect() || tls::is_refusal(&error) {
        Failure::Unreachable(Cause::new(format!("cannot connect to {host}: {reason}{}", advice(&reason))))
    } else if has_bad_headers(&error) && !is_look_up {
        Failure::permanent(format!(
            "{host} answered with headers that cannot be read ({reason}). The call may have gone through, so it \
             is not sent again"
        ))
    } else {
        Failure::retry(format!("the request to {host} broke off: {reason}"))
    }
}

pub(super) fn proxy_refused(url: &Url) -> Failure {
    Failure::credentials(format!(
        "the proxy on the way to {} wants other credentials (407): give them in its variable, as in \
         HTTPS_PROXY=http://USER:PASSWORD@HOST:PORT",
        host(url)
    ))
}

/// For a caller that would take the proxy's refusal for one of its own token.
pub(crate) fn proxy_as_outage(failure: Failure) -> Failure {
    match failure {
        Failure::Credentials(cause) => Failure::Unreachable(cause),
        failure => failure,
    }
}

fn advice(reason: &str) -> &'static str {
    let says = |words: &[&str]| words.iter().any(|word| reason.contains(word));
    if says(&["UnknownIssuer"]) && !tls::has_system_roots() {
        " (this machine has no CA certificates: install them, or set the connection's `ca`)"
    } else if says(&["UnknownIssuer", "CaUsedAsEndEntity"]) {
        " (for a private CA or a self-signed certificate, set the connection's `ca`)"
    } else if says(&["UnsupportedCertVersion"]) {
        " (the server's certificate must be issued again as X.509 version 3, with its name as an extension)"
    } else if says(&["CertificateRequired", "UnknownCA", "BadCertificate"]) {
        " (the server wants a client certificate that it trusts: see the connection's `cert`)"
    } else {
        ""
    }
}

/// Whether a status line came and what followed it was refused. hyper then does not give the status.
fn has_bad_headers(error: &reqwest::Error) -> bool {
    let is_http = |error: &hyper::Error| !error.is_parse_status() && !error.to_string().contains("version");
    causes::<hyper::Error>(error).any(|error| error.is_parse() && is_http(error))
        || causes::<h2::Error>(error).any(|error| error.is_library() && error.is_reset())
}

pub(super) fn demands_http1(error: &reqwest::Error) -> bool {
    causes::<h2::Error>(error).any(|error| error.reason() == Some(h2::Reason::HTTP_1_1_REQUIRED))
}

/// The causes of one type.
pub(super) fn causes<E: Error + 'static>(error: &reqwest::Error) -> impl Iterator<Item = &E> {
    std::iter::successors(error.source(), |&error| error.source()).filter_map(|error| error.downcast_ref())
}

pub(super) fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
