//! A service's reply, and how its status sorts into the ways a step fails.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hookspan_core::{Cause, Failure, redact};
use http::header::{DATE, LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderName, StatusCode};
use serde_json::Value;

/// A `Retry-After` beyond this is taken for a mistake, such as a time of day in seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// How much of a body an error quotes, in bytes.
const QUOTED: usize = 500;

/// A whole reply.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: Headers,
    pub body: Bytes,
}

/// A reply's headers, kept as lines after a status line, because few steps look at them.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<u8>);

impl Headers {
    /// From a head whose syntax has been checked.
    pub(crate) fn from_head(head: Vec<u8>) -> Self {
        Self(head)
    }

    /// Names, in the case in which they came, and values.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        let lines = self.0.trim_ascii_start().split(|&byte| byte == b'\n').skip(1);
        lines.filter_map(|line| {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            Some((std::str::from_utf8(name).ok()?, value[1..].trim_ascii()))
        })
    }
}

impl From<&HeaderMap> for Headers {
    fn from(headers: &HeaderMap) -> Self {
        let lines = headers.iter().flat_map(|(name, value)| [b"\n", name.as_str().as_bytes(), b":", value.as_bytes()]);
        Self(b"HTTP".iter().chain(lines.flatten()).copied().collect())
    }
}

impl Reply {
    /// Passes a 2xx, and sorts any other status.
    pub fn check(&self) -> Result<(), Failure> {
        if self.status.is_success() {
            return Ok(());
        }
        let cause = self.summary();
        Err(match self.status.as_u16() {
            401 => Failure::credentials(cause),
            429 => self.throttled(cause),
            408 | 500.. => Failure::Retry { cause: Cause::new(cause), after: self.retry_after() },
            300..=399 => {
                let target = self.header(LOCATION).and_then(|target| target.split('?').next()).unwrap_or("elsewhere");
                Failure::permanent(format!(
                    "HTTP {} to {target}: redirects are not followed, so give the final address in `url` or `path`",
                    self.status
                ))
            }
            _ => Failure::permanent(cause),
        })
    }

    /// The JSON of a 2xx.
    pub fn json(&self) -> Result<Value, Failure> {
        self.check()?;
        self.parsed().ok_or_else(|| Failure::permanent(format!("the reply is not JSON: {}", self.summary())))
    }

    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// How long `Retry-After` says to wait, whether it holds seconds or a date.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header(RETRY_AFTER)?.trim();
        let wait = match value.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok()?,
            Err(_) => {
                // The service's clock may differ from ours.
                let now = self.header(DATE).and_then(|date| httpdate::parse_http_date(date).ok());
                httpdate::parse_http_date(value).ok()?.duration_since(now.unwrap_or_else(SystemTime::now)).ok()?
            }
        };
        Some(wait.min(LONGEST_WAIT))
    }

    /// The failure for a reply that says "too fast". [`crate::Connection::call`] names the gate, and
    /// picks the rest when the service did not.
    pub fn throttled(&self, cause: impl Display) -> Failure {
        Failure::Throttled {
            cause: Cause::new(cause),
            gate: String::new(),
            after: self.retry_after().unwrap_or_default(),
        }
    }

    pub(crate) fn parsed(&self) -> Option<Value> {
        serde_json::from_slice(self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body)).ok()
    }

    /// The status and the start of the body, on one line.
    pub(crate) fn summary(&self) -> String {
        // Secrets go first: one that the cut had halved would no longer be recognised.
        let text = self.text();
        let text = redact(text.trim());
        let start = &text[..text.floor_char_boundary(QUOTED)];
        let words: Vec<_> =
            start.split(|c: char| c.is_whitespace() || c.is_control()).filter(|w| !w.is_empty()).collect();
        let (colon, more) = (if words.is_empty() { "" } else { ": " }, if start.len() < text.len() { "…" } else { "" });
        format!("HTTP {}{colon}{}{more}", self.status, words.join(" "))
    }

    fn header(&self, name: HeaderName) -> Option<&str> {
        std::str::from_utf8(self.headers.iter().find(|(found, _)| name == *found)?.1).ok()
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Secret;

    use super::*;

    fn reply(status: u16, headers: &[(&'static str, &str)]) -> Reply {
        let headers = headers.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()));
        Reply {
            status: status.try_into().unwrap(),
            headers: (&headers.collect::<HeaderMap>()).into(),
            body: Bytes::new(),
        }
    }

    #[test]
    fn each_status_sorts_by_the_delivery_rules() {
        let sorted = |status| reply(status, &[]).check().map_or_else(|failure| failure.label(), |()| "ok");
        assert_eq!([200, 204].map(sorted), ["ok"; 2]);
        assert_eq!([408, 500, 503].map(sorted), ["retry"; 3]);
        assert_eq!([401, 429].map(sorted), ["credentials", "throttled"]);
        assert_eq!([302, 400, 403, 404, 422].map(sorted), ["permanent"; 5]);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_on_the_services_clock() {
        let wait =
            |value| reply(429, &[("retry-after", value), ("date", "Sun, 06 Nov 1994 08:49:00 GMT")]).retry_after();
        assert_eq!(wait("2"), Some(Duration::from_secs(2)));
        assert_eq!(wait("0.5"), Some(Duration::from_millis(500)));
        assert_eq!(wait("Sun, 06 Nov 1994 08:49:37 GMT"), Some(Duration::from_secs(37)));
        assert_eq!(wait("1700000000"), Some(LONGEST_WAIT));
        assert_eq!(["-1", "NaN", "inf", "soon", "Sun, 06 Nov 1994 08:00:00 GMT"].map(wait), [None; 5]);
    }

    #[test]
    fn cutting_a_long_body_leaves_no_part_of_a_secret() {
        let secret = Secret::new("halved-secret-0123456789");
        let body = format!("{}{}", "x".repeat(QUOTED - 12), secret.expose());
        assert!(!Reply { body: body.into(), ..reply(400, &[]) }.summary().contains("halved"));
    }
}
