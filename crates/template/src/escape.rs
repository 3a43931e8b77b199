//! Escaping a value for the place where it lands.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Everything but the unreserved characters of RFC 3986.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

const INVISIBLE_SPACE: char = '\u{200b}';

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
        Place::Plain(self).apply(value)
    }

    /// What is left of this escape inside `{{{triple}}}` braces.
    pub(crate) fn opted_out(self) -> Self {
        match self {
            Self::Slack | Self::Log => Self::None,
            kept => kept,
        }
    }

    fn push(self, out: &mut String, value: &str) {
        match self {
            Self::None => out.push_str(value),
            Self::Url => out.extend(utf8_percent_encode(value, RESERVED)),
            Self::Header => out.extend(value.chars().map(|c| if c.is_control() && c != '\t' { ' ' } else { c })),
            Self::Slack => {
                part_from_bracket(out, value);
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

/// Escapes one value as [`crate::Template::render_markdown`] does.
pub fn escape_markdown(value: &str) -> String {
    Place::Markdown.apply(value)
}

/// Every place that a value can land in. Programs match on [`Escape`], so that cannot grow.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Plain(Escape),
    Markdown,
    UrlFromValue,
    Subject,
}

impl Place {
    pub fn apply(self, value: &str) -> String {
        let mut out = String::with_capacity(value.len());
        self.push(&mut out, value);
        out
    }

    pub fn opted_out(self) -> Self {
        match self {
            Self::Plain(escape) => Self::Plain(escape.opted_out()),
            Self::Markdown | Self::UrlFromValue => Self::Plain(Escape::None),
            Self::Subject => self,
        }
    }

    /// Writes a value that is Slack's `mrkdwn` already.
    pub fn push_mrkdwn(self, out: &mut String, value: &str) {
        if let Self::Plain(Escape::Slack) = self {
            part_from_bracket(out, value);
            out.push_str(value);
        } else {
            self.push(out, value);
        }
    }

    pub fn push(self, out: &mut String, value: &str) {
        match self {
            Self::Plain(escape) => escape.push(out, value),
            Self::UrlFromValue if out.trim().is_empty() || is_path_of(out, value) => out.push_str(value),
            Self::UrlFromValue => Escape::Url.push(out, value),
            Self::Subject => {
                let is_special = |c: char| ".*>".contains(c) || c.is_whitespace() || c.is_control();
                out.extend(value.chars().map(|c| if is_special(c) { '_' } else { c }));
            }
            Self::Markdown => {
                part_from_bracket(out, value);
                for (at, c) in value.char_indices() {
                    out.push(c);
                    out.extend((c == '<' && may_mention(&value[at + 1..])).then_some(INVISIBLE_SPACE));
                }
            }
        }
    }
}

/// In `<{{url}}|label>`, the value `!channel` would turn the author's link into a mention.
fn part_from_bracket(out: &mut String, value: &str) {
    if out.ends_with('<') && value.trim_start().trim_start_matches('\\').starts_with(['!', '@']) {
        out.push(INVISIBLE_SPACE);
    }
}

/// Whether a `<` could open a mention, given the rest of its value. With no rest, that is up to the text after it.
fn may_mention(rest: &str) -> bool {
    let rest = rest.trim_start_matches('\\');
    let is_harmless = ["!--", "![", "!DOCTYPE", "!doctype", "!date^"].iter().any(|start| rest.starts_with(start));
    rest.is_empty() || (rest.starts_with(['!', '@']) && !is_harmless)
}

fn is_path_of(start: &str, value: &str) -> bool {
    value.starts_with('/') && !start.ends_with('/') && !start.contains(['?', '#'])
}
