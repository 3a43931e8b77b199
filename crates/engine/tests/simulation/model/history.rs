//! What has been done to the cluster, which decides what the rules allow.

use std::ops::Range;
use std::time::Duration;

use crate::config::{Config, Keyed, Spec};

/// One version of the files. Some replica may run it from when it was written until the next has reached all.
struct Version {
    config: Config,
    written: Duration,
    /// When it had reached every replica.
    applied: Option<Duration>,
}

#[derive(Default)]
pub struct History {
    pub replicas: usize,
    /// Whether neither the store, the bus nor `max_waiting` runs short.
    pub is_roomy: bool,
    pub faults: Vec<Range<Duration>>,
    pub clock_jumps: Vec<i64>,
    pub moves: usize,
    /// Whether events have been moved from one line to the other.
    pub has_crossed: bool,
    pub has_restarted: bool,
    pub has_replayed: bool,
    pub has_replayed_from_start: bool,
    pub has_said_retry_now: bool,
    versions: Vec<Version>,
}

impl History {
    pub fn edit_begins(&mut self, config: &Config, now: Duration) {
        self.versions.push(Version { config: config.clone(), written: now, applied: None });
    }

    pub fn edit_ends(&mut self, now: Duration) {
        self.versions.last_mut().unwrap().applied = Some(now);
    }

    pub fn is_editing(&self) -> bool {
        self.versions.last().is_some_and(|version| version.applied.is_none())
    }

    pub fn config(&self) -> &Config {
        &self.versions.last().unwrap().config
    }

    /// The versions of the files that some replica may have run during `span`.
    pub fn configs(&self, span: Range<Duration>) -> impl Iterator<Item = &Config> + Clone {
        let is_live = move |index: &usize| {
            let gone = self.versions.get(index + 1).and_then(|next| next.applied);
            self.versions[*index].written <= span.end && gone.is_none_or(|gone| gone >= span.start)
        };
        (0..self.versions.len()).filter(is_live).map(|index| &self.versions[index].config)
    }

    /// The versions of a line that may have dealt with its events during `span`.
    pub fn specs(&self, line: usize, span: Range<Duration>) -> impl Iterator<Item = &Spec> + Clone {
        self.configs(span).flat_map(|config| &config.lines).filter(move |spec| spec.line == line || self.has_crossed)
    }

    pub fn all_specs(&self, line: usize) -> impl Iterator<Item = &Spec> + Clone {
        self.specs(line, Duration::ZERO..Duration::MAX)
    }

    /// Whether something about a line differs among its versions during `span`.
    pub fn changes<T: PartialEq>(&self, line: usize, span: Range<Duration>, what: impl Fn(&Spec) -> T) -> bool {
        let mut values = self.specs(line, span).map(what);
        values.next().is_some_and(|first| values.any(|other| other != first))
    }

    pub fn ever_changes<T: PartialEq>(&self, line: usize, what: impl Fn(&Spec) -> T) -> bool {
        self.changes(line, Duration::ZERO..Duration::MAX, what)
    }

    pub fn has_fault(&self, span: Range<Duration>) -> bool {
        self.faults.iter().any(|fault| fault.start <= span.end && fault.end >= span.start)
    }

    /// Each line's names before its present one.
    pub fn former_names(&self) -> Vec<(usize, String)> {
        let specs = self.versions.iter().flat_map(|version| &version.config.lines);
        let mut names: Vec<_> = specs.map(|spec| (spec.line, spec.name.clone())).collect();
        names.retain(|(line, name)| self.config().lines[*line].name != *name);
        names.sort();
        names.dedup();
        names
    }

    /// Whether no event has ever had to wait for one of another subject, or for an operator.
    pub fn keeps_subjects_apart(&self) -> bool {
        let is_apart = |spec: &Spec| spec.keyed != Keyed::ByTenant && !spec.is_digest();
        let mut specs = self.versions.iter().flat_map(|version| &version.config.lines);
        self.is_roomy && self.former_names().is_empty() && specs.all(is_apart)
    }

    /// Whether nothing has happened but traffic.
    pub fn is_calm(&self) -> bool {
        self.is_roomy && self.faults.is_empty() && self.versions.len() == 1 && self.moves == 0 && !self.has_replayed
    }
}
