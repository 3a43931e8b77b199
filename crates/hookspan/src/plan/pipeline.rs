//! A pipeline's settings, and their checks.

use std::time::Duration;

use hookspan_config::{At, Diagnostics, Node, OneOrMany, Span, read_cron};
use hookspan_core::Cron;
use hookspan_engine::{Gather, Order, Pipeline, Retry};
use hookspan_template::{Expression, Template};
use schemars::JsonSchema;
use serde::Deserialize;

use super::advice;
use super::reach::Reach;
use super::sections::Sections;
use super::{explained, schema, steps};

/// A debounce's longest wait, as a multiple of its wait, when the file gives none.
const LONGEST_WAITS: u32 = 10;
const DIGEST_SIZE: usize = 100;
/// Each running event holds memory and perhaps a socket.
const MOST_CONCURRENCY: usize = 10_000;
const MOST_WAITING: usize = 1_000_000_000;

/// Takes events from sources, and runs its steps for each.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Pipeline")]
pub struct Settings {
    /// The source to read, or a list of them.
    from: At<OneOrMany<At<String>>>,
    /// The event types to take; `*` stands for any run of characters. Without it, all are taken.
    types: Option<At<OneOrMany<String>>>,
    /// Only events for which this is true run. If it cannot be evaluated, the event becomes a dead letter.
    when: Option<Expression>,
    /// Events with the same key run one at a time, in the order accepted. An empty key is unordered. `none` orders
    /// nothing and lets all replicas share the work; `all` puts every event in one line.
    #[schemars(extend("default" = "{{event.subject}}"))]
    order_by: Option<At<Template>>,
    /// How a step that may work later is tried again.
    #[serde(default)]
    retry: RetrySettings,
    /// For each order key, only the last event of a burst runs. A duration alone is short for `wait`.
    #[serde(default)]
    #[schemars(schema_with = "schema::debounce")]
    debounce: Option<Node>,
    /// Runs once for many events, which the steps find in `events`.
    digest: Option<At<Digest>>,
    /// The most events that run at once on one replica.
    #[schemars(range(min = 1, max = MOST_CONCURRENCY), extend("default" = Pipeline::DEFAULT_CONCURRENCY))]
    concurrency: Option<At<usize>>,
    /// The most events that wait in the state store. The rest stay on the bus.
    #[schemars(range(min = 1, max = MOST_WAITING), extend("default" = Pipeline::DEFAULT_MAX_WAITING))]
    max_waiting: Option<At<usize>>,
    /// What to do, in order.
    #[schemars(schema_with = "schema::steps")]
    steps: At<Vec<Node>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Retry")]
struct RetrySettings {
    /// The wait before the first retry. It doubles each time, with jitter.
    #[schemars(extend("default" = Span(Retry::default().delay)))]
    delay: Option<At<Span>>,
    /// The longest wait between two attempts, unless the service asks for more.
    #[schemars(extend("default" = Span(Retry::default().max_delay)))]
    max_delay: Option<At<Span>>,
    /// The event becomes a dead letter this long after it was accepted or replayed. Time spent paused for credentials
    /// or a rate limit does not count, nor does a debounce or a digest. With `0s` there is one attempt.
    #[schemars(extend("default" = Span(Retry::default().give_up_after)))]
    give_up_after: Option<Span>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Debounce {
    /// A burst ends when its key has been quiet for this long.
    wait: At<Span>,
    /// The latest event runs this long after the burst began, even if it goes on. The default is ten times `wait`.
    max_wait: Option<At<Span>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Digest {
    /// How long a digest collects, from its first event.
    every: Option<At<Span>>,
    /// In place of `every`: when the digest runs, such as `"0 9 * * 1-5"`. A sixth field, first, gives the seconds.
    cron: Option<At<String>>,
    /// The time zone of `cron`, such as `Europe/Paris`. The default is UTC.
    zone: Option<At<String>>,
    /// The most events in one run. With `every`, a digest that has this many runs at once. With `cron`, it waits for
    /// the tick and runs in parts.
    #[schemars(range(min = 1, max = Pipeline::MAX_ITEMS), extend("default" = DIGEST_SIZE))]
    max: Option<At<usize>>,
    /// Events with the same value go into the same digest. Without it, there is one for the whole pipeline.
    by: Option<Template>,
}

/// Gives the pipeline, and the cron of its digest.
pub fn build(
    name: &At<String>,
    node: &Node,
    sections: &Sections,
    keeps_payload: impl Fn(&str) -> bool,
    context: &hookspan_sinks::Context,
    d: &mut Diagnostics,
) -> Option<(Pipeline, Option<Cron>)> {
    if node.entries().is_none() {
        d.error(&name.position, format!("\"{}\" stands where a pipeline would, but has no settings", name.value))
            .help("give it `from` and `steps`; or, if it belongs to the pipeline above, indent it further");
        return None;
    }
    let settings = node.read::<Settings>(d);
    let from = node.get("from").into_iter().flat_map(|from| from.items().unwrap_or(std::slice::from_ref(from)));
    let has_payload = from.filter_map(Node::as_str).any(|source| keeps_payload(source.trim()));
    Reach::Pipeline { has_payload }.check(d);
    // The steps are checked even when the settings around them could not be read.
    let written = settings.as_ref().map(|settings| settings.steps.as_slice()).or_else(|| node.get("steps")?.items());
    let in_digest =
        node.given("digest").is_some() || settings.as_ref().is_some_and(|settings| settings.digest.is_some());
    let steps = steps::build(written.unwrap_or_default(), in_digest, has_payload, context, d);
    let settings = explained(settings, &name.position, d)?;

    let mut sources: Vec<_> =
        settings.from.iter().map(|name| sections.resolve(&sections.sources, "source", name, d)).collect();
    sources.sort();
    sources.dedup();
    if sources.is_empty() {
        d.error(&settings.from.position, "\"from\" names no source");
    }
    if settings.steps.is_empty() {
        d.error(&settings.steps.position, "a pipeline needs at least one step");
    }
    let order = order(settings.order_by.as_ref(), d);
    if let (Some(debounce), Order::Subject) = (&settings.debounce, &order) {
        advice::on_missing_subjects(debounce, &sources, sections, d);
    }
    let cron = settings.digest.as_ref().and_then(|digest| cron(digest, d));
    let pipeline = Pipeline {
        name: name.value.clone(),
        sources,
        types: settings.types.as_ref().map(|types| patterns(types, d)).unwrap_or_default(),
        retry: retry(&settings.retry, d),
        gather: gather(&settings, &order, d),
        order,
        concurrency: count(settings.concurrency.as_ref(), "concurrency", MOST_CONCURRENCY, d)
            .unwrap_or(Pipeline::DEFAULT_CONCURRENCY),
        max_waiting: count(settings.max_waiting.as_ref(), "max_waiting", MOST_WAITING, d)
            .unwrap_or(Pipeline::DEFAULT_MAX_WAITING),
        when: settings.when,
        steps: steps?,
    };
    Some((pipeline, cron))
}

fn patterns(types: &At<OneOrMany<String>>, d: &mut Diagnostics) -> Vec<String> {
    if types.is_empty() {
        d.error(&types.position, "\"types\" is empty").help("leave it out to take every type");
    }
    if types.iter().any(|pattern| pattern.contains(", ")) {
        d.warning(&types.position, "this is read as one type with a comma in it").help("write a list: [first, second]");
    }
    types.iter().map(|pattern| pattern.trim().to_owned()).collect()
}

fn order(order_by: Option<&At<Template>>, d: &mut Diagnostics) -> Order {
    let Some(by) = order_by else { return Order::Subject };
    match by.constant().map(|text| text.trim().to_lowercase()).as_deref() {
        Some("none") => return Order::None,
        Some(text) if text != "all" && !by.is_placeholder() => {
            d.warning(&by.position, "this key is the same for every event, so they all run one at a time")
                .help("write a template such as \"{{data.id}}\", `none` for no order, or `all` if one line is meant");
        }
        _ => {}
    }
    Order::By(by.value.clone())
}

fn retry(settings: &RetrySettings, d: &mut Diagnostics) -> Retry {
    let default = Retry::default();
    let delay = settings.delay.as_ref().map(|delay| length(delay, "delay", d));
    let max_delay = settings.max_delay.as_ref().map(|longest| length(longest, "max_delay", d));
    if let (Some(delay), Some(longest)) = (&settings.delay, &settings.max_delay) {
        in_order((delay, "delay"), (longest, "max_delay"), d);
    }
    // A default gives way to the setting that was written.
    let max_delay = max_delay.unwrap_or(default.max_delay.max(delay.unwrap_or_default()));
    Retry {
        delay: delay.unwrap_or(default.delay).min(max_delay),
        max_delay,
        give_up_after: settings.give_up_after.map_or(default.give_up_after, |span| span.0),
    }
}

fn gather(settings: &Settings, order: &Order, d: &mut Diagnostics) -> Gather {
    match (&settings.debounce, &settings.digest) {
        (None, None) => Gather::None,
        (Some(node), None) => {
            if matches!(order, Order::None) {
                d.error(node.position(), "a debounce works on each order key, and `order_by: none` leaves none")
                    .help("set `order_by` to what the events of one burst share");
            }
            debounce(node, d).unwrap_or(Gather::None)
        }
        (debounce, Some(digest)) => {
            if let Some(node) = debounce {
                d.error(node.position(), "a pipeline can have a debounce or a digest, not both");
            }
            if let (Some(by), Order::By(_)) = (&settings.order_by, order) {
                d.warning(&by.position, "\"order_by\" has no effect beside a digest")
                    .help("group with the digest's `by`");
            }
            Gather::Digest {
                every: digest.every.as_ref().map_or(Duration::ZERO, |every| length(every, "every", d)),
                max: count(digest.max.as_ref(), "max", Pipeline::MAX_ITEMS, d).unwrap_or(DIGEST_SIZE),
                by: digest.by.clone(),
            }
        }
    }
}

fn cron(digest: &At<Digest>, d: &mut Diagnostics) -> Option<Cron> {
    match (&digest.every, &digest.cron, &digest.zone) {
        (None, Some(cron), zone) => return read_cron(cron, zone.as_ref(), d),
        (Some(_), None, None) => {}
        (Some(_), Some(cron), _) => {
            d.error(&cron.position, "\"every\" and \"cron\" cannot be used together").help("remove one");
        }
        (Some(_), None, Some(zone)) => {
            d.error(&zone.position, "\"zone\" belongs to \"cron\"")
                .help("remove it, or write `cron` in place of `every`");
        }
        (None, None, _) => {
            d.error(&digest.position, "this digest does not say when it runs")
                .help("add `every: 10m`, or `cron: \"0 9 * * *\"`");
        }
    }
    None
}

fn debounce(node: &Node, d: &mut Diagnostics) -> Option<Gather> {
    let settings = match node.entries() {
        Some(_) => node.read(d)?,
        None => Debounce { wait: node.read(d)?, max_wait: None },
    };
    let wait = length(&settings.wait, "wait", d);
    if let Some(longest) = &settings.max_wait {
        in_order((&settings.wait, "wait"), (longest, "max_wait"), d);
    }
    Some(Gather::Debounce { wait, max_wait: settings.max_wait.map_or(wait * LONGEST_WAITS, |longest| longest.0) })
}

fn length(span: &At<Span>, setting: &str, d: &mut Diagnostics) -> Duration {
    if span.0.is_zero() {
        d.error(&span.position, format!("\"{setting}\" must be longer than zero"));
    }
    span.0
}

fn in_order((short, first): (&At<Span>, &str), (long, second): (&At<Span>, &str), d: &mut Diagnostics) {
    if long < short && !short.is_placeholder() && !long.is_placeholder() {
        d.error(&long.position, format!("\"{second}\" is shorter than \"{first}\", which is {}", short.value));
    }
}

fn count(number: Option<&At<usize>>, setting: &str, most: usize, d: &mut Diagnostics) -> Option<usize> {
    let number = number?;
    if !(1..=most).contains(&number.value) {
        d.error(&number.position, format!("\"{setting}\" must be from 1 to {most}"));
    }
    Some(number.value)
}
