//! The content of a message, which the steps that post, update and respond all have.

use hookspan_config::{At, Diagnostics, Node};
use hookspan_core::{Failure, Scope};
use hookspan_template::{Escape, Template, Tree};
use serde_json::{Map, Value};

use super::cut::cut;
use super::fit::{Fitted, Note, Part, Remedy, fit};
use super::limits::{MOST_ATTACHMENTS, Scalar};
use super::{attachments, blocks, check, scalars};
use crate::settings::{is_open, optional};

/// Slack itself cuts here, wherever that falls.
const LONGEST_TEXT: usize = 40_000;

/// A step's settings for its message, as written.
pub struct Content {
    pub text: Option<Template>,
    pub blocks: Option<At<Tree>>,
    pub attachments: Option<At<Tree>>,
    pub color: Option<Template>,
}

pub struct Message(Content);

/// A message as it is for one event.
#[derive(Clone, Default)]
pub struct Draft {
    /// `text`, `blocks` and `attachments`, and what the step adds.
    pub arguments: Map<String, Value>,
    pub color: Option<String>,
    /// The first part that Slack would have refused and that could not be mended.
    pub left_out: Option<String>,
}

impl Content {
    pub fn is_empty(&self) -> bool {
        self.text.is_none() && self.lists().next().is_none()
    }

    fn lists(&self) -> impl Iterator<Item = (Part, &At<Tree>)> {
        Part::BOTH
            .into_iter()
            .zip([&self.blocks, &self.attachments])
            .filter_map(|(part, tree)| Some((part, tree.as_ref()?)))
    }
}

impl Message {
    pub fn new(content: Content, step: &Node, d: &mut Diagnostics) -> Self {
        if content.is_empty() {
            d.error(step.position(), "this message has no content").help("add \"text\", \"blocks\" or both");
        }
        for (part, tree) in content.lists() {
            match step.get(part.name()) {
                Some(written) if written.items().is_some() => check::part(part, tree, written, d),
                Some(_) if !is_open(tree) => {
                    d.error(&tree.position, format!("\"{}\" is a list", part.name())).help(match part {
                        Part::Blocks => "start each block with `- type:`",
                        Part::Attachments => "start each attachment with a dash, as in `- text:`",
                    });
                }
                _ => {}
            }
        }
        check::scalar("color", content.color.as_ref(), Scalar::Color, step, d);
        Self(content)
    }

    pub fn render(&self, scope: &Scope) -> Result<Draft, Failure> {
        let mut draft = Draft::default();
        if let Some(template) = &self.0.text {
            // A bare `@here` is harmless in this text, as `link_names` is never sent.
            let mut text = template.render(scope, Escape::Slack)?;
            cut(&mut text, LONGEST_TEXT);
            if !text.trim().is_empty() {
                draft.set("text", text);
            }
        }
        for (part, tree) in self.0.lists() {
            let list =
                if part == Part::Blocks { blocks::render(tree, scope)? } else { attachments::render(tree, scope)? };
            if !holds_only_objects(&list) {
                return Err(Failure::permanent(format!("\"{0}\" is not a list of {0} for this event", part.name())));
            }
            draft.set_list(part, list);
        }
        draft.color =
            optional(self.0.color.as_ref(), scope)?.and_then(|color| draft.fitted("color", color, Scalar::Color));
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
    pub fn set(&mut self, name: &str, value: impl Into<Value>) {
        self.arguments.insert(name.into(), value.into());
    }

    /// Gives it what Slack takes of these blocks or attachments.
    pub fn set_list(&mut self, part: Part, list: Value) {
        let Fitted { items, notes } = fit(part, list);
        if let Some(Note { place, problem, .. }) = notes.iter().find(|note| note.remedy == Remedy::LeftOut) {
            self.left_out.get_or_insert_with(|| format!("{}{place} {problem}", part.name()));
        }
        if items.is_empty() {
            self.arguments.shift_remove(part.name());
        } else {
            self.set(part.name(), items);
        }
    }

    /// A setting's value as Slack takes it. None if the message must do without.
    pub fn fitted(&mut self, name: &str, text: String, rule: Scalar) -> Option<String> {
        let fitted = scalars::fit(&text.into(), rule);
        let fitted = fitted.map_err(|problem| self.left_out.get_or_insert(format!("{name} {problem}"))).ok()?;
        scalars::text_of(&fitted)
    }

    pub fn is_blank(&self) -> bool {
        ["text", "blocks", "attachments"].iter().all(|name| !self.arguments.contains_key(*name))
    }

    /// The arguments as they are sent. With a color, the text and the blocks move into an attachment.
    pub fn body(&self) -> Map<String, Value> {
        let (mut body, color) = (self.arguments.clone(), self.color.as_deref());
        let own = color.and_then(|_| attachments::of_content(body.shift_remove("text"), body.shift_remove("blocks")));
        let others = if let Some(Value::Array(list)) = body.shift_remove("attachments") { list } else { Vec::new() };
        let all = own.into_iter().chain(others).flat_map(|attachment| attachments::finished(attachment, color));
        let all: Vec<_> = all.take(MOST_ATTACHMENTS).collect();
        body.extend((!all.is_empty()).then(|| ("attachments".into(), all.into())));
        body
    }
}

fn holds_only_objects(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().all(holds_only_objects),
        Value::String(text) => text.trim().is_empty(),
        other => other.is_object() || other.is_null(),
    }
}
