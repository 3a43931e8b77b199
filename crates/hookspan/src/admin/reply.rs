//! What the API answers with: JSON that has no secrets in it, or `{"error": "..."}`.

use std::fmt::Display;

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use hookspan_core::{StoreError, redact};
use serde::Serialize;
use serde_json::json;

use crate::console::redact_strings;

pub type Reply = Result<Response, ApiError>;

pub struct ApiError {
    pub status: StatusCode,
    message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self { status, message: redact(&message.to_string()).into_owned() }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        // `from` lets a command tell that it reached the admin port, and not some other server.
        (self.status, Json(json!({"error": self.message, "from": "admin"}))).into_response()
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, error)
    }
}

impl From<hookspan_engine::Error> for ApiError {
    fn from(error: hookspan_engine::Error) -> Self {
        use hookspan_engine::Error;
        let status = match error {
            Error::Bus(_) | Error::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Refused(_) => StatusCode::CONFLICT,
        };
        Self::new(status, error)
    }
}

/// A 200 with `body` as JSON. A sender may have put a secret anywhere in an event, so all its text is
/// redacted. That is done on the text, since an event may nest as deep as JSON can be parsed.
pub fn redacted(body: &impl Serialize) -> Reply {
    let json = serde_json::to_string(body).map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CACHE_CONTROL, "no-store"), (header::CONTENT_TYPE, "application/json")], redact_strings(json))
        .into_response())
}
