//! Outbound HTTP for hookspan: authentication, OAuth, rate limits and redaction.
