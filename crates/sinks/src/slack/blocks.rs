//! Renders `blocks` so that nothing from an event can mention anyone.
//!
//! Slack has three ways to mention: `<!here>` in markup, a bare `@here` in a text object that is not
//! `verbatim`, and the mention elements of rich text. An event reaches the blocks in two ways: as a
//! value inside the author's text, which is escaped, or as a whole piece of the tree, which keeps its
//! formatting and links and loses only its mentions.

use hookspan_core::Scope;
use hookspan_template::{Escape, EvalError, Tree, escape_markdown};
use serde_json::{Map, Value, json};

const MENTION_ELEMENTS: [&str; 4] = ["broadcast", "user", "usergroup", "canvas_user_mention"];

/// Slack wants text in these, also when the value is a number.
const TEXT_FIELDS: [&str; 5] = ["alt_text", "block_id", "action_id", "value", "user_id"];

pub fn render(tree: &Tree, scope: &Scope) -> Result<Value, EvalError> {
    match tree {
        Tree::Constant(value) => Ok(value.clone()),
        Tree::List(items) => items.iter().map(|item| render(item, scope)).collect(),
        Tree::Map(fields) => object(fields, scope),
        Tree::Leaf(template) => template.value(scope).map(disarmed),
    }
}

fn object(fields: &[(String, Tree)], scope: &Scope) -> Result<Value, EvalError> {
    let field = |name: &str| fields.iter().find(|(key, _)| key == name).map(|(_, tree)| tree);
    let is_fixed = |name| matches!(field(name), Some(Tree::Leaf(template)) if template.constant().is_some());
    let kind = field("type").map(|tree| tree.render(scope)).transpose()?.unwrap_or_default();
    let kind = kind.as_str().unwrap_or_default();

    let mut out = Map::new();
    for (key, tree) in fields {
        let value = match (kind, key.as_str(), tree) {
            ("mrkdwn", "text", Tree::Leaf(text)) => text.render(scope, Escape::Slack)?.into(),
            ("markdown", "text", Tree::Leaf(text)) => text.render_markdown(scope)?.into(),
            ("plain_text", "text", Tree::Leaf(text)) => without_mentions(&text.render(scope, Escape::None)?).into(),
            ("text" | "link" | "raw_text", "text", Tree::Leaf(text)) => text.render(scope, Escape::None)?.into(),
            (_, _, Tree::Leaf(text)) if TEXT_FIELDS.contains(&key.as_str()) => text.render(scope, Escape::None)?.into(),
            (_, _, Tree::Leaf(address)) if key.ends_with("url") => address.render_url(scope)?.into(),
            _ => render(tree, scope)?,
        };
        out.insert(key.clone(), value);
    }
    // Only text that is all the author's may ask Slack to look for names in it.
    if !(is_fixed("text") && (kind == "markdown" || out.contains_key("verbatim"))) {
        ignore_bare_names(&mut out);
    }
    Ok(if is_fixed("type") { out.into() } else { disarmed(out.into()) })
}

/// Takes the mentions out of a piece of the tree that came from an event.
pub fn disarmed(value: Value) -> Value {
    let mut fields: Map<String, Value> = match value {
        Value::Array(items) => return items.into_iter().map(disarmed).collect(),
        Value::Object(fields) => fields.into_iter().map(|(key, value)| (key, disarmed(value))).collect(),
        other => return other,
    };
    let kind = fields.get("type").and_then(Value::as_str).unwrap_or_default();
    if MENTION_ELEMENTS.contains(&kind) {
        let name = ["range", "user_id", "usergroup_id"].iter().find_map(|key| fields.get(*key)?.as_str());
        return json!({"type": "text", "text": format!("@{}", name.unwrap_or_default())});
    }
    if let Some(text) = fields.get("text").and_then(Value::as_str).filter(|_| kind != "text") {
        let safe = if kind == "markdown" { escape_markdown(text) } else { without_mentions(text) };
        fields.insert("text".into(), safe.into());
    }
    ignore_bare_names(&mut fields);
    fields.into()
}

/// As [`disarmed`], for a piece that is no block, so that any of its strings may be read as markup.
pub fn disarmed_throughout(value: Value) -> Value {
    let field = |(key, value): (String, Value)| match (key.as_str(), value) {
        ("blocks", blocks) => (key, disarmed(blocks)),
        (name, Value::String(text)) if name.starts_with("markdown") => (key, parted(&escape_markdown(&text)).into()),
        (_, value) => (key, disarmed_throughout(value)),
    };
    match value {
        Value::String(text) => without_mentions(&text).into(),
        Value::Array(items) => items.into_iter().map(disarmed_throughout).collect(),
        Value::Object(fields) => disarmed(fields.into_iter().map(field).collect()),
        other => other,
    }
}

fn ignore_bare_names(fields: &mut Map<String, Value>) {
    match fields.get("type").and_then(Value::as_str) {
        Some("mrkdwn") => drop(fields.insert("verbatim".into(), true.into())),
        // A markdown block has no such switch.
        Some("markdown") => {
            if let Some(Value::String(text)) = fields.get_mut("text") {
                *text = parted(text);
            }
        }
        _ => {}
    }
}

/// Puts an invisible space after each `@`, but for those in an email address, a URL or the author's `<@U012>`.
pub fn parted(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let (mut last, mut in_url) = (' ', false);
    for c in text.chars() {
        out.push(c);
        in_url = out.ends_with("://") || (in_url && (c.is_ascii_alphanumeric() || "/@.-_".contains(c)));
        let is_harmless = last.is_ascii_alphanumeric() || last == '<' || (last == '/' && in_url);
        out.extend(((c == '@' && !is_harmless) || ends_in_spelled_at(&out)).then_some('\u{200b}'));
        last = c;
    }
    out
}

/// Markdown reads `&#64;`, `&#x40;` and `&commat;` as `@`.
fn ends_in_spelled_at(text: &str) -> bool {
    let Some(text) = text.strip_suffix(';') else { return false };
    let follows = |digits, starts: &[&str]| {
        text.strip_suffix(digits).is_some_and(|rest| starts.iter().any(|s| rest.trim_end_matches('0').ends_with(s)))
    };
    text.ends_with("&commat") || follows("64", &["&#"]) || follows("40", &["&#x", "&#X"])
}

/// Escapes the brackets of `<!here>` and `<@U012>`, and leaves links and dates as they are.
pub fn without_mentions(text: &str) -> String {
    let mut parts = text.split('<');
    let mut out = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        if part.starts_with(['!', '@']) && !part.starts_with("!date^") {
            out.extend(["&lt;", &part.replacen('>', "&gt;", 1)]);
        } else {
            out.extend(["<", part]);
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rendered(tree: Value, data: Value) -> Value {
        let data = hookspan_core::Document::parse(&data.to_string()).unwrap();
        render(&serde_json::from_value(tree).unwrap(), &Scope { data: Some(data.root()), ..Scope::default() }).unwrap()
    }

    #[test]
    fn the_author_can_mention_and_a_value_cannot() {
        let tree = json!({"type": "mrkdwn", "text": "<!here> {{data}}", "verbatim": false});
        let expected = json!({"type": "mrkdwn", "text": "<!here> &lt;!channel&gt; @here", "verbatim": true});
        assert_eq!(rendered(tree, "<!channel> @here".into()), expected);

        let authors = json!({"type": "mrkdwn", "text": "@here", "verbatim": false});
        assert_eq!(rendered(authors.clone(), Value::Null), authors);
    }

    #[test]
    fn a_piece_from_an_event_keeps_its_links_and_loses_its_mentions() {
        let given = json!([
            {"type": "mrkdwn", "text": "<https://a.b|a &amp; b> <@U1> <!subteam^S1|x>", "verbatim": false},
            {"elements": [{"type": "broadcast", "range": "here"}]},
            {"type": "markdown", "text": "@here a@b.c 語@here /@here https://a.b/@c"},
        ]);
        let expected = json!([
            {"type": "mrkdwn", "text": "<https://a.b|a &amp; b> &lt;@U1&gt; &lt;!subteam^S1|x&gt;", "verbatim": true},
            {"elements": [{"type": "text", "text": "@here"}]},
            {"type": "markdown", "text": "@\u{200b}here a@b.c 語@\u{200b}here /@\u{200b}here https://a.b/@c"},
        ]);
        assert_eq!(rendered("{{data}}".into(), given), expected);
    }

    #[test]
    fn an_event_cannot_choose_a_type_that_mentions() {
        let tree = json!({"type": "{{data}}", "range": "here"});
        assert_eq!(rendered(tree, "broadcast".into()), json!({"type": "text", "text": "@here"}));
    }

    #[test]
    fn each_value_is_escaped_for_its_field() {
        let tree = json!({
            "type": "button", "text": {"type": "plain_text", "text": "{{data.name}}"}, "value": "{{data.number}}",
            "url": "https://a.b/?q={{data.name}}", "image_url": "{{data.link}}&s=1",
        });
        let expected = json!({
            "type": "button", "text": {"type": "plain_text", "text": "R&D"}, "value": "7",
            "url": "https://a.b/?q=R%26D", "image_url": "https://a.b/?x=1&y=2&s=1",
        });
        assert_eq!(rendered(tree, json!({"name": "R&D", "number": 7, "link": "https://a.b/?x=1&y=2"})), expected);
    }
}
