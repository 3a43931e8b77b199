//! Checks that templates and conditions read only names that exist where they stand.

use hookspan_config::{Diagnostics, Reference, closest};

const ATTRIBUTES: [&str; 6] = ["id", "source", "type", "subject", "time", "workspace"];

/// Where a template or a condition stands.
pub enum Reach<'a> {
    Source {
        is_poll: bool,
    },
    /// A pipeline's own settings, which are evaluated before any step.
    Pipeline {
        has_payload: bool,
    },
    Step(StepReach<'a>),
}

pub struct StepReach<'a> {
    /// The ids of all the pipeline's steps, in order.
    pub ids: &'a [Option<String>],
    pub index: usize,
    pub has_items: bool,
    pub in_digest: bool,
    pub has_payload: bool,
}

impl Reach<'_> {
    /// Checks the names read by whatever was loaded since the last check, and gives their paths.
    pub fn check(&self, d: &mut Diagnostics) -> Vec<Vec<String>> {
        let references = d.take_references();
        for reference in &references {
            let names = self.names(&reference.setting);
            match (reference.path.as_slice(), self) {
                ([root, ..], _) if !names.contains(&root.as_str()) => out_of_reach(root, reference, &names, d),
                ([root, name, ..], _) if root == "event" && !ATTRIBUTES.contains(&name.as_str()) => {
                    let all = ATTRIBUTES.join(", ");
                    d.error(&reference.position, format!("an event has no attribute \"{name}\""))
                        .help(format!("`event` has {all}; the sender's payload is `data`"))
                        .suggest(name, ATTRIBUTES);
                }
                ([root, id, ..], Self::Step(step)) if root == "steps" => step.check_id(id, reference, d),
                _ => {}
            }
        }
        references.into_iter().map(|reference| reference.path).collect()
    }

    fn names(&self, setting: &str) -> Vec<&'static str> {
        let mut names = vec!["data", "event", "constants"];
        match self {
            Self::Source { is_poll: true } => names.extend(["reply", "cursor"]),
            Self::Source { is_poll: false } => names.extend(["headers", "payload", "query", "method"]),
            Self::Pipeline { has_payload } => names.extend(has_payload.then_some("payload")),
            Self::Step(step) => {
                names.push("steps");
                names.extend(step.has_payload.then_some("payload"));
                names.extend((step.has_items && setting != "for_each").then_some("item"));
                names.extend(step.in_digest.then_some("events"));
                names.extend(matches!(setting, "retry_when" | "fail_when" | "ok_when").then_some("reply"));
            }
        }
        names
    }
}

impl StepReach<'_> {
    fn check_id(&self, id: &str, reference: &Reference, d: &mut Diagnostics) {
        match self.ids.iter().position(|other| other.as_deref() == Some(id)) {
            Some(index) if index < self.index => {}
            Some(index) => {
                let help = if index == self.index {
                    "a step cannot read its own output"
                } else {
                    "move that step above this one"
                };
                d.error(&reference.position, format!("\"steps.{id}\" is used before the step \"{id}\" runs"))
                    .help(help);
            }
            None => {
                d.error(&reference.position, format!("no step has the id \"{id}\""))
                    .help(format!("give an earlier step `id: {id}`"))
                    .suggest(id, self.ids.iter().flatten());
            }
        }
    }
}

fn out_of_reach(root: &str, reference: &Reference, names: &[&str], d: &mut Diagnostics) {
    let place = match root {
        "item" => Some("`item` exists in a step that has `for_each`"),
        "events" => Some("`events` exists in the steps of a pipeline that has `digest`; one event is `event`"),
        "steps" => Some("no step has run yet here; a step's own `when` can read `steps`"),
        "headers" => Some("`headers` exists in a webhook source's settings; copy one into its `event:` to keep it"),
        "query" => Some("`query` exists in a webhook source's settings; copy a value into its `event:` to keep it"),
        "payload" => Some(
            "in a pipeline the payload is `data`; `payload` is the rest of a body that was split, if its source has \
             `keep_payload: true`",
        ),
        "reply" => Some("`reply` exists in `retry_when`, `fail_when` and `ok_when`; a later step reads `steps.<id>`"),
        _ => None,
    };
    let help = match (place, closest(root, names.iter().copied())) {
        (Some(place), _) => place.to_owned(),
        (None, Some(meant)) => format!("did you mean \"{meant}\"?"),
        (None, None) if ATTRIBUTES.contains(&root) => format!("did you mean \"event.{root}\" or \"data.{root}\"?"),
        (None, None) => format!("did you mean \"data.{root}\"? The names here are {}", names.join(", ")),
    };
    let message =
        if place.is_some() { format!("\"{root}\" cannot be used here") } else { format!("unknown name \"{root}\"") };
    d.error(&reference.position, message).help(help);
}
