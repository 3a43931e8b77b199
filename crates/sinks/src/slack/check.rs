//! Finds at load the slips that Slack would answer with no more than `invalid_blocks`.

use hookspan_config::{Diagnostics, Node};
use hookspan_template::{Template, Tree};
use serde_json::Value;

use super::fit::{self, Note, OPEN, Part, Remedy};
use super::limits::{BLOCKS, Scalar};
use super::scalars;

/// `tree` is what `written` was read as.
pub fn part(part: Part, tree: &Tree, written: &Node, d: &mut Diagnostics) {
    let errors = d.errors();
    let lists: Vec<_> = match part {
        Part::Blocks => vec![written],
        Part::Attachments => written.items().into_iter().flatten().filter_map(|item| item.get("blocks")).collect(),
    };
    lists.into_iter().filter_map(Node::items).flatten().for_each(|block| check_block(block, d));
    if d.errors() == errors {
        fit::judge(part, sample(tree, &mut 0)).iter().for_each(|note| warn(note, part.name(), written, d));
    }
}

/// Warns of a setting that is the same for every event, and that Slack would refuse.
pub fn scalar(name: &str, template: Option<&Template>, rule: Scalar, step: &Node, d: &mut Diagnostics) {
    let problem = template.and_then(Template::constant).and_then(|text| scalars::fit(&text.into(), rule).err());
    if let Some((problem, written)) = problem.zip(step.given(name)) {
        let note = Note { place: String::new(), problem, remedy: Remedy::LeftOut };
        warn(&note, name, written, d);
    }
}

/// The list with a stand-in for each template. They are numbered, so that no two are taken for the same id.
fn sample(tree: &Tree, count: &mut usize) -> Value {
    match tree {
        Tree::Constant(value) => value.clone(),
        Tree::List(items) => items.iter().map(|item| sample(item, count)).collect(),
        Tree::Map(fields) => fields.iter().map(|(key, tree)| (key.as_str(), sample(tree, count))).collect(),
        Tree::Leaf(template) => {
            *count += 1;
            template.constant().map_or_else(|| format!("{OPEN}{count}"), str::to_owned).into()
        }
    }
}

fn warn(note: &Note, setting: &str, written: &Node, d: &mut Diagnostics) {
    let (mut node, mut subject) = (written, format!("\"{setting}\""));
    for key in note.place.split('/').skip(1) {
        (node, subject) = match key.parse::<usize>() {
            Ok(index) => (node.items().and_then(|items| items.get(index)).unwrap_or(node), "this".into()),
            Err(_) => (node.get(key).unwrap_or(node), format!("\"{key}\"")),
        };
    }
    if node.position().is_placeholder() {
        return;
    }
    let warning = d.warning(node.position(), format!("{subject} {}", note.problem));
    match note.remedy {
        Remedy::Cut => warning.help("Slack would refuse that, so it is cut"),
        Remedy::Mended => warning.help("Slack would refuse that, so it is filled in"),
        Remedy::LeftOut => warning.help("Slack would refuse that, so a part of the message is left out"),
        Remedy::Unknown => warning.help("it is sent as written").suggest(node.as_str().unwrap_or_default(), BLOCKS),
    };
}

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
