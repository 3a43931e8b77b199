//! Makes rendered blocks acceptable. Slack refuses a whole message for one text that is empty or too
//! long, and whether a text is depends on the event.

use serde_json::{Map, Value, json};

use super::cut::{cut, length};

const MOST_BLOCKS: usize = 50;
const MOST_FIELDS: usize = 10;

/// All the markdown blocks of a message share this.
const MARKDOWN: usize = 12_000;

/// The parts of a block that may be left out when they are blank.
const PARTS: [&str; 5] = ["text", "fields", "elements", "accessory", "title"];

/// Leaves out what is blank, and cuts what is too long.
pub fn fit(blocks: Value) -> Vec<Value> {
    let mut blocks = fit_list(blocks, 0);
    shorten(&mut blocks, MOST_BLOCKS, |note| json!({"type": "context", "elements": [note]}));
    let mut room = MARKDOWN;
    blocks.retain_mut(|block| {
        let is_markdown = block["type"] == "markdown";
        let Some(Value::String(text)) = block.get_mut("text").filter(|_| is_markdown) else { return true };
        cut(text, room);
        room -= length(text);
        !text.is_empty()
    });
    blocks
}

/// The longest text that a part of a block or an element may hold.
fn longest(kind: &str, part: &str) -> usize {
    match (kind, part) {
        ("header", _) => 150,
        ("button", _) => 75,
        ("video", "title") => 199,
        (_, "fields" | "title") => 2000,
        _ => 3000,
    }
}

/// An item that is itself a list, as `- "{{data.blocks}}"` gives, takes its place item by item.
fn fit_list(items: Value, limit: usize) -> Vec<Value> {
    match items {
        Value::Array(items) => items.into_iter().flat_map(|item| fit_list(item, limit)).collect(),
        item => fit_one(item, limit).into_iter().collect(),
    }
}

/// None if nothing is left of it. `limit` applies if it is a text object.
fn fit_one(value: Value, limit: usize) -> Option<Value> {
    let mut fields = match value {
        Value::Object(fields) => fields,
        other => return (!is_blank(&other)).then_some(other),
    };
    let kind = fields.get("type").and_then(Value::as_str).unwrap_or_default().to_owned();
    match kind.as_str() {
        "mrkdwn" | "plain_text" => cut_field(&mut fields, "text", limit),
        // In rich text a space between two elements counts.
        "text" => return fields.get("text").is_some_and(|text| text != "").then(|| fields.into()),
        _ => fit_parts(&kind, &mut fields),
    }
    let has = |key: &str| fields.get(key).is_some_and(|value| !is_blank(value));
    let is_whole = match kind.as_str() {
        "mrkdwn" | "plain_text" | "markdown" | "header" => has("text"),
        "section" => has("text") || has("fields"),
        "button" => has("text") && (has("url") || !fields.contains_key("url")),
        "image" => has("image_url") || has("slack_file"),
        _ if matches!(kind.as_str(), "context" | "actions") || kind.starts_with("rich_text") => has("elements"),
        _ => true,
    };
    is_whole.then(|| fields.into())
}

fn fit_parts(kind: &str, fields: &mut Map<String, Value>) {
    cut_field(fields, "block_id", 255);
    cut_field(fields, "alt_text", 2000);
    fields.retain(|key, value| {
        if !PARTS.contains(&key.as_str()) {
            return true;
        }
        let limit = longest(kind, key);
        *value = if value.is_array() {
            let mut items = fit_list(value.take(), limit);
            if matches!(kind, "section" | "context") {
                shorten(&mut items, MOST_FIELDS, |note| note);
            }
            items.into()
        } else {
            fit_one(value.take(), limit).unwrap_or_default()
        };
        !is_blank(value)
    });
}

fn cut_field(fields: &mut Map<String, Value>, key: &str, limit: usize) {
    if let Some(Value::String(text)) = fields.get_mut(key) {
        cut(text, limit);
    }
}

/// Keeps `most` items, of which the last says how many are missing.
fn shorten(items: &mut Vec<Value>, most: usize, wrap: fn(Value) -> Value) {
    if items.len() > most {
        let left_out = items.drain(most - 1..).count();
        items.push(wrap(json!({"type": "plain_text", "text": format!("… and {left_out} more")})));
    }
}

fn is_blank(value: &Value) -> bool {
    match value {
        Value::String(text) => text.trim().is_empty(),
        Value::Array(items) => items.is_empty(),
        other => other.is_null(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Value {
        json!({"type": "plain_text", "text": text})
    }

    #[test]
    fn a_block_goes_only_when_nothing_is_left_of_it() {
        let blocks = json!([
            {"type": "section", "text": text(" \n")},
            {"type": "header", "text": text("")},
            {"type": "context", "elements": [text(""), {"type": "image", "image_url": "", "alt_text": "a"}]},
            {"type": "actions", "elements": [{"type": "button", "text": text("Open"), "url": ""}]},
            {"type": "rich_text", "elements": [{"type": "rich_text_section", "elements": [{"type": "text", "text": ""}]}]},
            null,
            [{"type": "divider"}],
            {"type": "section", "text": text(""), "fields": [text(""), text("kept")]},
        ]);
        assert_eq!(fit(blocks), [json!({"type": "divider"}), json!({"type": "section", "fields": [text("kept")]})]);
    }

    #[test]
    fn each_text_is_cut_to_the_limit_of_its_place() {
        let long = "x".repeat(7000);
        let blocks = Value::from(fit(json!([
            {"type": "header", "text": text(&long)},
            {"type": "section", "text": text(&long), "fields": [text(&long)], "accessory": {"type": "button", "text": text(&long)}},
            {"type": "markdown", "text": long}, {"type": "markdown", "text": long}, {"type": "markdown", "text": long},
        ])));
        let places =
            ["/0/text/text", "/1/text/text", "/1/fields/0/text", "/1/accessory/text/text", "/2/text", "/3/text"];
        let lengths = places.map(|place| length(blocks.pointer(place).unwrap().as_str().unwrap()));
        assert_eq!(lengths, [150, 3000, 2000, 75, 7000, 5000]);
        assert_eq!(blocks.get(4), None);
    }

    #[test]
    fn too_many_blocks_end_with_a_count_of_the_rest() {
        let blocks = fit(vec![json!({"type": "divider"}); 60].into());
        assert_eq!((blocks.len(), &blocks[49]["elements"][0]), (50, &text("… and 11 more")));
    }
}
