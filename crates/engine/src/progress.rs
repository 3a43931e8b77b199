//! How far an event has come in a pipeline, and whether that still makes sense after an edit.

use std::collections::BTreeMap;
use std::time::Duration;

use hookspan_core::{Millis, Uid};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::Pipeline;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    pub done: Vec<Mark>,
    /// `steps`, by id.
    pub outputs: Map<String, Value>,
    /// The `for_each` step that is under way.
    pub each: Option<Each>,
    /// The number of steps that the pipeline had.
    pub length: usize,

    /// The step that last failed, and why.
    pub step: String,
    pub error: String,
    /// Failed attempts since anything last succeeded.
    pub failures: u32,
    /// The end of a `Retry-After`.
    pub not_before: Millis,
    /// Where `give_up_after` counts from. It moves forward by the length of each pause.
    pub since: Millis,
    /// The start of a pause for credentials or a rate limit that has not been accounted for.
    pub paused: Option<Millis>,
    /// Whether that pause is for credentials.
    pub lacks_credentials: bool,
}

/// A step as it was when it ran.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// See [`Pipeline::step_name`].
    pub name: String,
    pub kind: String,
    pub fingerprint: Uid,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Each {
    pub step: Mark,
    /// Identifies the list, since the items are known by their index.
    pub list: Uid,
    pub done: BTreeMap<usize, Value>,
    /// Items that failed for good, and why.
    pub failed: BTreeMap<usize, String>,
    /// Where the next pass starts, so that items which keep failing cannot starve the rest.
    pub next: usize,
}

impl Progress {
    pub fn starting(since: Millis) -> Self {
        Self { since, ..Self::default() }
    }

    /// Whether any call has succeeded.
    pub fn has_begun(&self) -> bool {
        self.begun().next().is_some()
    }

    fn begun(&self) -> impl Iterator<Item = &Mark> {
        self.done.iter().chain(self.each.iter().filter(|each| !each.done.is_empty()).map(|each| &each.step))
    }

    pub fn is_done(&self, step: &str) -> bool {
        self.done.iter().any(|mark| mark.name == step)
    }

    /// Takes the pause that ends `now` off the clock.
    pub fn end_pause(&mut self, now: Millis) {
        if let Some(paused) = self.paused.take() {
            self.since = self.since + now.since(paused);
        }
    }

    pub fn deadline(&self, give_up_after: Duration) -> Millis {
        self.since + give_up_after
    }

    /// The progress of a dead letter that is replayed now: what succeeded stays done.
    pub fn for_replay(self) -> Self {
        let each = self.each.map(|each| Each { failed: BTreeMap::new(), next: 0, ..each });
        Self { done: self.done, outputs: self.outputs, each, length: self.length, ..Self::starting(Millis::now()) }
    }

    /// A step that ran and that an edit has left in doubt: to go on might repeat it, or skip another.
    pub fn unclear(&self, pipeline: &Pipeline) -> Option<&Mark> {
        let steps = || pipeline.steps.iter().enumerate().map(|(index, step)| (pipeline.step_name(index), step));
        self.begun().find(|mark| match steps().find(|(name, _)| *name == mark.name) {
            Some((_, step)) if step.fingerprint == mark.fingerprint => false,
            Some((_, step)) if step.id.is_some() => step.kind != mark.kind,
            // Other text in its place was edited there, unless the steps have shifted.
            Some(_) => {
                self.length != pipeline.steps.len() || steps().any(|(_, step)| step.fingerprint == mark.fingerprint)
            }
            // A step that is gone was removed, unless one that has yet to run may be it, renamed or moved.
            None => steps().any(|(name, step)| {
                let is_the_failed_one = step.id.is_some() && name == self.step;
                step.kind == mark.kind && !self.is_done(&name) && !is_the_failed_one
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rehearse::tests::pipeline;

    /// Steps are written `id:type:text`. The first has run, and the second failed.
    fn is_unclear(before: &[&str], after: &[&str]) -> bool {
        let before = pipeline(before);
        let first = &before.steps[0];
        let mark = Mark { name: before.step_name(0), kind: first.kind.clone(), fingerprint: first.fingerprint };
        let progress =
            Progress { done: vec![mark], length: before.steps.len(), step: before.step_name(1), ..Progress::default() };
        progress.unclear(&pipeline(after)).is_some()
    }

    #[test]
    fn an_edit_in_place_an_appended_step_and_a_moved_id_are_clear() {
        assert!(!is_unclear(&[":http:a", ":http:b"], &[":http:a2", ":http:b2"]));
        assert!(!is_unclear(&[":http:a", ":http:b"], &[":http:a", ":http:b", ":http:c"]));
        assert!(!is_unclear(&["a:http:a", "b:http:b"], &[":log:new", "a:http:a2", "b:http:b"]));
        assert!(!is_unclear(&["a:http:a", "b:http:b"], &["b:http:b"]));
    }

    #[test]
    fn a_shifted_swapped_or_renamed_step_is_unclear() {
        assert!(is_unclear(&[":http:a", ":http:b"], &[":http:new", ":http:a", ":http:b"]));
        assert!(is_unclear(&[":http:a", ":http:b"], &[":log:new", ":http:a", ":http:b"]));
        assert!(is_unclear(&[":http:a", ":http:b"], &[":http:b", ":http:a"]));
        assert!(is_unclear(&[":http:a", ":http:b"], &[":http:b"]));
        assert!(is_unclear(&["a:http:a", "b:log:b"], &["renamed:http:a", "b:log:b"]));
    }

    #[test]
    fn a_pause_does_not_count_towards_giving_up() {
        let mut progress = Progress { paused: Some(Millis(2000)), ..Progress::starting(Millis(1000)) };
        progress.end_pause(Millis(9000));
        assert_eq!(progress.deadline(Duration::from_secs(2)), Millis(10_000));
    }
}
