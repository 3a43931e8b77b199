//! Why a request gets no 200.

use http::{Method, StatusCode};

#[derive(Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub reason: String,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl Into<String>) -> Self {
        Self { status, reason: reason.into() }
    }

    pub fn unreadable(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn unauthorized(reason: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, reason)
    }

    pub fn wrong_method(method: &Method) -> Self {
        let reason = format!("webhooks are sent with POST, and no `handshake` is for this {method}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, reason)
    }

    pub fn too_large(what: &str, limit: usize) -> Self {
        let limit = hookspan_config::Size(limit as u64);
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, format!("{what} is larger than the limit of {limit} (--max-body)"))
    }
}
