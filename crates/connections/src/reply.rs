//! A service's reply, and how its status sorts into the ways a step fails.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use hookspan_body::{MediaType, to_text, whole_characters};
use hookspan_core::{Cause, Failure, gaps, redact};
use http::header::{AsHeaderName, CONTENT_TYPE, DATE, LOCATION, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use serde_json::{Map, Value, json};

/// A `Retry-After` beyond this is taken for a mistake, such as a time of day in seconds.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// GitHub's words for a limit whose end it does not always tell, and how long it then asks clients to wait.
pub(crate) const SECONDARY_LIMIT: &str = "secondary rate limit";
const SECONDARY_WAIT: Duration = Duration::from_secs(60);

/// How much of a body an error quotes, in bytes.
const QUOTED: usize = 500;

/// A whole reply.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    pub status: StatusCode,
    pub headers: Headers,
    pub body: Bytes,
}

/// A reply's headers.
#[derive(Clone, Debug, Default)]
pub struct Headers(HeaderMap);

impl Headers {
    /// Names, in lower case, and values.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_bytes()))
    }
}

impl From<HeaderMap> for Headers {
    fn from(headers: HeaderMap) -> Self {
        Self(headers)
    }
}

impl From<&HeaderMap> for Headers {
    fn from(headers: &HeaderMap) -> Self {
        Self(headers.clone())
    }
}

/// What came back, once there is a status.
pub type Answer = Result<Reply, Unread>;

/// A reply whose body could not be read: it broke off, came too slowly, is too large, or cannot be decoded.
#[derive(Debug)]
pub struct Unread {
    /// The status and the headers, with as much of the body as an error can quote.
    pub head: Reply,
    cause: Cause,
    /// Whether the call changed nothing, and making it again may bring the whole reply.
    may_pass: bool,
}

impl Unread {
    pub(crate) fn new(mut head: Reply, why: &str, may_pass: bool) -> Self {
        if hookspan_body::is_compressed(&head.body, &head.headers.0) {
            head.body.clear();
        }
        let went = if head.status.is_success() { "went through" } else { "was answered" };
        let cause =
            Cause::new(format!("the call {went} (HTTP {}), but its reply could not be read: {why}", head.status));
        Self { head, cause, may_pass }
    }

    pub fn cause(&self) -> &Cause {
        &self.cause
    }

    /// As [`Reply::describe`], with a gap in place of `body`.
    pub fn describe(&self) -> Value {
        let mut seen = self.head.describe_head();
        gaps::mark(&mut seen, &[vec!["body".into()]], self.cause.as_str());
        seen
    }

    /// The output of a step that has nothing but the reply to make it of.
    pub fn output(&self) -> Value {
        let mut output = Value::Null;
        gaps::mark(&mut output, &[Vec::new()], self.cause.as_str());
        output
    }

    /// The failure of a caller that cannot do without the body.
    pub fn failure(&self) -> Failure {
        let cause = self.cause.clone();
        if self.may_pass { Failure::Retry { cause, after: None } } else { Failure::Permanent(cause) }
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
            // This is how GitHub says "too fast".
            403 if self.is_out_of_calls() || self.retry_after().is_some() || cause.contains(SECONDARY_LIMIT) => {
                self.throttled(cause)
            }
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

    /// The body, decoded as a webhook's is. One that a webhook would be refused for is read as UTF-8.
    pub fn text(&self) -> Cow<'_, str> {
        to_text(&self.body, &MediaType::of(&self.headers.0)).unwrap_or_else(|_| {
            String::from_utf8_lossy(self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body))
        })
    }

    /// As templates and conditions see it: `status`, `headers` and `body`.
    pub fn describe(&self) -> Value {
        let mut seen = self.describe_head();
        // Services often send JSON under another type. A bare `123` is JSON only if its type says so.
        let says_json = self.header(CONTENT_TYPE).is_some_and(|kind| kind.contains("json"));
        let json = self.parsed().filter(|json| says_json || json.is_object() || json.is_array());
        seen["body"] = json.unwrap_or_else(|| self.text().into());
        seen
    }

    fn describe_head(&self) -> Value {
        let mut headers = Map::new();
        for (name, value) in self.headers.iter() {
            let value = String::from_utf8_lossy(value);
            match headers.entry(name).or_insert(Value::Null) {
                Value::String(earlier) => earlier.extend([", ", &value]),
                first => *first = value.into(),
            }
        }
        json!({"status": self.status.as_u16(), "headers": headers})
    }

    /// The body, if it is JSON.
    pub fn parsed(&self) -> Option<Value> {
        serde_json::from_str(&whole_characters(&self.text())).ok()
    }

    /// How long `Retry-After` says to wait, whether it holds seconds or a date.
    pub fn retry_after(&self) -> Option<Duration> {
        let value = self.header(RETRY_AFTER)?.trim();
        let wait = match value.parse() {
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok()?,
            Err(_) => httpdate::parse_http_date(value).ok()?.duration_since(self.sent_at()).ok()?,
        };
        Some(wait.min(LONGEST_WAIT))
    }

    /// The failure for a reply that says "too fast". [`crate::Connection::call`] names the gate, and
    /// picks the rest when the service did not.
    pub fn throttled(&self, cause: impl Display) -> Failure {
        let cause = Cause::new(cause);
        let usual = if cause.as_str().contains(SECONDARY_LIMIT) { SECONDARY_WAIT } else { Duration::ZERO };
        let after = self.retry_after().or_else(|| self.until_more_calls()).unwrap_or(usual);
        Failure::Throttled { cause, gate: String::new(), after }
    }

    pub(crate) fn is_out_of_calls(&self) -> bool {
        self.header("x-ratelimit-remaining").or_else(|| self.header("ratelimit-remaining")) == Some("0")
    }

    /// Services give the reset in seconds from now, or in seconds or milliseconds since the epoch.
    fn until_more_calls(&self) -> Option<Duration> {
        let reset = self.header("x-ratelimit-reset").or_else(|| self.header("ratelimit-reset"));
        let until = |time| Some(Duration::saturating_sub(time, self.sent_at().duration_since(UNIX_EPOCH).ok()?));
        let wait = match reset.filter(|_| self.is_out_of_calls())?.parse().ok()? {
            seconds @ ..1_000_000_000 => Duration::from_secs(seconds),
            seconds @ ..1_000_000_000_000 => until(Duration::from_secs(seconds))?,
            millis => until(Duration::from_millis(millis))?,
        };
        // Both times are cut to whole seconds. After a reset that is past, the rest grows as usual.
        (!wait.is_zero()).then(|| (wait + Duration::from_secs(1)).min(LONGEST_WAIT))
    }

    /// By the service's clock, which may differ from ours.
    fn sent_at(&self) -> SystemTime {
        self.header(DATE).and_then(|date| httpdate::parse_http_date(date).ok()).unwrap_or_else(SystemTime::now)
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

    fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.0.get(name)?.to_str().ok()
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Secret;
    use http::HeaderName;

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
    fn a_service_that_is_out_of_calls_is_left_alone_until_its_reset() {
        let wait = |left, reset| {
            let date = ("date", "Tue, 14 Nov 2023 22:13:20 GMT");
            match reply(403, &[("x-ratelimit-remaining", left), ("x-ratelimit-reset", reset), date]).check() {
                Err(Failure::Throttled { after, .. }) => Some(after.as_secs()),
                _ => None,
            }
        };
        assert_eq!(["30", "1700000030", "1700000030000"].map(|reset| wait("0", reset)), [Some(31); 3]);
        assert_eq!(["1600000000", "soon"].map(|reset| wait("0", reset)), [Some(0); 2]);
        assert_eq!(wait("1", "30"), None);

        let secondary = Reply { body: "You have exceeded a secondary rate limit".into(), ..reply(403, &[]) };
        assert!(matches!(secondary.check(), Err(Failure::Throttled { after: SECONDARY_WAIT, .. })));
    }

    #[test]
    fn cutting_a_long_body_leaves_no_part_of_a_secret() {
        let secret = Secret::new("halved-secret-0123456789");
        let body = format!("{}{}", "x".repeat(QUOTED - 12), secret.expose());
        assert!(!Reply { body: body.into(), ..reply(400, &[]) }.summary().contains("halved"));
    }
}
