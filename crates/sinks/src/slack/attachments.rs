//! Attachments: the older form of a message's parts, and the only one that has a color.

use hookspan_core::Scope;
use hookspan_template::{Escape, EvalError, Tree};
use serde_json::{Map, Value, json};

use super::blocks;
use super::cut::cut;
use super::limits::{COLORS, LONGEST_ATTACHED_TEXT};

const TEXT_FIELDS: [&str; 7] = ["text", "pretext", "title", "value", "fallback", "footer", "author_name"];

/// Renders `attachments` as [`blocks::render`] does blocks, so that nothing from an event can mention anyone.
pub fn render(tree: &Tree, scope: &Scope) -> Result<Value, EvalError> {
    field("", tree, scope)
}

fn field(key: &str, tree: &Tree, scope: &Scope) -> Result<Value, EvalError> {
    let is_address = ["_url", "_link", "_icon"].iter().any(|end| key.ends_with(end));
    match tree {
        _ if key == "blocks" => blocks::render(tree, scope),
        Tree::Constant(value) => Ok(value.clone()),
        Tree::List(items) => items.iter().map(|item| render(item, scope)).collect(),
        Tree::Map(fields) => fields.iter().map(|(key, tree)| Ok((key.as_str(), field(key, tree, scope)?))).collect(),
        Tree::Leaf(text) if TEXT_FIELDS.contains(&key) => text.render(scope, Escape::Slack).map(Value::from),
        Tree::Leaf(address) if is_address => address.render_url(scope).map(|url| blocks::without_mentions(&url).into()),
        Tree::Leaf(template) => template.value(scope).map(blocks::disarmed_throughout),
    }
}

/// The attachment that shows a message's own text and blocks. None if it has neither.
pub fn of_content(text: Option<Value>, blocks: Option<Value>) -> Option<Value> {
    let text = text.as_ref().and_then(Value::as_str).map(|text| {
        let mut text = text.to_owned();
        cut(&mut text, LONGEST_ATTACHED_TEXT);
        text
    });
    Some(match (text, blocks) {
        (None, None) => return None,
        (Some(text), None) => json!({"text": text, "fallback": text, "mrkdwn_in": ["text"]}),
        (Some(text), Some(blocks)) => json!({"blocks": blocks, "fallback": text}),
        (None, Some(blocks)) => json!({"blocks": blocks}),
    })
}

/// An attachment as it is sent, in `color` unless it has its own. Beside blocks, Slack takes none of the older
/// fields and no color's name, so one that has both kinds becomes two.
pub fn finished(attachment: Value, color: Option<&str>) -> Vec<Value> {
    let Value::Object(mut older) = attachment else { return Vec::new() };
    let color = older.shift_remove("color").or(color.map(Value::from));
    let Some(blocks) = older.shift_remove("blocks") else {
        older.extend(color.map(|color| ("color".into(), color)));
        return vec![older.into()];
    };
    let mut newer = Map::from_iter([("blocks".into(), blocks)]);
    newer.extend(older.shift_remove_entry("fallback"));
    let code = |color: &Value| COLORS.iter().find(|(name, _)| color == name).map(|(_, code)| Value::from(*code));
    newer.extend(color.as_ref().map(|color| ("color".into(), code(color).unwrap_or_else(|| color.clone()))));
    let shows_more = older.keys().any(|key| key != "mrkdwn_in");
    let mut both = if shows_more { finished(older.into(), color.as_ref().and_then(Value::as_str)) } else { Vec::new() };
    both.push(newer.into());
    both
}
