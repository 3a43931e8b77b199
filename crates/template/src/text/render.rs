//! Walking a compiled template.

use std::borrow::Cow;

use hookspan_core::Scope;
use serde_json::Value;

use super::helpers::Action;
use super::{Block, Compiled, Part, Path, Start, Term};
use crate::EvalError;
use crate::escape::Place;
use crate::view::{Absent, View};

/// Nested loops and `replace` multiply sizes that a sender chooses, so both have a limit.
const LONGEST: usize = 32 << 20;
const MOST_TURNS: usize = 1_000_000;

pub(super) fn check_length(bytes: usize) -> Result<(), String> {
    if bytes > LONGEST { Err(format!("the rendered text passes the limit of {} MiB", LONGEST >> 20)) } else { Ok(()) }
}

/// The value of a term: borrowed, or what a helper made.
pub(super) enum Datum<'a> {
    Borrowed(View<'a>),
    Made(String),
    /// Text that is escaped for Slack already.
    Mrkdwn(String),
    Parsed(Box<Value>),
}

impl Datum<'_> {
    pub fn view(&self) -> View<'_> {
        match self {
            Self::Borrowed(view) => *view,
            Self::Made(text) | Self::Mrkdwn(text) => View::Text(text),
            Self::Parsed(value) => View::from(&**value),
        }
    }

    /// How it reads inside text.
    pub fn text(&self) -> Cow<'_, str> {
        match self.view() {
            View::Null => "".into(),
            View::Text(text) | View::Number(text) => text.into(),
            other => other.to_json().into(),
        }
    }

    pub fn is_true(&self) -> bool {
        match self.view() {
            View::Null => false,
            View::Bool(value) => value,
            View::Number(digits) => digits.parse() != Ok(0.0_f64),
            View::Count(count) => count > 0,
            View::Text(text) => !text.is_empty(),
            View::Map(fields) => !fields.is_empty(),
            View::PayloadObject(object) => !object.is_empty(),
            other => other.list_len() != Some(0),
        }
    }
}

enum Fault<'a> {
    Missing(&'a Path, Absent<'a>),
    Failed(EvalError),
}

/// One level of `#each` or `#with`, or the scope itself.
#[derive(Clone, Copy)]
struct Frame<'a> {
    outer: Option<&'a Frame<'a>>,
    level: usize,
    this: View<'a>,
    key: View<'a>,
    index: usize,
    count: usize,
}

pub(super) fn text(template: &Compiled, scope: &Scope, place: Place) -> Result<String, EvalError> {
    let mut writer = Writer { out: String::with_capacity(96), place, turns: 0 };
    template.taken.in_scope(scope, |scope| writer.parts(&template.parts, &Frame::root(scope)))?;
    Ok(writer.out)
}

pub(super) fn value<T>(
    template: &Compiled,
    term: &Term,
    scope: &Scope,
    take: impl FnOnce(&Datum) -> T,
) -> Result<T, EvalError> {
    template.taken.in_scope(scope, |scope| Ok(take(&Frame::root(scope).required(term)?)))
}

struct Writer {
    out: String,
    place: Place,
    turns: usize,
}

impl Writer {
    fn parts(&mut self, parts: &[Part], frame: &Frame) -> Result<(), EvalError> {
        for part in parts {
            match part {
                Part::Text(text) => self.out.push_str(text),
                Part::Value { term, triple } => {
                    let place = if *triple { self.place.opted_out() } else { self.place };
                    match frame.required(term)? {
                        Datum::Mrkdwn(text) => place.push_mrkdwn(&mut self.out, &text),
                        datum => place.push(&mut self.out, &datum.text()),
                    }
                }
                Part::Block { kind, term, body, otherwise } => {
                    // An `else` says what to do without the value, so the value is optional.
                    let datum = if matches!(kind, Block::If | Block::Unless) || otherwise.is_some() {
                        frame.optional(term).map_err(|fault| frame.explain(fault))?
                    } else {
                        frame.required(term)?
                    };
                    if !self.block(*kind, term, &datum, body, frame)? {
                        self.parts(otherwise.as_deref().unwrap_or_default(), frame)?;
                    }
                }
            }
            check_length(self.out.len()).map_err(EvalError::new)?;
        }
        Ok(())
    }

    /// Renders a block's body, and says whether it did.
    fn block(
        &mut self,
        kind: Block,
        term: &Term,
        datum: &Datum,
        body: &[Part],
        frame: &Frame,
    ) -> Result<bool, EvalError> {
        let this = datum.view();
        let inner = Frame { outer: Some(frame), level: frame.level + 1, this, ..*frame };
        match kind {
            Block::If | Block::Unless if datum.is_true() != (kind == Block::If) => return Ok(false),
            Block::If | Block::Unless => self.parts(body, frame)?,
            Block::With if matches!(this, View::Number(_) | View::Count(_)) => self.parts(body, &inner)?,
            Block::With | Block::Each if !datum.is_true() => return Ok(false),
            Block::With => self.parts(body, &inner)?,
            Block::Each if this.is_object() => {
                let fields: Vec<_> = this.fields().collect();
                for (index, &(key, this)) in fields.iter().enumerate() {
                    self.turn(body, &Frame { this, key: View::Text(key), index, count: fields.len(), ..inner })?;
                }
            }
            Block::Each => {
                let count = this.list_len().ok_or_else(|| {
                    EvalError::new(format_args!("#each needs a list or an object, and {term} is {}", this.kind()))
                })?;
                for (index, this) in this.items().enumerate() {
                    self.turn(body, &Frame { this, key: View::Count(index), index, count, ..inner })?;
                }
            }
        }
        Ok(true)
    }

    fn turn(&mut self, body: &[Part], frame: &Frame) -> Result<(), EvalError> {
        self.turns += 1;
        if self.turns > MOST_TURNS {
            return Err(EvalError::new(format_args!("#each passes the limit of {MOST_TURNS} items in one template")));
        }
        self.parts(body, frame)
    }
}

impl<'a> Frame<'a> {
    fn root(scope: &'a Scope<'a>) -> Self {
        Self { outer: None, level: 0, this: View::Root(scope), key: View::Null, index: 0, count: 0 }
    }

    fn at(&self, level: usize) -> &Self {
        match self.outer {
            Some(outer) if self.level > level => outer.at(level),
            _ => self,
        }
    }

    fn required(&self, term: &'a Term) -> Result<Datum<'a>, EvalError> {
        self.evaluate(term, false).map_err(|fault| self.explain(fault))
    }

    /// The term's value, or null if a field in it is missing.
    fn optional(&self, term: &'a Term) -> Result<Datum<'a>, Fault<'a>> {
        match self.evaluate(term, true) {
            Err(Fault::Missing(..)) => Ok(Datum::Borrowed(View::Null)),
            other => other,
        }
    }

    fn evaluate(&self, term: &'a Term, is_optional: bool) -> Result<Datum<'a>, Fault<'a>> {
        let (helper, terms) = match term {
            Term::Literal(value) => return Ok(Datum::Borrowed(value.into())),
            Term::Path(path) => return self.follow(path).map(Datum::Borrowed),
            Term::Call(helper, terms) => (helper, terms),
        };
        let truth = |value| Ok(Datum::Borrowed(View::Bool(value)));
        // Under `#if`, `(not data.absent)` is true. Passing the fault up would make it false.
        let operand = |term| if is_optional { self.optional(term) } else { self.evaluate(term, false) };
        let failed = |problem| Fault::Failed(EvalError::new(format_args!("{term}: {problem}")));
        match helper.action {
            Action::Default => {
                for term in &terms[..terms.len() - 1] {
                    let datum = self.optional(term)?;
                    if !matches!(datum.view(), View::Null | View::Text("")) {
                        return Ok(datum);
                    }
                }
                self.evaluate(&terms[terms.len() - 1], is_optional)
            }
            Action::Logic { stop_at, gives } => {
                for term in terms {
                    if operand(term)?.is_true() == stop_at {
                        return truth(gives);
                    }
                }
                truth(!gives)
            }
            Action::Compare(compare) => {
                truth(compare(operand(&terms[0])?.view(), operand(&terms[1])?.view()).map_err(failed)?)
            }
            Action::Lookup => {
                let (within, key) = (self.evaluate(&terms[0], is_optional)?, self.evaluate(&terms[1], is_optional)?);
                let found = match &within {
                    Datum::Borrowed(view) => view.get(&key.text()).map(Datum::Borrowed),
                    made => made.view().get(&key.text()).map(|found| Datum::Parsed(found.to_value().into())),
                };
                match found {
                    Some(found) => Ok(found),
                    None if is_optional => Ok(Datum::Borrowed(View::Null)),
                    None => Err(Fault::Failed(EvalError::missing(&term.to_string(), within.view(), &key.text()))),
                }
            }
            Action::Apply(apply) => {
                let mut arguments = [const { Datum::Borrowed(View::Null) }; 3];
                for (argument, term) in arguments.iter_mut().zip(terms) {
                    *argument = self.evaluate(term, is_optional)?;
                }
                apply(&arguments[..terms.len()]).map_err(failed)
            }
        }
    }

    fn follow(&self, path: &'a Path) -> Result<View<'a>, Fault<'a>> {
        let frame = self.at(path.level);
        let start = match path.start {
            Start::This => frame.this,
            Start::Key => frame.key,
            Start::Index => View::Count(frame.index),
            Start::First => View::Bool(frame.index == 0),
            Start::Last => View::Bool(frame.index + 1 == frame.count),
        };
        start.follow(&path.keys).or_else(|absent| match absent.parent.list_len() {
            Some(count) if absent.key == "length" && path.keys.last().is_some_and(|last| last == "length") => {
                Ok(View::Count(count))
            }
            _ => Err(Fault::Missing(path, absent)),
        })
    }

    fn explain(&self, fault: Fault) -> EvalError {
        match fault {
            Fault::Failed(error) => error,
            Fault::Missing(Path { written, level: 1.., keys, .. }, _)
                if keys.first().is_some_and(|first| written.starts_with(first))
                    && (keys[0] == "constants" || self.at(0).this.follow(keys).is_ok()) =>
            {
                EvalError::missing_with(written, &format!("inside #each and #with, write @root.{written}"))
            }
            Fault::Missing(path, Absent { parent, key }) => EvalError::missing(&path.written, parent, key),
        }
    }
}

/// A term as its author would know it.
impl std::fmt::Display for Term {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Literal(value) => write!(f, "{value}"),
            Self::Path(path) => f.write_str(&path.written),
            Self::Call(helper, terms) => {
                write!(f, "({}", helper.name)?;
                terms.iter().try_for_each(|term| write!(f, " {term}"))?;
                f.write_str(")")
            }
        }
    }
}
