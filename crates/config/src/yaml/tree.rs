//! Parser events to a tree, with aliases and merge keys resolved within bounds.

use std::collections::HashMap;
use std::sync::Arc;

use serde_saphyr::granit_parser::{Event, Marker, Parser, ScalarStyle, Span, StrInput, Tag};

use super::hints::{Cause, Fault};
use crate::node::{Content, Scalar};
use crate::position::File;
use crate::{Diagnostics, Node, Position};

const DEEPEST: usize = 64;

/// How much the anchors and aliases of one file may copy, in bytes of memory.
const MOST_COPIED: usize = 32 << 20;

/// Builds the documents of `text`, which is the text of `file`, perhaps with some lines mended.
pub(super) fn build(file: &Arc<File>, text: &str, d: &mut Diagnostics) -> Result<Vec<Node>, Fault> {
    let parser = Parser::new_from_str(text);
    let mut builder = Builder { file, text, parser, anchors: HashMap::new(), copied: 0, d };
    let mut documents = Vec::new();
    while let Some((event, span)) = builder.parser.next_event().transpose()? {
        if event.is_node() {
            documents.push(builder.node(event, span, 0)?);
        }
    }
    documents.retain(|document| !document.is_null());
    Ok(documents)
}

struct Builder<'a> {
    file: &'a Arc<File>,
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    anchors: HashMap<usize, Node>,
    copied: usize,
    d: &'a mut Diagnostics,
}

/// A node's size in memory, and how many levels lie below it.
fn measure(node: &Node) -> (usize, usize) {
    let add = |(size, depth), child| {
        let (child_size, child_depth) = measure(child);
        (size + child_size, usize::max(depth, child_depth + 1))
    };
    let own = (size_of::<Node>(), 0);
    match &node.content {
        Content::Scalar(scalar) => (own.0 + scalar.text.len(), 0),
        Content::List(items) => items.iter().fold(own, add),
        Content::Map(entries) => entries.iter().flat_map(|(key, value)| [key, value]).fold(own, add),
    }
}

impl<'a> Builder<'a> {
    fn position(&self, marker: Marker) -> Position {
        Position::new(self.file, marker.line(), marker.col() + 1)
    }

    /// The next node, or `None` at the end of a list or map.
    fn child(&mut self, depth: usize) -> Result<Option<Node>, Fault> {
        while let Some((event, span)) = self.parser.next_event().transpose()? {
            match event {
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => break,
                event if event.is_node() => return self.node(event, span, depth + 1).map(Some),
                _ => {}
            }
        }
        Ok(None)
    }

    fn node(&mut self, event: Event<'a>, span: Span, depth: usize) -> Result<Node, Fault> {
        let fault = |message: String| Fault::at(span.start, Cause::Other(message));
        let too_deep = || fault(format!("this is nested deeper than the limit of {DEEPEST} levels"));
        let too_large =
            || fault(format!("the aliases in this file copy more than the limit of {} MiB", MOST_COPIED >> 20));
        if depth > DEEPEST {
            return Err(too_deep());
        }
        if event.tag().is_some_and(Tag::is_custom) {
            return Err(Fault::at(span.tag_start().unwrap_or(span.start), Cause::Tag));
        }
        if let Some(id) = event.alias_id() {
            let node = self.anchors.get(&id).ok_or_else(|| fault("an alias cannot stand inside its anchor".into()))?;
            let (size, levels) = measure(node);
            self.copied += size;
            return match () {
                () if self.copied > MOST_COPIED => Err(too_large()),
                () if depth + levels > DEEPEST => Err(too_deep()),
                () => Ok(node.clone()),
            };
        }

        let content = match (event.scalar(), &event) {
            (Some((text, style)), _) => {
                let is_text = event.tag().is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
                let is_plain = matches!(style, ScalarStyle::Plain { .. });
                // The parser spells a missing value "~".
                let text = if matches!(style, ScalarStyle::Plain { implicit: true, .. }) { "" } else { text };
                if is_plain {
                    self.check_unquoted(text, span);
                }
                Content::Scalar(Scalar { text: text.into(), plain: is_plain && !is_text, inserted: vec![] })
            }
            (None, Event::SequenceStart { .. }) => {
                Content::List(std::iter::from_fn(|| self.child(depth).transpose()).collect::<Result<_, _>>()?)
            }
            (None, _) => Content::Map(self.entries(depth)?),
        };
        let node = Node { content, position: self.position(span.start) };
        if let Some(id) = event.anchor_id() {
            self.copied += measure(&node).0;
            if self.copied > MOST_COPIED {
                return Err(too_large());
            }
            self.anchors.insert(id, node.clone());
        }
        Ok(node)
    }

    fn entries(&mut self, depth: usize) -> Result<Vec<(Node, Node)>, Fault> {
        let mut entries: Vec<(Node, Node)> = Vec::new();
        let mut merged = Vec::new();
        let mut seen: HashMap<String, Position> = HashMap::new();
        while let Some(key) = self.child(depth)? {
            let at = key.position.clone();
            let fault = |cause| Fault { line: at.line, column: at.column, cause };
            let Content::Scalar(name) = &key.content else { return Err(fault(Cause::ComplexKey)) };
            if name.plain && name.text.starts_with(char::is_whitespace) {
                let message = "this line is indented with no-break spaces: replace them with plain spaces";
                return Err(fault(Cause::Other(message.into())));
            }
            let Some(mut value) = self.child(depth)? else { break };
            if value.as_str() == Some("") && value.is_null() {
                value.position = self.missing_value(&key, &name.text);
            }
            if name.plain && name.text == "<<" {
                for source in value.items().unwrap_or(std::slice::from_ref(&value)) {
                    match source.entries() {
                        Some(more) => merged.extend_from_slice(more),
                        None => drop(self.d.error(&at, "\"<<\" merges a map, or a list of maps")),
                    }
                }
            } else if let Some(first) = seen.get(&name.text) {
                self.d.error(&at, format!("\"{}\" is defined twice", name.text)).also(first, "first here");
            } else {
                seen.insert(name.text.clone(), at);
                entries.push((key, value));
            }
        }
        // The map's own keys win over merged ones, and an earlier merge over a later.
        merged.retain(|(key, _)| seen.insert(key.as_str().unwrap_or_default().into(), Position::default()).is_none());
        entries.append(&mut merged);
        Ok(entries)
    }

    /// The position of a value that is not there. `channel: #design` is the usual way to lose one.
    fn missing_value(&mut self, key: &Node, name: &str) -> Position {
        let at = &key.position;
        let after = at.line_at(at.line).and_then(|line| line.split_once(':')).map(|(_, after)| after.trim());
        // A comment after a key whose map is empty, such as `tests: #later`, is rare beside this slip.
        if !after.is_some_and(is_swallowed) {
            return at.clone();
        }
        self.d
            .error(at, format!("\"{name}\" has no value, because \"#\" starts a comment"))
            .help("quote the value: \"#...\"");
        at.reported()
    }

    /// Warns of unquoted text that is valid YAML, but hardly what was meant.
    fn check_unquoted(&mut self, text: &str, span: Span) {
        let after = span.end.byte_offset().and_then(|end| self.text.get(end..)).unwrap_or_default();
        if !text.is_empty() && is_swallowed(after.trim_start_matches([' ', '\t'])) {
            let at = self.position(span.start);
            self.d
                .warning(&at, "this value ends at \" #\", which starts a comment")
                .help("quote the whole value, or put a space after the \"#\" if it is a comment");
        }
        if text.starts_with(['“', '‘']) && text.ends_with(['”', '’']) {
            let at = self.position(span.start);
            self.d.warning(&at, "these curly quotes are part of the value").help("use straight quotes: \"...\"");
        }
    }
}

/// Whether a comment looks like text that was meant as a value: `#design`, `#{{data.number}}`.
fn is_swallowed(comment: &str) -> bool {
    comment.strip_prefix('#').is_some_and(|rest| rest.starts_with(|c: char| c.is_alphanumeric() || "{$".contains(c)))
}
