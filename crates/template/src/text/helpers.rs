//! The helpers. A new one is a line in [`ALL`] and a function.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use super::render::{Datum, check_length};
use super::{Term, date, html};
use crate::SyntaxError;
use crate::view::View;

type Outcome = Result<Datum<'static>, String>;

#[derive(Debug)]
pub(super) struct Helper {
    pub name: &'static str,
    arguments: RangeInclusive<usize>,
    example: &'static str,
    pub action: Action,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Action {
    /// A function of up to three arguments, none of which may be missing.
    Apply(fn(&[Datum]) -> Outcome),
    Compare(fn(View, View) -> Result<bool, String>),
    /// `gives` as soon as an argument's truth is `stop_at`, and else the opposite.
    Logic {
        stop_at: bool,
        gives: bool,
    },
    Default,
    Lookup,
}

const fn helper(name: &'static str, arguments: RangeInclusive<usize>, example: &'static str, action: Action) -> Helper {
    Helper { name, arguments, example, action }
}

const MANY: RangeInclusive<usize> = 2..=usize::MAX;

pub(super) static ALL: &[Helper] = &[
    helper("default", MANY, "data.title \"Untitled\"", Action::Default),
    helper("json", 1..=1, "data.labels", Action::Apply(|given| Ok(Datum::Made(given[0].view().to_json())))),
    helper("truncate", 2..=3, "data.title 80", Action::Apply(truncate)),
    helper("date", 1..=3, "event.time \"%Y-%m-%d %H:%M\" \"Europe/Paris\"", Action::Apply(date)),
    helper("join", 1..=2, "data.labels \", \"", Action::Apply(join)),
    helper("lower", 1..=1, "data.title", Action::Apply(|given| on_text(given, str::to_lowercase))),
    helper("upper", 1..=1, "data.title", Action::Apply(|given| on_text(given, str::to_uppercase))),
    helper("replace", 3..=3, "data.ref \"refs/heads/\" \"\"", Action::Apply(replace)),
    helper("strip_html", 1..=1, "data.body", Action::Apply(|given| on_text(given, html::strip))),
    // These are the handlebars crate's own, so its users expect them.
    helper("len", 1..=1, "data.labels", Action::Apply(len)),
    helper("lookup", 2..=2, "data.names data.id", Action::Lookup),
    helper("eq", 2..=2, "data.state \"open\"", Action::Compare(|a, b| Ok(equal(a, b)))),
    helper("ne", 2..=2, "data.state \"open\"", Action::Compare(|a, b| Ok(!equal(a, b)))),
    helper("gt", 2..=2, "data.count 1", Action::Compare(|a, b| ordered(a, b, Ordering::is_gt))),
    helper("gte", 2..=2, "data.count 1", Action::Compare(|a, b| ordered(a, b, Ordering::is_ge))),
    helper("lt", 2..=2, "data.count 1", Action::Compare(|a, b| ordered(a, b, Ordering::is_lt))),
    helper("lte", 2..=2, "data.count 1", Action::Compare(|a, b| ordered(a, b, Ordering::is_le))),
    helper("and", MANY, "data.open data.urgent", Action::Logic { stop_at: false, gives: false }),
    helper("or", MANY, "data.open data.urgent", Action::Logic { stop_at: true, gives: true }),
    helper("not", 1..=1, "data.open", Action::Logic { stop_at: true, gives: false }),
];

pub(super) fn find(name: &str) -> Option<&'static Helper> {
    ALL.iter().find(|helper| helper.name == name)
}

impl Helper {
    /// Refuses a call that no event could make work.
    pub fn check(&self, terms: &[Term]) -> Result<(), SyntaxError> {
        let Self { name, example, .. } = self;
        let refuse = |problem: String| SyntaxError::new(problem).help(format_args!("write {{{{{name} {example}}}}}"));
        if !self.arguments.contains(&terms.len()) {
            let wanted = match (*self.arguments.start(), *self.arguments.end()) {
                (1, 1) => "1 argument".into(),
                (least, usize::MAX) => format!("at least {least} arguments"),
                (least, most) if least == most => format!("{least} arguments"),
                (least, most) => format!("{least} to {most} arguments"),
            };
            return Err(refuse(format!("{name} takes {wanted}, not {}", terms.len())));
        }
        // These two read their settings before their value, so a trial on null tests the settings.
        if let ("truncate" | "date", Action::Apply(apply)) = (*name, self.action) {
            let settings = terms[1..].iter().map(|term| match term {
                Term::Literal(value) => Some(Datum::Borrowed(value.into())),
                _ => None,
            });
            if let Some(trial) =
                [Some(Datum::Borrowed(View::Null))].into_iter().chain(settings).collect::<Option<Vec<_>>>()
            {
                apply(&trial).map_err(|problem| refuse(format!("{name}: {problem}")))?;
            }
        }
        Ok(())
    }
}

/// Null stays null, so that a `default` around the call still sees it.
fn on_text(given: &[Datum], change: impl FnOnce(&str) -> String) -> Outcome {
    Ok(match given[0].view() {
        View::Null => Datum::Borrowed(View::Null),
        _ => Datum::Made(change(&given[0].text())),
    })
}

fn truncate(given: &[Datum]) -> Outcome {
    let most: usize = given[1]
        .text()
        .parse()
        .map_err(|_| format!("the length must be a whole number, not {}", given[1].view().to_json()))?;
    let marker = given.get(2).map_or("…".into(), Datum::text);
    on_text(given, |text| match text.chars().nth(most) {
        None => text.into(),
        Some(_) => {
            text.chars().take(most.saturating_sub(marker.chars().count())).chain(marker.chars()).take(most).collect()
        }
    })
}

fn date(given: &[Datum]) -> Outcome {
    let zone = date::zone(given.get(2).map(Datum::text).as_deref())?;
    let format = given.get(1).map(Datum::text);
    if matches!(given[0].view(), View::Null | View::Text("")) {
        date::format("0", format.as_deref(), zone)?;
        return on_text(given, str::to_owned);
    }
    date::format(&given[0].text(), format.as_deref(), zone).map(Datum::Made)
}

fn join(given: &[Datum]) -> Outcome {
    let list = given[0].view();
    if list.list_len().is_none() {
        // Senders often give one value in place of a list of one.
        return if list.is_object() { Err("an object is not a list".into()) } else { on_text(given, str::to_owned) };
    }
    let separator = given.get(1).map_or(", ".into(), Datum::text);
    let mut out = String::new();
    for (index, item) in list.items().enumerate() {
        out.push_str(if index > 0 { &separator } else { "" });
        out.push_str(&Datum::Borrowed(item).text());
        check_length(out.len())?;
    }
    Ok(Datum::Made(out))
}

fn replace(given: &[Datum]) -> Outcome {
    let (from, to) = (given[1].text(), given[2].text());
    if from.is_empty() {
        return on_text(given, str::to_owned);
    }
    check_length(given[0].text().matches(&*from).count().saturating_mul(to.len()))?;
    on_text(given, |text| text.replace(&*from, &to))
}

fn len(given: &[Datum]) -> Outcome {
    let count = match given[0].view() {
        View::Null => 0,
        View::Text(text) => text.chars().count(),
        view if view.is_object() => view.names().len(),
        view => view.list_len().ok_or_else(|| format!("{} has no length", view.kind()))?,
    };
    Ok(Datum::Borrowed(View::Count(count)))
}

fn order(a: View, b: View) -> Option<Ordering> {
    match (a, b) {
        (View::Text(a), View::Text(b)) => Some(a.cmp(b)),
        (View::Number(_) | View::Count(_), View::Number(_) | View::Count(_)) => {
            let (a, b) = (a.to_json(), b.to_json());
            match (a.parse::<i128>(), b.parse::<i128>()) {
                (Ok(a), Ok(b)) => Some(a.cmp(&b)),
                _ => a.parse::<f64>().ok()?.partial_cmp(&b.parse().ok()?),
            }
        }
        _ => None,
    }
}

fn equal(a: View, b: View) -> bool {
    order(a, b).map_or_else(|| a.kind() == b.kind() && a.to_value() == b.to_value(), Ordering::is_eq)
}

fn ordered(a: View, b: View, holds: fn(Ordering) -> bool) -> Result<bool, String> {
    match (order(a, b), a, b) {
        (Some(order), ..) => Ok(holds(order)),
        (None, View::Null, _) | (None, _, View::Null) => Ok(false),
        _ => Err(format!("{} cannot be compared with {}", a.kind(), b.kind())),
    }
}
