//! A checked pipeline, and which events it takes.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::event::UNREADABLE;
use hookspan_core::{Cause, ConsumerSpec, Event, Scope, Step, Uid, aside};
use hookspan_template::{Escape, EvalError, Expression, Template};

pub struct Pipeline {
    pub name: String,
    pub sources: Vec<String>,
    /// Patterns in which `*` is a wildcard. With none, every type is taken.
    pub types: Vec<String>,
    pub when: Option<Expression>,
    pub order: Order,
    pub retry: Retry,
    pub gather: Gather,
    /// The most events that run at once on one replica.
    pub concurrency: usize,
    /// The most events that wait in the state store. The rest stay on the bus.
    pub max_waiting: usize,
    pub steps: Vec<PipelineStep>,
}

/// Which events must run one at a time. An event whose key is empty is unordered.
#[derive(Clone, Debug)]
pub enum Order {
    Subject,
    By(Template),
    None,
}

#[derive(Clone, Copy, Debug)]
pub struct Retry {
    pub delay: Duration,
    pub max_delay: Duration,
    pub give_up_after: Duration,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            delay: Duration::from_secs(1),
            max_delay: Duration::from_secs(5 * 60),
            give_up_after: Duration::from_secs(24 * 3600),
        }
    }
}

/// How several events become one run.
#[derive(Clone, Debug)]
pub enum Gather {
    None,
    /// For each order key, only the last event of a burst runs.
    Debounce {
        wait: Duration,
        max_wait: Duration,
    },
    /// One run for many events. `by` takes the place of the order key, and a cron given to
    /// [`crate::Engine::set_digest_crons`] that of `every`.
    Digest {
        every: Duration,
        max: usize,
        by: Option<Template>,
    },
}

impl Gather {
    /// How long it keeps the event that runs waiting, at most.
    pub(crate) fn delay(&self) -> Duration {
        match *self {
            Self::None => Duration::ZERO,
            Self::Debounce { wait, .. } => wait,
            Self::Digest { every, .. } => every,
        }
    }
}

pub struct PipelineStep {
    pub id: Option<String>,
    /// The step's `type`.
    pub kind: String,
    /// Changes when the step's text does. It tells an edited step from a moved one.
    pub fingerprint: Uid,
    pub when: Option<Expression>,
    pub for_each: Option<Expression>,
    pub step: Arc<dyn Step>,
}

impl PipelineStep {
    pub(crate) fn is_steep(&self) -> bool {
        self.step.is_steep() || self.when.iter().chain(&self.for_each).any(Expression::is_steep)
    }
}

/// Why an event does not reach the steps.
pub(crate) enum Refusal {
    Type,
    When,
    /// The pipeline's `when` or `order_by`, named by `setting`, could not be evaluated.
    Broken {
        setting: &'static str,
        cause: Cause,
    },
}

impl Pipeline {
    pub const DEFAULT_CONCURRENCY: usize = 128;
    pub const DEFAULT_MAX_WAITING: usize = 100_000;
    pub const MAX_ITEMS: usize = 10_000;

    /// What logs, metrics and dead letters call a step: its id, else its type and position.
    pub fn step_name(&self, index: usize) -> String {
        let step = &self.steps[index];
        step.id.clone().unwrap_or_else(|| format!("{}#{}", step.kind, index + 1))
    }

    /// Whether every replica runs it, rather than one owner.
    pub fn is_shared(&self) -> bool {
        matches!((&self.order, &self.gather), (Order::None, Gather::None))
    }

    pub(crate) fn consumer(&self) -> ConsumerSpec {
        let mut sources = self.sources.clone();
        sources.sort();
        sources.dedup();
        ConsumerSpec { name: self.name.clone(), sources, shared: self.is_shared() }
    }

    /// Whether [`Self::filter`] is sure to take next to no time.
    pub(crate) fn filters_quickly(&self, event: &Event) -> bool {
        self.when.as_ref().is_none_or(|when| !when.has_loop() && !when.is_steep() && event.envelope().len() <= 64 << 10)
    }

    /// Whether [`Self::admit`] may take long for events of this many bytes in all.
    pub(crate) fn admits_slowly(&self, bytes: usize) -> bool {
        let (when, key) = (self.when.as_ref(), self.key_template());
        let is_steep = when.is_some_and(Expression::is_steep) || key.is_some_and(Template::is_steep);
        (when.is_some() || key.is_some()) && aside::is_long(is_steep, bytes)
    }

    fn key_template(&self) -> Option<&Template> {
        match (&self.gather, &self.order) {
            (Gather::Digest { by, .. }, _) => by.as_ref(),
            (_, Order::By(by)) => Some(by),
            _ => None,
        }
    }

    /// Applies `types` and `when`.
    pub(crate) fn filter(&self, event: &Event) -> Result<(), Refusal> {
        let attributes = event.attributes();
        if attributes.kind == UNREADABLE && attributes.source == "bus" {
            let cause = Cause::new("the bus held a message that is not a CloudEvents JSON envelope");
            return Err(Refusal::Broken { setting: "from", cause });
        }
        if !event.is_among(&self.types) {
            return Err(Refusal::Type);
        }

        if let Some(when) = &self.when
            && !when.test(&Scope::of(event)).map_err(broken("when"))?
        {
            return Err(Refusal::When);
        }
        Ok(())
    }

    /// The queue that an event belongs in: its order key's, or its digest's.
    pub(crate) fn key_of(&self, event: &Event) -> Result<Uid, Refusal> {
        let render = |template: &Template| template.render(&Scope::of(event), Escape::None);
        let keyed = |key: &str| if key.is_empty() { event.uid() } else { Uid::of(&[key]) };
        Ok(match (&self.gather, &self.order) {
            (Gather::Digest { by: Some(by), .. }, _) => Uid::of(&[&render(by).map_err(broken("digest.by"))?]),
            (Gather::Digest { by: None, .. }, _) => Uid::of(&[""]),
            (_, Order::Subject) => keyed(&event.attributes().subject),
            (_, Order::By(by)) => keyed(&render(by).map_err(broken("order_by"))?),
            (_, Order::None) => event.uid(),
        })
    }

    /// Filters an event, and gives its key.
    pub(crate) fn admit(&self, event: &Event) -> Result<Uid, Refusal> {
        self.filter(event)?;
        self.key_of(event)
    }

    /// Changes when the keys of waiting events must be worked out again. It is zero for all pipelines
    /// that merge nothing, where a new `order_by` applies to new events only.
    pub(crate) fn key_rule(&self) -> u32 {
        let rule = match (&self.gather, &self.order) {
            (Gather::None, _) => return 0,
            (Gather::Digest { by, .. }, _) => ["digest", by.as_ref().map_or("", Template::source)],
            (_, Order::Subject) => ["debounce by subject", ""],
            (_, Order::By(by)) => ["debounce by", by.source()],
            (_, Order::None) => ["debounce", ""],
        };
        let definitions = self.key_template().and_then(Template::definitions_fingerprint).unwrap_or(Uid(0));
        (Uid::of(&rule).0 ^ definitions.0) as u32 | 1
    }

    pub(crate) fn merges(&self) -> bool {
        !matches!(self.gather, Gather::None)
    }

    pub(crate) fn has_digest(&self) -> bool {
        matches!(self.gather, Gather::Digest { .. })
    }
}

fn broken(setting: &'static str) -> impl Fn(EvalError) -> Refusal {
    move |error| Refusal::Broken { setting, cause: Cause::new(error) }
}
