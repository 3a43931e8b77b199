//! What an event's progress says, and whether that still makes sense after an edit.

use std::collections::BTreeMap;
use std::time::Duration;

use hookspan_core::{Millis, StoreError};

use crate::Pipeline;
use crate::records::{Each, Mark, Progress};

impl Progress {
    pub fn starting(since: Millis) -> Self {
        Self { since, ..Self::default() }
    }

    /// What is shown for a record that cannot be read.
    pub fn unreadable(error: &StoreError) -> Self {
        Self { step: "record".into(), error: error.to_string(), ..Self::default() }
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

    /// How much of `give_up_after` it says is gone, if it has had to wait.
    pub fn spent(&self, now: Millis) -> Option<Duration> {
        (!self.error.is_empty()).then(|| self.paused.unwrap_or(now).since(self.since))
    }

    /// What is left of its `Retry-After`: no more than the whole, however the clock has been set.
    pub fn asked_wait(&self, now: Millis) -> Duration {
        self.not_before.since(now).min(self.asked.map_or(Duration::MAX, |asked| Duration::from_millis(asked.millis)))
    }

    /// The progress of a dead letter that is replayed now: what succeeded stays done.
    pub fn for_replay(self) -> Self {
        let each = self.each.map(|each| Each { failed: BTreeMap::new(), next: 0, ..each });
        let Self { done, outputs, length, left_out, .. } = self;
        Self { done, outputs, each, length, left_out, ..Self::starting(Millis::now()) }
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

pub fn unclear_message(step: &str) -> String {
    format!(
        "the pipeline was edited after step {step} ran for this event, and it is unclear what is left to do; \
         `hookspan dead replay --from-start` runs every step again, and ids on steps avoid the doubt"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::rehearse::tests::pipeline;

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
        let progress = Progress { paused: Some(Millis(2000)), error: "429".into(), ..Progress::starting(Millis(1000)) };
        assert_eq!(progress.spent(Millis(9000)), Some(Duration::from_secs(1)));
    }

    #[test]
    fn a_clock_that_is_set_back_holds_a_wait_up_by_its_own_length_at_most() {
        let asked = Some(crate::records::Asked { by: hookspan_core::Uid(0), millis: 5000 });
        let progress = Progress { not_before: Millis(900_000), asked, ..Progress::default() };
        assert_eq!(progress.asked_wait(Millis(898_000)), Duration::from_secs(2));
        assert_eq!(progress.asked_wait(Millis(0)), Duration::from_secs(5));
    }
}
