//! The pipelines of a run, their edits, and the events sent to them.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Attributes, Cron, Event, Step, Uid};
use hookspan_engine::{Gather, Order, Pipeline, PipelineStep, Retry};
use hookspan_template::{Expression, Template};
use serde_json::json;

use crate::world::{chance, millis, one_of};

/// How many items a `for_each` step has.
pub const ITEMS: usize = 3;

/// What is true of one event. It is `e{n}` in a trace.
#[derive(Clone, Debug)]
pub struct Fact {
    pub n: usize,
    /// The line whose source it is sent to.
    pub line: usize,
    pub subject: String,
    pub tenant: u8,
    pub is_flagged: bool,
    pub is_urgent: bool,
}

impl Fact {
    pub fn event(&self, source: &str) -> Event {
        let (id, kind) = (format!("e{}", self.n), if self.is_urgent { "urgent" } else { "plain" });
        let attributes = Attributes {
            id,
            source: source.into(),
            kind: kind.into(),
            subject: self.subject.clone(),
            ..Attributes::default()
        };
        Event::from_value(attributes, json!({"tenant": format!("t{}", self.tenant), "flag": self.is_flagged}))
    }

    pub fn number_of(attributes: &Attributes) -> Option<usize> {
        attributes.id.strip_prefix('e').filter(|_| attributes.source != "state")?.parse().ok()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keyed {
    BySubject,
    ByTenant,
    Not,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Merging {
    None,
    Debounce {
        wait: Duration,
        max_wait: Duration,
    },
    /// With `has_cron`, it runs at each multiple of `every` by the time of day.
    Digest {
        every: Duration,
        has_cron: bool,
        max: usize,
        by_tenant: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Filter {
    All,
    When,
    Types,
}

/// One version of a *line*: a pipeline through all its edits and renames.
#[derive(Clone, Debug, PartialEq)]
pub struct Spec {
    pub line: usize,
    pub name: String,
    pub keyed: Keyed,
    pub merging: Merging,
    pub filter: Filter,
    pub concurrency: usize,
    pub max_waiting: usize,
    pub give_up_after: Duration,
}

impl Merging {
    fn random() -> Self {
        let wait = millis(200..2500);
        let digest =
            |every, has_cron| Self::Digest { every, has_cron, max: one_of(&[2, 5, 30]), by_tenant: chance(50) };
        match fastrand::u8(..5) {
            0 => Self::Debounce { wait, max_wait: wait * fastrand::u32(1..4) },
            1 => digest(2 * wait, false),
            2 => digest(Duration::from_secs(one_of(&[1, 2, 5, 10])), true),
            _ => Self::None,
        }
    }
}

impl Spec {
    fn random(line: usize, is_roomy: bool) -> Self {
        Self {
            line,
            name: format!("p{line}"),
            keyed: one_of(&[Keyed::BySubject, Keyed::BySubject, Keyed::BySubject, Keyed::ByTenant, Keyed::Not]),
            merging: Merging::random(),
            filter: one_of(&[Filter::All, Filter::All, Filter::When, Filter::Types]),
            concurrency: one_of(&[1, 4, 128, 128]),
            max_waiting: if is_roomy { 100_000 } else { one_of(&[3, 10, 100_000]) },
            give_up_after: Duration::from_secs(one_of(&[4, 86_400, 86_400, 86_400])),
        }
    }

    /// Changes one setting, or none, as a reload for another pipeline's sake does.
    pub fn edit(&mut self) {
        let other = Self::random(self.line, true);
        match fastrand::u8(..6) {
            0 => self.keyed = other.keyed,
            1 | 2 => self.merging = other.merging,
            3 => self.filter = other.filter,
            4 => self.concurrency = other.concurrency,
            _ => {}
        }
    }

    pub fn takes(&self, fact: &Fact) -> bool {
        match self.filter {
            Filter::All => true,
            Filter::When => fact.is_flagged,
            Filter::Types => fact.is_urgent,
        }
    }

    /// The event's order key or digest group. None if it is unordered.
    pub fn key(&self, fact: &Fact) -> Option<String> {
        match (self.merging, self.keyed) {
            (Merging::Digest { by_tenant: false, .. }, _) => Some("all".into()),
            (Merging::Digest { .. }, _) | (_, Keyed::ByTenant) => Some(format!("t{}", fact.tenant)),
            (_, Keyed::BySubject) => Some(fact.subject.clone()).filter(|subject| !subject.is_empty()),
            (_, Keyed::Not) => None,
        }
    }

    /// Equal for two versions whose keys mean the same.
    pub fn key_rule(&self) -> (Keyed, u8) {
        match self.merging {
            Merging::None => (self.keyed, 0),
            Merging::Debounce { .. } => (self.keyed, 1),
            Merging::Digest { by_tenant, .. } => (Keyed::Not, 2 + u8::from(by_tenant)),
        }
    }

    pub fn is_shared(&self) -> bool {
        (self.keyed, self.merging) == (Keyed::Not, Merging::None)
    }

    /// The time between the ticks of its digest's cron.
    pub fn period(&self) -> Option<Duration> {
        if let Merging::Digest { every, has_cron: true, .. } = self.merging { Some(every) } else { None }
    }

    pub fn cron(&self) -> Option<Cron> {
        self.period().map(|period| Cron::new(&format!("*/{} * * * * *", period.as_secs()), None).unwrap())
    }

    pub fn is_digest(&self) -> bool {
        matches!(self.merging, Merging::Digest { .. })
    }
}

/// What the files say.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub lines: Vec<Spec>,
    /// The source of each line. Two may read the same.
    pub sources: Vec<String>,
    /// For each step, whether it has a `for_each`. All lines have the same steps.
    pub steps: Vec<bool>,
    /// Stands for the settings of the one connection.
    pub url: u32,
    /// The least time between its calls.
    pub spacing: Option<Duration>,
}

impl Config {
    pub fn random(is_roomy: bool) -> Self {
        let (lines, share_a_source) = (one_of(&[1, 1, 2]), chance(50));
        Self {
            lines: (0..lines).map(|line| Spec::random(line, is_roomy)).collect(),
            sources: (0..lines).map(|line| format!("s{}", if share_a_source { 0 } else { line })).collect(),
            steps: (0..one_of(&[1, 1, 2, 3])).map(|_| chance(15)).collect(),
            url: 0,
            spacing: chance(25).then(|| Duration::from_millis(one_of(&[20, 100, 300]))),
        }
    }

    pub fn shares_a_source(&self) -> bool {
        self.sources.len() == 2 && self.sources[0] == self.sources[1]
    }

    /// How many calls deliver one event.
    pub fn calls(&self) -> usize {
        self.steps.iter().map(|has_items| if *has_items { ITEMS } else { 1 }).sum()
    }

    pub fn pipeline(&self, spec: &Spec, step: impl Fn(usize) -> Arc<dyn Step>) -> Arc<Pipeline> {
        let tenant = || Template::parse("{{data.tenant}}").unwrap();
        let step = |(index, has_items): (usize, &bool)| PipelineStep {
            id: Some(format!("s{index}")),
            kind: "sink".into(),
            fingerprint: Uid(index as u128),
            when: None,
            for_each: has_items.then(|| Expression::parse(&format!("{:?}", Vec::from_iter(0..ITEMS))).unwrap()),
            step: step(index),
        };
        Arc::new(Pipeline {
            name: spec.name.clone(),
            sources: vec![self.sources[spec.line].clone()],
            types: (spec.filter == Filter::Types).then(|| "urg*".to_owned()).into_iter().collect(),
            when: (spec.filter == Filter::When).then(|| Expression::parse("data.flag == true").unwrap()),
            order: match spec.keyed {
                Keyed::BySubject => Order::Subject,
                Keyed::ByTenant => Order::By(tenant()),
                Keyed::Not => Order::None,
            },
            retry: Retry {
                delay: Duration::from_secs(1),
                max_delay: Duration::from_secs(8),
                give_up_after: spec.give_up_after,
            },
            gather: match spec.merging {
                Merging::None => Gather::None,
                Merging::Debounce { wait, max_wait } => Gather::Debounce { wait, max_wait },
                Merging::Digest { every, has_cron, max, by_tenant } => Gather::Digest {
                    every: if has_cron { Duration::ZERO } else { every },
                    max,
                    by: by_tenant.then(tenant),
                },
            },
            concurrency: spec.concurrency,
            max_waiting: spec.max_waiting,
            steps: self.steps.iter().enumerate().map(step).collect(),
        })
    }
}
