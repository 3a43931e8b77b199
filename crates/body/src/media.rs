//! Reading `Content-Type`.

use http::HeaderMap;
use http::header::CONTENT_TYPE;

/// What `Content-Type` says. The default says nothing.
#[derive(Clone, Copy, Default)]
pub struct MediaType<'a>(&'a str);

impl<'a> MediaType<'a> {
    pub fn new(value: &'a str) -> Self {
        Self(value.trim())
    }

    pub fn of(headers: &'a HeaderMap) -> Self {
        Self::new(headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default())
    }

    /// Whether it is this type, whatever its parameters.
    pub fn is(&self, name: &str) -> bool {
        self.essence().eq_ignore_ascii_case(name)
    }

    pub fn starts_with(&self, name: &str) -> bool {
        self.0.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name))
    }

    pub fn is_json(&self) -> bool {
        self.essence().to_ascii_lowercase().ends_with("json")
    }

    /// A parameter such as `charset`, unless it is empty.
    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        let mut parameters = self.0.split(';').skip(1).filter_map(|parameter| parameter.split_once('='));
        let (_, value) = parameters.find(|(found, _)| found.trim().eq_ignore_ascii_case(name))?;
        Some(value.trim().trim_matches('"')).filter(|value| !value.is_empty())
    }

    fn essence(&self) -> &'a str {
        self.0.split_once(';').map_or(self.0, |(essence, _)| essence.trim_end())
    }
}
