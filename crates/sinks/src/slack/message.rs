//! The content of a message, which both steps have.

use hookspan_config::{At, Diagnostics, Node};
use hookspan_core::{Failure, Scope};
use hookspan_template::{Escape, Template, Tree};
use serde_json::{Value, json};

use super::cut::cut;
use super::{blocks, limits};
use crate::settings::is_open;

pub struct Message {
    text: Option<Template>,
    blocks: Option<Tree>,
}

impl Message {
    pub fn new(text: Option<Template>, blocks: Option<At<Tree>>, step: &Node, d: &mut Diagnostics) -> Self {
        match (&blocks, step.get("blocks").and_then(Node::items)) {
            (None, _) if text.is_none() => {
                d.error(step.position(), "this message has no content").help("add \"text\", \"blocks\" or both");
            }
            (Some(tree), None) if !is_open(tree) => {
                d.error(&tree.position, "\"blocks\" is a list").help("start each block with `- type:`");
            }
            (_, written) => written.into_iter().flatten().for_each(|block| check_block(block, d)),
        }
        Self { text, blocks: blocks.map(|tree| tree.value) }
    }

    /// The `text` and `blocks` arguments of a call.
    pub fn render(&self, scope: &Scope, longest_text: usize) -> Result<Value, Failure> {
        let mut message = json!({});
        if let Some(template) = &self.text {
            // A bare `@here` is harmless in this text, as `link_names` is never sent.
            let mut text = template.render(scope, Escape::Slack)?;
            cut(&mut text, longest_text);
            if !text.trim().is_empty() {
                message["text"] = text.into();
            }
        }
        if let Some(tree) = &self.blocks {
            let blocks = limits::fit(blocks::render(tree, scope)?);
            if !blocks.iter().all(Value::is_object) {
                return Err(Failure::permanent("\"blocks\" is not a list of blocks for this event"));
            }
            if !blocks.is_empty() {
                message["blocks"] = blocks.into();
            }
        }
        if message == json!({}) {
            return Err(Failure::permanent("the message is blank for this event; `when` can skip such events"));
        }
        Ok(message)
    }
}

/// Finds the slips that Slack would answer with no more than `invalid_blocks`.
fn check_block(block: &Node, d: &mut Diagnostics) {
    let is_text = |source: &str| Template::parse(source).is_ok_and(|template| !template.is_single_expression());
    let is_plain = |node: &Node| !node.is_null() && node.as_str().is_some_and(is_text);
    let Some(kind) = block.get("type") else {
        if block.entries().is_some() || is_plain(block) {
            d.error(block.position(), "this block has no \"type\"").help("a block for text has `type: section`");
        }
        return;
    };
    let wanted = match kind.as_str() {
        Some("section") => "mrkdwn",
        Some("header") => "plain_text",
        _ => return,
    };
    let Some(text) = block.get("text") else { return };
    let is_styled_header = wanted == "plain_text" && text.get("type").is_some_and(|kind| kind.is_word("mrkdwn"));
    if is_plain(text) || is_styled_header {
        d.error(text.position(), format!("Slack wants a {wanted} object here"))
            .help(format!("write `text: {{type: {wanted}, text: \"...\"}}`"));
    }
}
