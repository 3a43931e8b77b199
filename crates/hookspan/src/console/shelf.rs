//! A bounded ring of runs.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::run::{Detail, Heading, Verdict};

/// How many runs a shelf keeps.
pub const KEPT: usize = 1000;

/// Runs, oldest first. In the store it is one segment of the archive, with the details kept apart.
#[derive(Default, Serialize, Deserialize)]
pub struct Shelf {
    pub runs: VecDeque<Run>,
    /// The verdicts that [`Verdicts::Shared`] points to.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<Verdict>,
    /// How many runs were ever added, which gives each a position that never changes.
    #[serde(skip)]
    added: u64,
    /// The position before which no run has its detail.
    #[serde(skip)]
    bare_until: u64,
    #[serde(skip)]
    detail_bytes: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Run {
    pub heading: Heading,
    pub verdicts: Verdicts,
    #[serde(skip)]
    pub detail: Option<Arc<Detail>>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdicts {
    One(Verdict),
    /// One bit for each of the shelf's shared verdicts. Hundreds of pipelines may skip one event.
    Shared(Vec<u64>),
}

impl Shelf {
    /// Adds a run and gives its position. Past `budget` bytes, the oldest runs lose their details.
    pub fn push(&mut self, run: Run, budget: usize) -> u64 {
        if self.runs.len() == KEPT {
            self.detail_bytes -= self.runs.pop_front().and_then(|run| run.detail).map_or(0, |detail| detail.bytes());
        }
        self.detail_bytes += run.detail.as_deref().map_or(0, Detail::bytes);
        self.runs.push_back(run);
        self.added += 1;
        while self.detail_bytes > budget && self.bare_until + 1 < self.added {
            let position = self.bare_until.max(self.start());
            self.detail_bytes -= self.at(position).and_then(|run| run.detail.take()).map_or(0, |detail| detail.bytes());
            self.bare_until = position + 1;
        }
        self.added - 1
    }

    pub fn start(&self) -> u64 {
        self.added - self.runs.len() as u64
    }

    pub fn end(&self) -> u64 {
        self.added
    }

    pub fn at(&mut self, position: u64) -> Option<&mut Run> {
        self.runs.get_mut(position.checked_sub(self.start())? as usize)
    }

    /// A copy of the runs from `position` on, which must be between `start` and `end`.
    pub fn copy_from(&self, position: u64) -> Self {
        let runs = self.runs.range((position - self.start()) as usize..).cloned().collect();
        Self { runs, shared: self.shared.clone(), ..Self::default() }
    }

    pub fn verdicts<'a>(&'a self, run: &'a Run) -> impl Iterator<Item = &'a Verdict> {
        let (own, bits) = match &run.verdicts {
            Verdicts::One(verdict) => (Some(verdict), &[][..]),
            Verdicts::Shared(bits) => (None, &bits[..]),
        };
        let is_set = |index: usize| bits.get(index / 64).is_some_and(|word| word >> (index % 64) & 1 == 1);
        own.into_iter()
            .chain(self.shared.iter().enumerate().filter(move |(index, _)| is_set(*index)).map(|(_, found)| found))
    }
}

impl Verdicts {
    pub fn add_shared(&mut self, index: usize) {
        if let Self::Shared(bits) = self {
            bits.resize(bits.len().max(index / 64 + 1), 0);
            bits[index / 64] |= 1 << (index % 64);
        }
    }
}
