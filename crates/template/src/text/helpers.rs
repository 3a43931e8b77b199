//! The helpers. A new one is a line in [`ALL`] and a function.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use super::render::{Datum, check_length};
use super::{Term, date, html, mrkdwn};
use crate::view::View;
use crate::{Escape, SyntaxError, codecs};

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
    helper(
        "mrkdwn",
        1..=1,
        "data.body",
        Action::Apply(|given| unless_null(given, |text| Ok(Datum::Mrkdwn(mrkdwn::convert(text))))),
    ),
    helper("parse_json", 1..=1, "data.message", Action::Apply(parse_json)),
    helper("base64", 1..=1, "data.text", Action::Apply(|given| on_text(given, |text| codecs::base64(text.as_bytes())))),
    helper("unbase64", 1..=1, "data.content", Action::Apply(unbase64)),
    helper("urlencode", 1..=1, "data.title", Action::Apply(|given| on_text(given, |text| Escape::Url.apply(text)))),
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
fn unless_null(given: &[Datum], make: impl FnOnce(&str) -> Outcome) -> Outcome {
    let made = match given[0].view() {
        View::Null => Datum::Borrowed(View::Null),
        _ => make(&given[0].text())?,
    };
    if let Datum::Made(text) | Datum::Mrkdwn(text) = &made {
        check_length(text.len())?;
    }
    Ok(made)
}

fn on_text(given: &[Datum], change: impl FnOnce(&str) -> String) -> Outcome {
    unless_null(given, |text| Ok(Datum::Made(change(text))))
}

fn parse_json(given: &[Datum]) -> Outcome {
    unless_null(given, |text| Ok(Datum::Parsed(codecs::parse_json(text)?.root().to_value().into())))
}

fn unbase64(given: &[Datum]) -> Outcome {
    let not_text = |_| "what it decodes to is not UTF-8 text".to_owned();
    unless_null(given, |text| String::from_utf8(codecs::unbase64(text)?).map(Datum::Made).map_err(not_text))
}

fn truncate(given: &[Datum]) -> Outcome {
    let most: usize = given[1]
        .text()
        .parse()
        .map_err(|_| format!("the length must be a whole number, not {}", given[1].view().to_json()))?;
    let marker = given.get(2).map_or("…".into(), Datum::text);
    let marker: String = marker.chars().take(most).collect();
    let start_of = |text: &str| -> Option<String> {
        text.chars().nth(most).map(|_| text.chars().take(most - marker.chars().count()).collect())
    };
    if let Datum::Mrkdwn(text) = &given[0] {
        let cut = start_of(text).map(|start| mrkdwn::whole_part(&start).to_owned() + &Escape::Slack.apply(&marker));
        return Ok(Datum::Mrkdwn(cut.unwrap_or_else(|| text.clone())));
    }
    on_text(given, |text| start_of(text).map_or_else(|| text.into(), |start| start + &marker))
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
