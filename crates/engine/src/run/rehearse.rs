//! Runs a pipeline once, with no bus and no retries, for `hookspan test`.

use std::collections::HashMap;
use std::sync::Arc;

use hookspan_core::observe::{PipelineObserver, StepAttempt};
use hookspan_core::{Cause, Event, Failure, Millis, Outcome, Store};

use super::Context;
use super::notes::Notes;
use super::steps::{Halt, Pass};
use crate::records::Progress;
use crate::setup::Setup;
use crate::{Gather, Pipeline};

/// What one run did. The outcome is `Waiting` where the bridge would have tried again.
pub struct Rehearsal {
    pub outcome: Outcome,
    pub attempts: Vec<StepAttempt>,
}

struct Unobserved;

impl PipelineObserver for Unobserved {
    fn ran(&self, _: &Arc<Event>, _: Vec<StepAttempt>, _: Outcome) {}
    fn skipped(&self, _: &[Arc<Event>], _: &Arc<str>) {}
}

/// Runs `events` as one burst, and tells what became of each. So a debounce runs the last event of
/// each key, and a digest runs once for each group, or each `max` events of it.
pub async fn rehearse(pipeline: &Arc<Pipeline>, events: &[Arc<Event>], store: Arc<dyn Store>) -> Vec<Rehearsal> {
    let setup = Arc::new(Setup::new(pipeline.clone(), &HashMap::new(), Arc::new(Unobserved), Arc::default()));
    let context = Context::new(setup.clone(), store, None);
    let keys: Vec<_> = events.iter().map(|event| pipeline.admit(event).ok()).collect();
    let (most, is_digest) = match pipeline.gather {
        Gather::None => (1, false),
        Gather::Debounce { .. } => (usize::MAX, false),
        Gather::Digest { max, .. } => (max, true),
    };
    let (mut rehearsals, mut groups) = (Vec::new(), HashMap::<_, Vec<_>>::new());
    for (index, event) in events.iter().enumerate() {
        let ended = |outcome| Rehearsal { outcome, attempts: Vec::new() };
        rehearsals.push(match pipeline.admit(event) {
            Err(refusal) => ended(setup.outcome_of(refusal)),
            Ok(key) => {
                let group = groups.entry(key).or_default();
                group.push(event.clone());
                if group.len() < most && keys[index + 1..].contains(&Some(key)) {
                    ended(Outcome::Merged)
                } else {
                    let group = std::mem::take(group);
                    run_once(&context, event, if is_digest { &group } else { &[] }).await
                }
            }
        });
    }
    rehearsals
}

async fn run_once(context: &Context, event: &Arc<Event>, events: &[Arc<Event>]) -> Rehearsal {
    let mut pass = Pass::new(context, event, events, Notes::new(event.uid(), Progress::starting(Millis::now())));
    let name = |step: usize| context.setup.steps[step].name.clone();
    let outcome = match pass.run().await {
        Ok(()) => Outcome::Delivered,
        Err(Halt::Failed { step, failure: Failure::Permanent(cause), .. }) => Outcome::Dead { step: name(step), cause },
        Err(Halt::Failed { step, failure, .. }) => {
            Outcome::Waiting { step: name(step), cause: failure.cause().clone() }
        }
        Err(Halt::Store(error)) => Outcome::Waiting { step: "".into(), cause: Cause::new(error) },
        Err(Halt::Blocked { .. } | Halt::Interrupted) => {
            Outcome::Waiting { step: "".into(), cause: Cause::new("the run was interrupted") }
        }
    };
    Rehearsal { outcome, attempts: pass.attempts }
}

#[cfg(test)]
pub mod tests {
    use hookspan_core::{Step, StepContext, Uid};
    use serde_json::Value;

    use super::*;
    use crate::{Order, PipelineStep, Retry};

    struct Nothing;

    #[async_trait::async_trait]
    impl Step for Nothing {
        fn connection(&self) -> Option<&str> {
            None
        }

        async fn run(&self, _: &StepContext<'_>) -> Result<Value, Failure> {
            Ok(Value::Null)
        }
    }

    /// A pipeline whose steps are written `id:type:text`.
    pub fn pipeline(steps: &[&str]) -> Pipeline {
        let step = |written: &&str| {
            let parts: Vec<_> = written.split(':').collect();
            PipelineStep {
                id: Some(parts[0].to_owned()).filter(|id| !id.is_empty()),
                kind: parts[1].to_owned(),
                fingerprint: Uid::of(&parts),
                when: None,
                for_each: None,
                step: Arc::new(Nothing),
            }
        };
        Pipeline {
            name: "p".into(),
            sources: Vec::new(),
            types: Vec::new(),
            when: None,
            order: Order::Subject,
            retry: Retry::default(),
            gather: Gather::None,
            concurrency: 1,
            max_waiting: 1,
            steps: steps.iter().map(step).collect(),
        }
    }
}
