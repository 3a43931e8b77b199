//! The trait that every sink and look-up implements.

use async_trait::async_trait;
use serde_json::Value;

use crate::{Failure, Scope, Store, Trace, Uid};

/// One call in a pipeline. It renders, calls and sorts the reply. Retries, order, progress and
/// metrics are the engine's.
#[async_trait]
pub trait Step: Send + Sync {
    /// The name of the connection it calls, if any.
    fn connection(&self) -> Option<&str>;

    /// The paths that its settings read, such as `["steps", "made", "body"]`. Those under `steps` will do.
    /// The engine does not run a step that would read one of the [`crate::gaps`].
    fn reads(&self) -> Vec<Vec<String>> {
        Vec::new()
    }

    /// Whether the time of its templates and conditions can grow faster than what they read. The engine then runs it
    /// [`crate::aside`].
    fn is_steep(&self) -> bool {
        false
    }

    /// Makes one attempt. The value is what `steps.<id>` then holds.
    ///
    /// It must not sleep for long: a longer wait is a [`Failure::Throttled`].
    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure>;
}

/// What a step is given for one attempt.
pub struct StepContext<'a> {
    pub scope: Scope<'a>,
    pub pipeline: &'a str,
    /// The step's id, else its position and type.
    pub step: &'a str,
    /// The event's [`crate::Event::uid`].
    pub event: Uid,
    /// The index of the `for_each` item.
    pub item: Option<usize>,
    /// False when the step has no id, so that nothing can read its output and null will do.
    pub wants_output: bool,
    pub store: &'a dyn Store,
    /// Collects the attempt's requests and replies.
    pub trace: &'a Trace,
}

impl StepContext<'_> {
    /// The same for every retry and replay of this step and item, and different for any other.
    pub fn idempotency_key(&self) -> Uid {
        let item = self.item.map(|index| index.to_string()).unwrap_or_default();
        Uid(self.event.0 ^ Uid::of(&[self.pipeline, self.step, &item]).0)
    }
}
