//! Requests that are not sent: those of a dry run, and of `hookspan test`.

use std::io::Write;

use bytes::Bytes;
use hookspan_core::redact;
use hookspan_core::secret::REDACTED;
use http::{HeaderMap, Method};
use url::Url;

use crate::Reply;

/// Answers requests in place of the network.
pub trait Canned: Send + Sync {
    /// None leaves the request to its own made-up reply.
    fn reply(&self, request: &Sent<'_>) -> Option<Reply>;
}

/// A request as it would be sent.
pub struct Sent<'a> {
    pub connection: &'a str,
    pub method: &'a Method,
    pub url: &'a Url,
    /// Below the connection's URL and without the query. It is empty or starts with `/`.
    pub path: &'a str,
    /// The step's own, without the connection's.
    pub headers: &'a HeaderMap,
    pub body: &'a Bytes,
}

impl Sent<'_> {
    pub(crate) fn print(&self) {
        let mut text = format!("dry run: {}: {} {}\n", self.connection, self.method, self.url);
        for (name, value) in self.headers {
            let value = if name == http::header::AUTHORIZATION { REDACTED.as_bytes() } else { value.as_bytes() };
            text += &format!("  {name}: {}\n", String::from_utf8_lossy(value));
        }
        for line in redact(&String::from_utf8_lossy(self.body)).lines() {
            text += &format!("  {line}\n");
        }
        // An event's text must not steer the terminal.
        let text = redact(&text).replace(|c: char| c.is_control() && !matches!(c, '\n' | '\t'), "\u{fffd}");
        // A closed pipe is no reason to fail the step.
        let _ = std::io::stdout().write_all(text.as_bytes());
    }
}
