//! Warnings about sources that are valid as written, and would pass over events in silence.

use std::collections::HashMap;

use hookspan_config::{Diagnostics, Node};
use hookspan_core::pattern;

use super::sections::Sections;

pub fn on_sources(sections: &Sections, d: &mut Diagnostics) {
    let mut consumers = HashMap::new();
    for (name, source) in &sections.sources {
        on_constant_id(source, d);
        if is_a(source, "dead_letters") && sections.complete {
            on_unknown_pipelines(source, sections, d);
        }
        let place =
            match ["connection", "stream", "durable", "queue"].map(|key| source.given(key).and_then(Node::as_str)) {
                place @ ([Some(_), Some(_), Some(_), None] | [Some(_), None, None, Some(_)]) => place,
                _ => continue,
            };
        if let Some(other) = consumers.insert(place, &name.value).filter(|_| !place.contains(&Some(""))) {
            d.warning(&name.position, format!("this source and \"{other}\" will each get only some of the messages"))
                .help("keep one: any number of pipelines can read it");
        }
    }
}

fn is_a(source: &Node, kind: &str) -> bool {
    source.get("type").is_some_and(|written| written.is_word(kind))
}

fn on_constant_id(source: &Node, d: &mut Diagnostics) {
    let id = source.get("event").and_then(|event| event.given("id"));
    if let Some(id) = id.filter(|id| id.as_str().is_some_and(|text| !text.is_empty() && !text.contains("{{"))) {
        d.warning(id.position(), "every event gets this same id, so all but the first are dropped as repeats")
            .help("it is a template: write `id: \"{{data.id}}\"`");
    }
}

fn on_unknown_pipelines(source: &Node, sections: &Sections, d: &mut Diagnostics) {
    let names = || sections.pipelines.iter().map(|(name, _)| name.as_str());
    let Some(watched) = source.given("pipelines") else { return };
    for node in watched.items().unwrap_or(std::slice::from_ref(watched)) {
        if let Some(text) = node.as_str().map(str::trim)
            && !names().any(|name| pattern::matches(text, name))
        {
            d.warning(node.position(), format!("no pipeline matches \"{text}\"")).suggest(text, names());
        }
    }
}

/// Events with no subject have no key, so no two of them would ever merge.
pub fn on_missing_subjects(debounce: &Node, sources: &[String], sections: &Sections, d: &mut Diagnostics) {
    for (name, source) in sections.sources.iter().filter(|(name, _)| sources.contains(name)) {
        let sets_subject = source.get("event").and_then(|event| event.given("subject")).is_some();
        if ["webhook", "graphql.subscription", "poll"].into_iter().any(|kind| is_a(source, kind)) && !sets_subject {
            let message =
                format!("a debounce merges events with the same subject, and the source \"{}\" sets none", name.value);
            d.warning(debounce.position(), message).help(
                "give the source `event: {subject: \"{{data.id}}\"}`, or this pipeline an `order_by`; \
                 for CloudEvents that bring a subject, write `order_by: \"{{event.subject}}\"`",
            );
        }
    }
}
