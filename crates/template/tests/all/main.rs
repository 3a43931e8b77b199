//! The crate's tests, through its public interface. They are one program so that they link once.

mod conditions;
mod definitions;
mod helpers;
mod mrkdwn;
mod properties;
mod templates;

use hookspan_core::{Attributes, Event, Scope};
use hookspan_template::{Escape, EvalError, Template};

fn event(json: &str) -> Event {
    let attributes = Attributes {
        id: "e1".into(),
        source: "board".into(),
        kind: "note.create".into(),
        time: "2026-03-01T23:30:00Z".into(),
        ..Attributes::default()
    };
    Event::new(attributes, json, hookspan_core::Document::parse(json).unwrap())
}

fn try_render(source: &str, json: &str, escape: Escape) -> Result<String, EvalError> {
    let template = Template::parse(source).unwrap_or_else(|error| panic!("{source}: {error}"));
    template.render(&Scope::of(&event(json)), escape)
}

#[track_caller]
fn assert_renders(json: &str, cases: &[(&str, &str)]) {
    for (source, expected) in cases {
        assert_eq!(try_render(source, json, Escape::None).as_deref(), Ok(*expected), "{source}");
    }
}

/// Each source must be refused by `refuse`, with a message that holds the text beside it.
#[track_caller]
fn assert_refused<E: std::fmt::Display>(refuse: impl Fn(&str) -> Option<E>, cases: &[(&str, &str)]) {
    let wrong: Vec<_> = (cases.iter())
        .map(|(source, expected)| (source, expected, refuse(source).map(|error| error.to_string())))
        .filter(|(_, expected, message)| !message.as_ref().is_some_and(|message| message.contains(**expected)))
        .collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}
