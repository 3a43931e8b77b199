//! Escaping a value for the place where it lands.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Everything but the unreserved characters of RFC 3986.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Where rendered text is going. It applies to values, never to what the author wrote around them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Escape {
    /// The text is used as it is, or its user encodes all of it (JSON, a form).
    None,
    /// Slack's `mrkdwn`: `&`, `<` and `>` become entities.
    Slack,
    /// One path segment or query part, percent-encoded. No encoding makes the segments `.` and
    /// `..` harmless, so whoever builds the URL must refuse those.
    Url,
    /// A header's value: control characters become spaces.
    Header,
    /// One line of a log: control characters are spelled out, as in `\n`.
    Log,
}

impl Escape {
    /// Escapes one value.
    pub fn apply(self, value: &str) -> String {
        let mut out = String::with_capacity(value.len());
        self.push(&mut out, value);
        out
    }

    /// What is left of this escape inside `{{{triple}}}` braces.
    pub(crate) fn opted_out(self) -> Self {
        match self {
            Self::Slack | Self::Log => Self::None,
            kept => kept,
        }
    }

    pub(crate) fn push(self, out: &mut String, value: &str) {
        match self {
            Self::None => out.push_str(value),
            Self::Url => out.extend(utf8_percent_encode(value, RESERVED)),
            Self::Header => out.extend(value.chars().map(|c| if c.is_control() && c != '\t' { ' ' } else { c })),
            Self::Slack => {
                // In `<{{url}}|label>`, the value `!channel` would turn the author's link into a mention.
                if out.ends_with('<') && value.trim_start().starts_with(['!', '@']) {
                    out.push('\u{200b}');
                }
                for c in value.chars() {
                    match c {
                        '&' => out.push_str("&amp;"),
                        '<' => out.push_str("&lt;"),
                        '>' => out.push_str("&gt;"),
                        _ => out.push(c),
                    }
                }
            }
            Self::Log => {
                for c in value.chars() {
                    if c.is_control() || matches!(c, '\u{2028}' | '\u{2029}') {
                        out.extend(c.escape_default());
                    } else {
                        out.push(c);
                    }
                }
            }
        }
    }
}
