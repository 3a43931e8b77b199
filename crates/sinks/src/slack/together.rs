//! Slack's rules that bind several fields, items or blocks together, which a row of [`limits`] cannot state.

use serde_json::{Value, json};

use super::cut::{cut, length};
use super::{limits, scalars};

/// Slack takes the first of each pair, or the second, and not both.
const RIVALS: [(&str, &str); 4] =
    [("options", "option_groups"), ("image_url", "slack_file"), ("id", "url"), ("icon", "slack_icon")];

/// Makes the fields of an object agree, once each is acceptable alone.
pub fn reconcile(object: &mut Value) -> Result<(), &'static str> {
    for (kept, rival) in RIVALS {
        if object.get(kept).is_some() {
            remove(object, rival);
        }
    }
    choose_among_options(object);
    match object["type"].as_str() {
        Some("table") => fill_rows(object),
        Some("data_table") => return head_rows(object),
        Some("plain_text_input") => order_lengths(object),
        Some("raw_number") if object["text"].is_null() => object["text"] = object["value"].to_string().into(),
        Some("pie") if items(&object["segments"]).any(|part| part["value"].as_f64() <= Some(0.0)) => {
            return Err("has a segment that is not above 0");
        }
        Some("bar" | "area" | "line") if !has_every_point(object) => {
            return Err("does not have one point for each category in each series");
        }
        _ => {}
    }
    Ok(())
}

/// The field that no two items of a list may share, with its value: that of an option, a task or a series.
pub fn identity(item: &Value) -> Option<(&'static str, &str)> {
    let keys: &[_] = match (item.get("type"), item.get("text")) {
        (Some(_), _) => &["task_id"],
        (None, Some(_)) => &["value", "task_id", "name"],
        // The fields of an attachment may well have the same value.
        (None, None) => &["task_id", "name"],
    };
    keys.iter().find_map(|key| Some((*key, item[key].as_str()?)))
}

/// What a link of rich text reads as, for when its address is refused.
pub fn as_text(link: &Value) -> Option<Value> {
    let text = ["text", "url"].iter().find_map(|key| scalars::text_of(&link[key]).filter(|text| !text.is_empty()))?;
    Some(json!({"type": "text", "text": text}))
}

/// Keeps the blocks that share a limit within it.
pub fn share_room(blocks: &mut Vec<Value>) {
    let mut room = limits::MARKDOWN;
    blocks.retain_mut(|block| {
        let is_markdown = block["type"] == "markdown";
        let Some(Value::String(text)) = block.get_mut("text").filter(|_| is_markdown) else { return true };
        cut(text, room);
        room -= length(text);
        !text.is_empty()
    });
    for (kind, room) in limits::TABLES {
        let mut texts = Vec::new();
        blocks.iter_mut().for_each(|block| texts_in(kind, false, block, &mut texts));
        cut_longest(texts, room);
    }
}

/// Collects the texts that are inside blocks of this type.
fn texts_in<'a>(kind: &str, is_inside: bool, value: &'a mut Value, out: &mut Vec<&'a mut String>) {
    let is_inside = is_inside || value["type"] == kind;
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| texts_in(kind, is_inside, item, out)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, value)| match value {
            Value::String(text) => out.extend((is_inside && key == "text").then_some(text)),
            other => texts_in(kind, is_inside, other, out),
        }),
        _ => {}
    }
}

/// Gives each text an equal share of what the shorter ones left, so that one long cell costs no row.
fn cut_longest(mut texts: Vec<&mut String>, mut room: usize) {
    texts.sort_by_cached_key(|text| length(text));
    let count = texts.len();
    for (index, text) in texts.into_iter().enumerate() {
        cut(text, (room / (count - index)).max(1));
        room = room.saturating_sub(length(text));
    }
}

/// What is selected at first must be exactly an option, also when that option was cut or left out.
fn choose_among_options(element: &mut Value) {
    let grouped = items(&element["option_groups"]).flat_map(|group| items(&group["options"]));
    let options: Vec<Value> = items(&element["options"]).chain(grouped).cloned().collect();
    if options.is_empty() {
        return;
    }
    let find = |chosen: &Value| options.iter().find(|option| option["value"] == chosen["value"]).cloned();
    let most = element["max_selected_items"].as_u64().map_or(usize::MAX, |most| most as usize);
    let several: Vec<_> = items(&element["initial_options"]).filter_map(find).take(most).collect();
    let one = element.get("initial_option").and_then(find);
    for (key, chosen) in [("initial_option", one), ("initial_options", (!several.is_empty()).then(|| several.into()))] {
        match chosen {
            Some(chosen) => element[key] = chosen,
            None => remove(element, key),
        }
    }
}

fn order_lengths(input: &mut Value) {
    let Some(most) = input["max_length"].as_u64() else { return };
    if input["min_length"].as_u64() > Some(most) {
        remove(input, "min_length");
    }
    if input["initial_value"].as_str().is_some_and(|text| length(text) as u64 > most) {
        remove(input, "initial_value");
    }
}

/// Every row has the same number of cells, and none of them is empty.
fn fill_rows(table: &mut Value) {
    let width = items(&table["rows"]).map(|row| items(row).count()).max().unwrap_or_default();
    for row in table["rows"].as_array_mut().into_iter().flatten().filter_map(Value::as_array_mut) {
        row.resize(width, Value::Null);
        row.iter_mut().filter(|cell| cell.is_null()).for_each(|cell| *cell = json!({"type": "raw_text", "text": " "}));
    }
}

fn head_rows(table: &mut Value) -> Result<(), &'static str> {
    fill_rows(table);
    if items(&table["rows"][0]).any(|cell| cell["type"] == "rich_text") {
        return Err("has rich text in its first row");
    }
    if table["rows"][1].is_null() { Err("has no row below its header") } else { Ok(()) }
}

fn has_every_point(chart: &Value) -> bool {
    let categories = &chart["axis_config"]["categories"];
    items(&chart["series"]).all(|series| {
        let points_at = |category| items(&series["data"]).filter(|point| &point["label"] == category).count();
        items(&series["data"]).count() == items(categories).count() && items(categories).all(|one| points_at(one) == 1)
    })
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn remove(object: &mut Value, key: &str) {
    object.as_object_mut().map(|fields| fields.shift_remove(key));
}
