//! Holds rendered blocks to the table in [`limits`]. Slack refuses a whole message for one part that is
//! empty, too long or malformed, and whether a part is depends on the event.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::blocks::without_mentions;
use super::cut::{cut, length};
use super::limits::{self, BLOCKS, Excess, Field, Need, Rule, Scalar};
use super::{scalars, together};

/// In a sample, text that starts with this stands for whatever an event will put there.
pub const OPEN: char = '\u{fdd2}';

/// One of the two lists in a message.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Blocks,
    Attachments,
}

impl Part {
    pub const BOTH: [Self; 2] = [Self::Blocks, Self::Attachments];

    /// Its setting, which is also its argument.
    pub fn name(self) -> &'static str {
        match self {
            Self::Blocks => "blocks",
            Self::Attachments => "attachments",
        }
    }
}

pub struct Fitted {
    pub items: Vec<Value>,
    pub notes: Vec<Note>,
}

/// Something that Slack would have refused. Blank parts get none, since they are how a template leaves things out.
#[derive(Clone)]
pub struct Note {
    /// A JSON pointer into the list as it was given.
    pub place: String,
    /// The end of a sentence about what is there, such as "is not a URL".
    pub problem: String,
    pub remedy: Remedy,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Remedy {
    Cut,
    Mended,
    LeftOut,
    /// It may be newer than the table, so it is sent.
    Unknown,
}

/// Cuts what can be cut, and leaves out what is blank or cannot be mended.
pub fn fit(part: Part, list: Value) -> Fitted {
    Fitter::default().part(part, list)
}

/// What is wrong with a list whatever the event, given a sample of it: see [`OPEN`].
pub fn judge(part: Part, sample: Value) -> Vec<Note> {
    Fitter { is_sample: true, ..Fitter::default() }.part(part, sample).notes
}

#[derive(Default)]
struct Fitter {
    is_sample: bool,
    notes: Vec<Note>,
    block_ids: HashSet<String>,
    /// Those of the block at hand.
    action_ids: HashSet<String>,
}

/// Each method gives None when nothing is left of the value.
impl Fitter {
    fn part(mut self, part: Part, list: Value) -> Fitted {
        let rule = if part == Part::Blocks { limits::MESSAGE } else { limits::ATTACHMENTS };
        let mut items = match self.value(list, rule, "") {
            Some(Value::Array(items)) => items,
            _ => Vec::new(),
        };
        match part {
            Part::Blocks => together::share_room(&mut items),
            Part::Attachments => items
                .iter_mut()
                .filter_map(|item| item.get_mut("blocks")?.as_array_mut())
                .for_each(together::share_room),
        }
        Fitted { items, notes: self.notes }
    }

    fn value(&mut self, value: Value, rule: Rule, at: &str) -> Option<Value> {
        if self.is_open(&value) {
            return Some(value);
        }
        if is_blank(&value, rule) {
            return None;
        }
        match rule {
            Rule::Is(rule) => self.scalar(&value, rule, at),
            Rule::Text(longest) => self.text(value, true, longest, at),
            Rule::Plain(longest) => self.text(value, false, longest, at),
            Rule::Typed(kinds) if !value.is_object() && !value.is_array() => self.bare_text(&value, kinds, at),
            Rule::Typed(kinds) => self.typed(value, &[kinds], at),
            Rule::Among(groups) => self.typed(value, groups, at),
            Rule::Object(fields) => self.object(value, fields, at),
            Rule::Only(fields) => {
                let known = self.without_others(value, fields, at);
                self.object(known, fields, at)
            }
            Rule::List(item, most, excess) => self.list(value, *item, most, excess, at),
            Rule::Row(item, most) => self.row(value, *item, most, at),
        }
    }

    fn scalar(&mut self, value: &Value, rule: Scalar, at: &str) -> Option<Value> {
        if let (Scalar::Words(longest), Some(text)) = (rule, value.as_str()) {
            self.note_length(text, longest, at);
        }
        scalars::fit(value, rule).map_or_else(|problem| self.refuse(at, problem), Some)
    }

    fn text(&mut self, value: Value, takes_mrkdwn: bool, longest: usize, at: &str) -> Option<Value> {
        let Some(mut text) = scalars::text_of(if value.is_object() { &value["text"] } else { &value }) else {
            return self.refuse(at, "is not text");
        };
        if text.trim().is_empty() {
            return None;
        }
        let (kind, switch) = match value["type"].as_str() {
            Some("mrkdwn") if takes_mrkdwn => ("mrkdwn", "verbatim"),
            Some("plain_text") => ("plain_text", "emoji"),
            _ => {
                if !self.is_open(&value["type"]) {
                    let wanted = if takes_mrkdwn { "an mrkdwn or plain_text" } else { "a plain_text" };
                    self.note(at, format!("is not {wanted} object"), Remedy::Mended);
                }
                text = without_mentions(&text);
                ("plain_text", "emoji")
            }
        };
        self.note_length(&text, longest, at);
        cut(&mut text, longest);
        let mut object = json!({"type": kind, "text": text});
        if value[switch].is_boolean() {
            object[switch] = value[switch].clone();
        }
        Some(object)
    }

    /// Text that stands where an object should, as it does when an event gives a list of words.
    fn bare_text(&mut self, value: &Value, kinds: &[&str], at: &str) -> Option<Value> {
        let Some(kind) = ["plain_text", "raw_text", "text"].into_iter().find(|kind| kinds.contains(kind)) else {
            return self.refuse(at, "is not an object");
        };
        self.note(at, format!("is not a {kind} object"), Remedy::Mended);
        self.typed(json!({"type": kind, "text": without_mentions(&scalars::text_of(value)?)}), &[kinds], at)
    }

    fn typed(&mut self, value: Value, groups: &[&[&str]], at: &str) -> Option<Value> {
        let Some(kind) = value["type"].as_str().filter(|kind| !kind.trim().is_empty()).map(str::to_owned) else {
            return self.refuse(at, "has no \"type\"");
        };
        let Some(fields) = limits::fields(&kind) else {
            if !self.is_open(&value["type"]) && groups.contains(&BLOCKS) {
                self.note(&format!("{at}/type"), "is not a type of block that hookspan knows", Remedy::Unknown);
            }
            return Some(value);
        };
        if !groups.iter().any(|kinds| kinds.contains(&kind.as_str())) {
            return self.refuse(at, format!("is of the type {kind}, which Slack does not take here"));
        }
        match kind.as_str() {
            "mrkdwn" | "plain_text" => self.text(value, true, limits::LONGEST_TEXT, at),
            "link" => {
                let label = together::as_text(&value);
                self.object(value, fields, at).or(label)
            }
            kind if BLOCKS.contains(&kind) => self.block(value, fields, at),
            _ => {
                let element = self.object(value, fields, at)?;
                if element["action_id"].as_str().is_some_and(|id| !self.action_ids.insert(id.into())) {
                    return self.refuse(&format!("{at}/action_id"), "is used twice in one block");
                }
                Some(element)
            }
        }
    }

    fn block(&mut self, value: Value, fields: impl IntoIterator<Item = &'static Field>, at: &str) -> Option<Value> {
        let outer = std::mem::take(&mut self.action_ids);
        let block = self.object(value, fields, at);
        self.action_ids = outer;
        let mut block = block?;
        if block["block_id"].as_str().is_some_and(|id| !self.block_ids.insert(id.into())) {
            self.note(&format!("{at}/block_id"), "is used twice in one message", Remedy::LeftOut);
            block.as_object_mut()?.shift_remove("block_id");
        }
        Some(block)
    }

    fn object(&mut self, value: Value, fields: impl IntoIterator<Item = &'static Field>, at: &str) -> Option<Value> {
        let Value::Object(mut object) = value else { return self.refuse(at, "is not an object") };
        let fields: Vec<_> = fields.into_iter().collect();
        let either: Vec<_> = fields.iter().filter(|field| field.1 == Need::Either).map(|field| field.0).collect();
        let lacks_all = |object: &Map<_, _>| !either.is_empty() && !either.iter().any(|key| object.contains_key(*key));
        if lacks_all(&object) {
            return self.refuse(at, format!("has no \"{}\"", either.join("\" or \"")));
        }
        // It goes on past a fatal field, so that `check` tells of them all.
        let lost = fields.into_iter().filter(|field| !self.field(&mut object, field, at)).count();
        object.retain(|_, value| !value.is_null());
        if lost > 0 || lacks_all(&object) {
            return None;
        }
        let mut object = Value::from(object);
        if self.is_sample && object.to_string().contains(OPEN) {
            return Some(object);
        }
        together::reconcile(&mut object).map_or_else(|problem| self.refuse(at, problem), |()| Some(object))
    }

    fn without_others(&mut self, mut value: Value, fields: &[Field], at: &str) -> Value {
        if let Value::Object(object) = &mut value {
            object.retain(|key, _| {
                let is_known = fields.iter().any(|field| field.0 == key);
                if !is_known {
                    self.note(&format!("{at}/{key}"), "is not a field that Slack takes here", Remedy::LeftOut);
                }
                is_known
            });
        }
        value
    }

    /// Fits a field, or makes it null. False if the object cannot do without it.
    fn field(&mut self, object: &mut Map<String, Value>, &(key, need, rule): &Field, at: &str) -> bool {
        match (object.contains_key(key), need) {
            (false, Need::Required) => self.note(at, format!("has no \"{key}\""), Remedy::LeftOut),
            (false, Need::Or(_)) => self.note(at, format!("has no \"{key}\""), Remedy::Mended),
            (false, _) => return true,
            (true, _) => {}
        }
        let slot = object.entry(key).or_insert(Value::Null);
        let (given, at) = (slot.take(), format!("{at}/{key}"));
        let (was_null, was_blank) = (given.is_null(), is_blank(&given, rule));
        *slot = self.value(given, rule, &at).unwrap_or_default();
        match need {
            _ if !slot.is_null() => true,
            Need::Required => false,
            Need::Promised => was_null,
            Need::Unaltered => was_blank,
            Need::Either | Need::Optional => true,
            Need::Or(text) => {
                *slot = if matches!(rule, Rule::Plain(_)) { plain(text) } else { text.into() };
                true
            }
        }
    }

    fn list(&mut self, value: Value, rule: Rule, most: usize, excess: Excess, at: &str) -> Option<Value> {
        let mut given = Vec::new();
        flatten(value, matches!(rule, Rule::Row(..)), at.into(), &mut given);
        let (mut items, mut seen) = (Vec::new(), HashSet::new());
        for (at, item) in given {
            let Some(item) = self.value(item, rule, &at) else { continue };
            match together::identity(&item) {
                Some((key, id)) if !seen.insert(id.to_owned()) => {
                    self.note(&format!("{at}/{key}"), "is used twice in one list", Remedy::LeftOut);
                }
                _ => items.push(item),
            }
        }
        if items.len() > most {
            let problem = format!("has more than {most} items");
            match excess {
                Excess::Refused => return self.refuse(at, problem),
                Excess::Dropped => items.truncate(most),
                Excess::Counted => {
                    let left_out = items.drain(most - 1..).count();
                    items.push(count_of(left_out, rule));
                }
            }
            self.note(at, problem, Remedy::LeftOut);
        }
        (!items.is_empty()).then(|| items.into())
    }

    fn row(&mut self, value: Value, rule: Rule, most: usize, at: &str) -> Option<Value> {
        let Value::Array(items) = value else { return self.refuse(at, "is not a list") };
        if items.len() > most {
            self.note(at, format!("has more than {most} items"), Remedy::LeftOut);
        }
        let items = items.into_iter().take(most).enumerate();
        Some(items.map(|(index, item)| self.value(item, rule, &format!("{at}/{index}")).unwrap_or_default()).collect())
    }

    fn is_open(&self, value: &Value) -> bool {
        self.is_sample && value.as_str().is_some_and(|text| text.starts_with(OPEN))
    }

    fn note(&mut self, at: &str, problem: impl Into<String>, remedy: Remedy) {
        self.notes.push(Note { place: at.into(), problem: problem.into(), remedy });
    }

    fn note_length(&mut self, text: &str, longest: usize, at: &str) {
        if length(text) > longest && !text.starts_with(OPEN) {
            self.note(at, format!("has more than {longest} characters"), Remedy::Cut);
        }
    }

    fn refuse(&mut self, at: &str, problem: impl Into<String>) -> Option<Value> {
        self.note(at, problem, Remedy::LeftOut);
        None
    }
}

/// An item that is itself a list, as `- "{{data.blocks}}"` gives, takes its place item by item.
fn flatten(value: Value, of_rows: bool, at: String, out: &mut Vec<(String, Value)>) {
    match value {
        Value::Array(items) if !of_rows || items.iter().any(Value::is_array) => {
            for (index, item) in items.into_iter().enumerate() {
                flatten(item, of_rows, format!("{at}/{index}"), out);
            }
        }
        item => out.push((at, item)),
    }
}

/// The item that ends a list of such items which was too long.
fn count_of(left_out: usize, rule: Rule) -> Value {
    let text = format!("… and {left_out} more");
    match rule {
        Rule::Row(..) => json!([{"type": "raw_text", "text": text}]),
        Rule::Typed(kinds) if kinds.contains(&"context") => json!({"type": "context", "elements": [plain(&text)]}),
        _ => plain(&text),
    }
}

fn plain(text: &str) -> Value {
    json!({"type": "plain_text", "text": text})
}

fn is_blank(value: &Value, rule: Rule) -> bool {
    match value {
        Value::String(text) if matches!(rule, Rule::Is(Scalar::Exact(_))) => text.is_empty(),
        Value::String(text) => text.trim().is_empty(),
        Value::Array(items) => items.is_empty(),
        other => other.is_null(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(blocks: Value) -> Vec<Value> {
        super::fit(Part::Blocks, blocks).items
    }

    #[test]
    fn a_block_goes_only_when_nothing_is_left_of_it() {
        let blocks = json!([
            {"type": "section", "text": plain(" \n")},
            {"type": "header", "text": plain("")},
            {"type": "context", "elements": [plain(""), {"type": "image", "image_url": "", "alt_text": "a"}]},
            {"type": "actions", "elements": [{"type": "button", "text": plain("Open"), "url": ""}]},
            {"type": "rich_text", "elements": [{"type": "rich_text_section", "elements": [{"type": "text", "text": ""}]}]},
            null,
            [{"type": "divider"}],
            {"type": "section", "text": plain(""), "fields": [plain(""), plain("kept")]},
        ]);
        assert_eq!(fit(blocks), [json!({"type": "divider"}), json!({"type": "section", "fields": [plain("kept")]})]);
    }

    #[test]
    fn each_text_is_cut_to_the_limit_of_its_place() {
        let long = "x".repeat(7000);
        let blocks = Value::from(fit(json!([
            {"type": "header", "text": plain(&long)},
            {"type": "section", "text": plain(&long), "fields": [plain(&long)], "accessory": {"type": "button", "text": plain(&long)}},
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
        assert_eq!((blocks.len(), &blocks[49]["elements"][0]), (50, &plain("… and 11 more")));
    }
}
