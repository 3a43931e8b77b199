//! GitHub's Markdown as Slack's `mrkdwn`.
//!
//! All text is escaped. The only `<` that is written opens a link to a web or mail address, so nothing can be a mention.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pulldown_cmark::{Event, LinkType, Options, Parser, Tag, TagEnd};

use super::html;
use crate::Escape;

const SCHEMES: [&str; 3] = ["https://", "http://", "mailto:"];

/// These would end the address inside `<address|label>`.
const ENDS_ADDRESS: &AsciiSet = &CONTROLS.add(b' ').add(b'|').add(b'<').add(b'>');

/// Without a bound, the indentation of nested lists would grow with the square of the input.
const DEEPEST_INDENT: usize = 8;

pub(super) fn convert(markdown: &str) -> String {
    let options = Options::ENABLE_TABLES | Options::ENABLE_STRIKETHROUGH | Options::ENABLE_TASKLISTS;
    let mut writer = Writer::default();
    Parser::new_ext(markdown, options).for_each(|event| writer.event(event));
    writer.out
}

/// The start of some `mrkdwn` that was cut, without the link or the entity that the cut went through.
pub(super) fn whole_part(cut: &str) -> &str {
    let before = |text: &str, open, close| text.rfind(open).filter(|at| !text[*at..].contains(close));
    let cut = &cut[..before(cut, '<', '>').unwrap_or(cut.len())];
    &cut[..before(cut, '&', ';').unwrap_or(cut.len())]
}

#[derive(Default)]
struct Writer {
    out: String,
    /// The line ends that are due before any more is written.
    line_ends: usize,
    /// Whether the line holds only a list's marker so far.
    is_after_marker: bool,
    quotes: usize,
    /// The next number of each list that is open, if it has numbers.
    lists: Vec<Option<u64>>,
    /// How often each of bold, italic and struck is open. Slack cannot nest one in itself.
    styles: [usize; 3],
    /// How many links and images are open. Those inside the first give only their text.
    links: usize,
    address: String,
    label: String,
    /// The text of the block of code or HTML that is open.
    block: Option<String>,
}

impl Writer {
    fn event(&mut self, event: Event) {
        match event {
            Event::Start(tag) => self.start(tag),
            Event::End(tag) => self.end(tag),
            Event::Text(text) | Event::Html(text) => match &mut self.block {
                Some(block) => block.push_str(&text),
                None => self.text(&text),
            },
            Event::Code(code) if self.links > 0 => self.text(&code),
            Event::Code(code) => self.text(&format!("`{}`", code.replace('`', "ˋ"))),
            Event::InlineHtml(tag) if tag.starts_with("<!--") => {}
            Event::InlineHtml(tag) if matches!(&*tag, "<br>" | "<br/>" | "<br />") => self.text("\n"),
            // More often a `Vec<T>` in prose than markup.
            Event::InlineHtml(tag) => self.text(&tag),
            // GitHub keeps the line ends of issues and comments.
            Event::SoftBreak | Event::HardBreak => self.text("\n"),
            Event::Rule => {
                self.part();
                self.write("───");
                self.part();
            }
            Event::TaskListMarker(is_done) => {
                self.write(if is_done { "☑ " } else { "☐ " });
                self.is_after_marker = true;
            }
            _ => {}
        }
    }

    fn start(&mut self, tag: Tag) {
        match tag {
            Tag::Paragraph | Tag::Table(_) => self.part(),
            Tag::Heading { .. } => {
                self.part();
                self.style(0, true);
            }
            Tag::BlockQuote(_) => {
                self.part();
                self.quotes += 1;
            }
            Tag::CodeBlock(_) | Tag::HtmlBlock => self.block = Some(String::new()),
            Tag::List(first) => {
                self.part();
                self.lists.push(first);
            }
            Tag::Item => self.item(),
            Tag::TableRow => self.line_ends = 1,
            Tag::TableCell if self.line_ends == 0 && !self.out.is_empty() => self.write(" | "),
            Tag::Strong => self.style(0, true),
            Tag::Emphasis => self.style(1, true),
            Tag::Strikethrough => self.style(2, true),
            Tag::Link { link_type, dest_url, .. } | Tag::Image { link_type, dest_url, .. } => {
                if self.links == 0 {
                    self.address = format!("{}{dest_url}", if link_type == LinkType::Email { "mailto:" } else { "" });
                }
                self.links += 1;
            }
            _ => {}
        }
    }

    fn end(&mut self, tag: TagEnd) {
        match tag {
            TagEnd::Heading(_) => {
                self.style(0, false);
                self.part();
            }
            TagEnd::BlockQuote(_) => self.quotes -= 1,
            TagEnd::CodeBlock => {
                let code = self.block.take().unwrap_or_default().replace("```", "`\u{200b}`\u{200b}`\u{200b}");
                self.paragraph(&format!("```\n{}\n```", code.trim_end_matches('\n')));
            }
            TagEnd::HtmlBlock => {
                let text = html::strip(&self.block.take().unwrap_or_default());
                self.paragraph(&text);
            }
            TagEnd::List(_) => drop(self.lists.pop()),
            TagEnd::Item => self.is_after_marker = false,
            TagEnd::Strong => self.style(0, false),
            TagEnd::Emphasis => self.style(1, false),
            TagEnd::Strikethrough => self.style(2, false),
            TagEnd::Link | TagEnd::Image => {
                self.links -= 1;
                if self.links == 0 {
                    self.link();
                }
            }
            _ => {}
        }
    }

    /// Sets a block apart from what is next to it: by a blank line, or in a list or a quote by a new one.
    fn part(&mut self) {
        if !self.is_after_marker {
            self.line_ends = self.line_ends.max(if self.lists.is_empty() && self.quotes == 0 { 2 } else { 1 });
        }
    }

    fn paragraph(&mut self, text: &str) {
        if !text.is_empty() {
            self.part();
            self.text(text);
            self.part();
        }
    }

    fn item(&mut self) {
        let indent = "    ".repeat(self.lists.len().saturating_sub(1).min(DEEPEST_INDENT));
        let marker = match self.lists.last_mut() {
            Some(Some(number)) => format!("{}.", std::mem::replace(number, *number + 1)),
            _ => "•".into(),
        };
        self.line_ends = self.line_ends.max(1);
        self.write(&format!("{indent}{marker} "));
        self.is_after_marker = true;
    }

    fn style(&mut self, style: usize, opens: bool) {
        let before = self.styles[style];
        self.styles[style] = if opens { before + 1 } else { before - 1 };
        if before.min(self.styles[style]) == 0 && self.links == 0 {
            self.write(["*", "_", "~"][style]);
        }
    }

    fn link(&mut self) {
        let (address, label) = (std::mem::take(&mut self.address), std::mem::take(&mut self.label));
        if !SCHEMES
            .iter()
            .any(|scheme| address.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)))
        {
            return self.text(&label);
        }
        let target = Escape::Slack.apply(&utf8_percent_encode(&address, ENDS_ADDRESS).to_string());
        if label.trim().is_empty() || label == address {
            self.write(&format!("<{target}>"));
        } else {
            self.write(&format!("<{target}|{}>", Escape::Slack.apply(&label)));
        }
    }

    fn text(&mut self, text: &str) {
        if self.links > 0 {
            return self.label.push_str(&text.replace('\n', " "));
        }
        for (index, line) in text.split('\n').enumerate() {
            self.line_ends += usize::from(index > 0);
            if !line.is_empty() {
                self.write(&Escape::Slack.apply(line));
            }
        }
    }

    fn write(&mut self, markup: &str) {
        let line_ends = std::mem::take(&mut self.line_ends);
        let begins_line = line_ends > 0 || self.out.is_empty();
        if !self.out.is_empty() {
            self.out.extend(std::iter::repeat_n('\n', line_ends));
        }
        // Slack has one level of quotes.
        self.out.push_str(if begins_line && self.quotes > 0 { "> " } else { "" });
        self.out.push_str(markup);
        self.is_after_marker = false;
    }
}
