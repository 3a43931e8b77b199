//! Handlebars templates.
//!
//! [`compile`] turns what the `handlebars` crate parsed into [`Part`]s, with every helper, partial and
//! `../` resolved, and [`render`] walks those. Helpers take and give plain values, and escaping
//! happens in the one place where a value is written out. So nothing is escaped twice or not at all.

mod compile;
mod date;
mod dialect;
mod growth;
mod helpers;
mod html;
mod mrkdwn;
mod render;
mod syntax;

use std::sync::Arc;

use hookspan_core::json::write_text;
use hookspan_core::{Scope, Uid};
use serde_json::Value;

pub(crate) use self::compile::check_partial;
use self::helpers::Helper;
use self::render::Datum;
use crate::definitions::Taken;
use crate::escape::Place;
use crate::view::View;
use crate::{Escape, EvalError, SyntaxError};

/// A compiled template. Clones share it.
#[derive(Clone, Debug)]
pub struct Template(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    source: String,
    parts: Vec<Part>,
    references: Vec<Vec<String>>,
    taken: Taken,
    is_steep: bool,
}

#[derive(Debug)]
enum Part {
    Text(String),
    Value { term: Term, triple: bool },
    Block { kind: Block, term: Term, body: Vec<Part>, otherwise: Option<Vec<Part>> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Block {
    If,
    Unless,
    Each,
    With,
}

#[derive(Debug)]
enum Term {
    Literal(Value),
    Path(Path),
    Call(&'static Helper, Vec<Term>),
}

#[derive(Debug)]
struct Path {
    written: String,
    /// How many `#each` and `#with` blocks enclose the place where it starts. 0 is the scope itself.
    level: usize,
    start: Start,
    keys: Vec<String>,
}

/// What a path starts from, at its level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Start {
    This,
    Index,
    Key,
    First,
    Last,
}

impl Template {
    pub fn parse(source: &str) -> Result<Self, SyntaxError> {
        compile::compile(source).map(|compiled| Self(Arc::new(compiled)))
    }

    /// The template as it was written.
    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// Renders text, with each value escaped for where the text is going.
    pub fn render(&self, scope: &Scope, escape: Escape) -> Result<String, EvalError> {
        render::text(&self.0, scope, Place::Plain(escape))
    }

    /// Renders Slack's `markdown` block, which shows an entity in code as it is spelled. So a value stays as it
    /// is, but for an invisible space after each `<` that could open a mention.
    pub fn render_markdown(&self, scope: &Scope) -> Result<String, EvalError> {
        render::text(&self.0, scope, Place::Markdown)
    }

    /// Renders a whole URL, with its values percent-encoded. If the author did not write its start, the first
    /// value is that start and is kept. So is a path put after it, as in `{{base}}{{path}}`.
    pub fn render_url(&self, scope: &Scope) -> Result<String, EvalError> {
        let encoded = self.render(scope, Escape::Url)?;
        // The colon of a value is encoded, so a scheme that is still whole is the author's.
        let has_scheme = encoded.split_once(':').is_some_and(|(scheme, _)| !scheme.contains(['%', '/']));
        if has_scheme { Ok(encoded) } else { render::text(&self.0, scope, Place::UrlFromValue) }
    }

    /// Renders a NATS subject. In a value, each dot, wildcard and space becomes `_`.
    pub fn render_subject(&self, scope: &Scope) -> Result<String, EvalError> {
        render::text(&self.0, scope, Place::Subject)
    }

    /// The value itself if the template is exactly one `{{expression}}`, and else the text.
    pub fn value(&self, scope: &Scope) -> Result<Value, EvalError> {
        self.escaped_value(scope, Escape::None)
    }

    /// As [`Template::value`], with every string that came from the scope escaped, at any depth.
    pub fn escaped_value(&self, scope: &Scope, escape: Escape) -> Result<Value, EvalError> {
        let [Part::Value { term, triple }] = &self.0.parts[..] else {
            return self.render(scope, escape).map(Value::String);
        };
        let read = |datum: &Datum| (datum.view().to_value(), matches!(datum, Datum::Mrkdwn(_)));
        let (mut value, is_mrkdwn) = render::value(&self.0, term, scope, read)?;
        match if *triple { escape.opted_out() } else { escape } {
            Escape::None => {}
            Escape::Slack if is_mrkdwn => {}
            escape => change_strings(&mut value, &|text| escape.apply(text)),
        }
        Ok(value)
    }

    /// The text, when the template has no expression.
    pub fn constant(&self) -> Option<&str> {
        match &self.0.parts[..] {
            [] => Some(""),
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    /// Whether it is exactly one `{{expression}}`, so that its value may be of any type.
    pub fn is_single_expression(&self) -> bool {
        matches!(self.0.parts[..], [Part::Value { .. }])
    }

    /// The paths that it reads from the scope itself, such as `["steps", "post", "ts"]`.
    pub fn references(&self) -> Vec<Vec<String>> {
        self.0.references.clone()
    }

    /// Whether its time can grow faster than the size of what it reads, as with a loop in a loop.
    pub fn is_steep(&self) -> bool {
        self.0.is_steep
    }

    /// Changes when a constant or a partial that it uses does. None if it uses none.
    pub fn definitions_fingerprint(&self) -> Option<Uid> {
        self.0.taken.fingerprint
    }

    /// Appends [`Template::value`] as JSON.
    pub(crate) fn write_json(&self, scope: &Scope, out: &mut Vec<u8>) -> Result<(), EvalError> {
        match &self.0.parts[..] {
            [Part::Text(text)] => write_text(out, text),
            [Part::Value { term, .. }] => render::value(&self.0, term, scope, |datum| match datum.view() {
                View::Text(text) => write_text(out, text),
                view => drop(serde_json::to_writer(out, &view)),
            })?,
            _ => write_text(out, &self.render(scope, Escape::None)?),
        }
        Ok(())
    }
}

pub(crate) fn change_strings(value: &mut Value, change: &impl Fn(&str) -> String) {
    match value {
        Value::String(text) => *text = change(text),
        Value::Array(items) => items.iter_mut().for_each(|item| change_strings(item, change)),
        Value::Object(fields) => fields.values_mut().for_each(|field| change_strings(field, change)),
        _ => {}
    }
}
