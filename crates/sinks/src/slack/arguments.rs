//! Renders the arguments of any Web API method, so that nothing from an event can mention anyone.
//!
//! An argument's name says how Slack reads it. One that is not known here may be an id, an address or a
//! name, which escaping would spoil, so it loses only what looks like a mention.

use hookspan_core::{Failure, Scope};
use hookspan_template::{Escape, Tree};
use serde_json::Value;

use super::attachments;
use super::blocks::{self, disarmed_throughout, parted};

const MARKUP: [&str; 5] = ["text", "initial_comment", "topic", "purpose", "user_auth_message"];
const BLOCKS: [&str; 3] = ["blocks", "view", "user_auth_blocks"];

/// Slack reads these as JSON, so text that an event put there could spell out any block.
const STRUCTURED: [&str; 6] = ["attachments", "unfurls", "chunks", "changes", "document_content", "metadata"];

/// The fields of a form. A list or an object becomes JSON, and null is left out.
pub fn render<'a>(arguments: &'a [(String, Tree)], scope: &Scope) -> Result<Vec<(&'a str, String)>, Failure> {
    let mut form = Vec::new();
    for (name, tree) in arguments {
        let name = name.as_str();
        let is_structured = BLOCKS.contains(&name) || STRUCTURED.contains(&name);
        match argument(name, tree, scope)? {
            Value::Null => {}
            Value::String(text) if is_structured && text.trim().is_empty() => {}
            Value::String(_) if is_structured && !is_constant(tree) => {
                return Err(Failure::permanent(format!("\"{name}\" is text for this event, not a list or an object")));
            }
            Value::String(text) => form.push((name, text)),
            other => form.push((name, other.to_string())),
        }
    }
    Ok(form)
}

fn is_constant(tree: &Tree) -> bool {
    matches!(tree, Tree::Leaf(template) if template.constant().is_some())
}

fn argument(name: &str, tree: &Tree, scope: &Scope) -> Result<Value, Failure> {
    Ok(match tree {
        _ if is_constant(tree) => tree.render(scope)?,
        _ if BLOCKS.contains(&name) => blocks::render(tree, scope)?,
        _ if name == "attachments" => attachments::render(tree, scope)?,
        Tree::Constant(value) => value.clone(),
        Tree::List(items) => items.iter().map(|item| argument("", item, scope)).collect::<Result<_, _>>()?,
        Tree::Map(fields) => {
            let fields = fields.iter().map(|(key, tree)| Ok((key.as_str(), argument(key, tree, scope)?)));
            fields.collect::<Result<_, Failure>>()?
        }
        // Some methods look for bare names whatever they are told.
        Tree::Leaf(text) if MARKUP.contains(&name) => parted(&text.render(scope, Escape::Slack)?).into(),
        Tree::Leaf(text) if name.starts_with("markdown") => parted(&text.render_markdown(scope)?).into(),
        Tree::Leaf(template) => disarmed_throughout(template.value(scope)?),
    })
}
