//! The content of a message, which both steps have.

use hookspan_config::{At, Diagnostics, Node};
use hookspan_core::{Failure, Scope};
use hookspan_template::{Escape, Template, Tree};
use serde_json::{Value, json};

use super::fit::{Fitted, Note, Remedy, fit};
use super::{blocks, check};
use crate::settings::is_open;

pub struct Message {
    text: Option<Template>,
    blocks: Option<Tree>,
}

/// A message as it is for one event.
#[derive(Clone)]
pub struct Draft {
    /// The arguments of the call: `text` and `blocks`, and what the step adds.
    pub arguments: Value,
    /// The first part that Slack would have refused and that could not be mended.
    pub left_out: Option<String>,
}

impl Message {
    pub fn new(text: Option<Template>, blocks: Option<At<Tree>>, step: &Node, d: &mut Diagnostics) -> Self {
        match blocks.as_ref().zip(step.get("blocks")) {
            None if text.is_none() && blocks.is_none() => {
                d.error(step.position(), "this message has no content").help("add \"text\", \"blocks\" or both");
            }
            Some((tree, written)) if written.items().is_some() => check::blocks(tree, written, d),
            Some((tree, _)) if !is_open(tree) => {
                d.error(&tree.position, "\"blocks\" is a list").help("start each block with `- type:`");
            }
            _ => {}
        }
        Self { text, blocks: blocks.map(|tree| tree.value) }
    }

    /// `shorten` holds `text` to the limit of the method that it is for.
    pub fn render(&self, scope: &Scope, shorten: fn(&mut String)) -> Result<Draft, Failure> {
        let mut draft = Draft { arguments: json!({}), left_out: None };
        if let Some(template) = &self.text {
            // A bare `@here` is harmless in this text, as `link_names` is never sent.
            let mut text = template.render(scope, Escape::Slack)?;
            shorten(&mut text);
            if !text.trim().is_empty() {
                draft.arguments["text"] = text.into();
            }
        }
        if let Some(tree) = &self.blocks {
            let blocks = blocks::render(tree, scope)?;
            if !holds_only_blocks(&blocks) {
                return Err(Failure::permanent("\"blocks\" is not a list of blocks for this event"));
            }
            draft.set_blocks(blocks);
        }
        match &draft.left_out {
            _ if !draft.is_blank() => Ok(draft),
            Some(why) => {
                Err(Failure::permanent(format!("the message is blank without what Slack would refuse: {why}")))
            }
            None => Err(Failure::permanent("the message is blank for this event; `when` can skip such events")),
        }
    }
}

impl Draft {
    /// Gives it what Slack takes of these blocks.
    pub fn set_blocks(&mut self, blocks: Value) {
        let Fitted { blocks, notes } = fit(blocks);
        if let Some(Note { place, problem, .. }) = notes.iter().find(|note| note.remedy == Remedy::LeftOut) {
            self.left_out.get_or_insert_with(|| format!("blocks{place} {problem}"));
        }
        if blocks.is_empty() {
            self.arguments.as_object_mut().map(|arguments| arguments.shift_remove("blocks"));
        } else {
            self.arguments["blocks"] = blocks.into();
        }
    }

    pub fn is_blank(&self) -> bool {
        self.arguments["text"].is_null() && self.arguments["blocks"].is_null()
    }
}

fn holds_only_blocks(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(holds_only_blocks),
        Value::String(text) => text.trim().is_empty(),
        other => other.is_object() || other.is_null(),
    }
}
