//! One pass over a pipeline's steps for one event, from wherever its progress says it stands.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hookspan_core::observe::{SHOWN_ATTEMPTS, StepAttempt};
use hookspan_core::{Event, Exchange, Failure, Millis, Scope, StepContext, StoreError, Trace, aside};
use serde_json::Value;
use tokio::time::Instant;

use super::notes::{NOTE_LIFETIME, Notes};
use super::{Context, gaps};
use crate::Pipeline;
use crate::records::Mark;
use crate::schedule::{Outage, Trouble};

/// An output is stored inside other records, which could not be read back past 127 levels.
const DEEPEST_OUTPUT: usize = 120;

/// Why a pass ended before the last step.
pub enum Halt {
    Failed {
        step: usize,
        failure: Failure,
        /// Whether the step got as far as a request.
        called: bool,
    },
    /// The step's connection is down, so it was not called.
    Blocked {
        step: usize,
        outage: Outage,
    },
    /// The lease is gone or the process is stopping. What was done is noted.
    Interrupted,
    Store(StoreError),
}

impl Halt {
    pub fn failed(step: usize, failure: impl Into<Failure>) -> Self {
        Self::Failed { step, failure: failure.into(), called: false }
    }
}

impl From<StoreError> for Halt {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

pub struct Pass<'a> {
    pub context: &'a Context,
    pub event: &'a Arc<Event>,
    pub events: &'a [Arc<Event>],
    pub notes: Notes,
    /// Connections that this pass must not call.
    pub outages: &'a [Outage],
    /// How much of `give_up_after` is gone. Each call adds its own time.
    pub spent: Duration,
    /// What counts as gone if it comes to one of these connections, which are down.
    pub held_up_by: Vec<(Arc<str>, Duration)>,
    /// See [`Trace::retry_now`].
    pub retry_now: u64,
    pub attempts: Vec<StepAttempt>,
    /// Bit `n` is set when step `n` succeeded, which shows its connection to be up.
    pub worked: u64,
    /// Whether any output has a gap. A `for_each` would otherwise search them all for each item.
    pub has_gaps: bool,
}

impl<'a> Pass<'a> {
    pub fn new(context: &'a Context, event: &'a Arc<Event>, events: &'a [Arc<Event>], notes: Notes) -> Self {
        let (spent, held_up_by, attempts) = Default::default();
        let has_gaps = notes.progress.outputs.values().any(gaps::are_in);
        Self {
            context,
            event,
            events,
            notes,
            outages: &[],
            spent,
            held_up_by,
            retry_now: 0,
            attempts,
            worked: 0,
            has_gaps,
        }
    }

    pub async fn run(&mut self) -> Result<(), Halt> {
        let setup = &self.context.setup;
        let mut is_unnoted = false;
        for (index, step) in setup.pipeline.steps.iter().enumerate() {
            if self.notes.progress.is_done(&setup.steps[index].name) {
                continue;
            }
            let is_long = aside::is_long(step.is_steep(), self.bytes_in_scope());
            let Some(output) = self.step(index, is_long, is_unnoted).await? else { continue };
            if index + 1 < setup.steps.len() {
                self.has_gaps |= gaps::are_in(&output);
                self.notes.progress.done.push(self.mark(index));
                self.notes.progress.outputs.extend(step.id.clone().map(|id| (id, output)));
                is_unnoted = true;
            }
        }
        Ok(())
    }

    /// Gives the step's output, or None if its `when` is false.
    async fn step(&mut self, index: usize, is_long: bool, is_unnoted: bool) -> Result<Option<Value>, Halt> {
        let setup = &self.context.setup;
        let failed = |failure: Failure| Halt::failed(index, failure);
        let mut work = pin!(async {
            if let Some(list) = &setup.pipeline.steps[index].for_each {
                self.check_gaps(|| list.references()).map_err(failed)?;
                let items =
                    list.list(&self.scope(&[]), Pipeline::MAX_ITEMS + 1).map_err(|error| failed(error.into()))?;
                // Boxed, so that the common pass stays small.
                return Box::pin(self.for_each(index, items)).await.map(Some);
            }
            if !self.is_wanted(index).map_err(failed)? {
                return Ok(None);
            }
            // Noting just before the next call, and not after each, spares the last step a write.
            if is_unnoted {
                Box::pin(self.notes.save(self.context, Some(NOTE_LIFETIME))).await?;
            }
            self.call(index, None).await.map(Some)
        });
        setup.lane.run(is_long, &mut work).await
    }

    fn bytes_in_scope(&self) -> usize {
        let events = self.events.iter().chain([self.event]).map(|event| event.envelope().len());
        events.chain(self.notes.progress.outputs.values().map(rough_size)).sum()
    }

    fn scope<'s>(&'s self, extra: &'s [(&'s str, &'s Value)]) -> Scope<'s> {
        let events = (!self.events.is_empty()).then_some(self.events);
        Scope { steps: Some(&self.notes.progress.outputs), events, extra, ..Scope::of(self.event) }
    }

    fn check_gaps(&self, reads: impl FnOnce() -> Vec<Vec<String>>) -> Result<(), Failure> {
        if self.has_gaps { gaps::check(&self.notes.progress.outputs, &reads()) } else { Ok(()) }
    }

    pub(super) fn mark(&self, index: usize) -> Mark {
        let (setup, step) = (&self.context.setup, &self.context.setup.pipeline.steps[index]);
        Mark { name: setup.steps[index].name.to_string(), kind: step.kind.clone(), fingerprint: step.fingerprint }
    }

    fn is_wanted(&self, index: usize) -> Result<bool, Failure> {
        let Some(when) = &self.context.setup.pipeline.steps[index].when else { return Ok(true) };
        self.check_gaps(|| when.references())?;
        Ok(when.test(&self.scope(&[]))?)
    }

    /// What the step's `when` says of each item.
    pub(super) async fn which_are_wanted(&self, index: usize, items: &[Value]) -> Vec<Result<bool, Failure>> {
        let setup = &self.context.setup;
        let Some(when) = &setup.pipeline.steps[index].when else { return vec![Ok(true); items.len()] };
        if let Err(gap) = self.check_gaps(|| when.references()) {
            return vec![Err(gap); items.len()];
        }
        let is_long = aside::is_long(when.is_steep(), self.bytes_in_scope().saturating_mul(items.len()));
        let verdicts = setup.lane.run(is_long, async { when.test_each(&self.scope(&[]), "item", items) }).await;
        verdicts.into_iter().map(|verdict| Ok(verdict?)).collect()
    }

    /// How much of `give_up_after` is gone at a step.
    pub fn spent_at(&self, index: usize) -> Duration {
        let connection = self.context.setup.pipeline.steps[index].step.connection();
        let held_up = self.held_up_by.iter().find(|(down, _)| Some(&**down) == connection);
        held_up.map_or(self.spent, |(_, waited)| self.spent.max(*waited))
    }

    /// The outage that keeps a step from being called. An event whose time is up still gets its attempt.
    fn obstacle(&self, index: usize) -> Option<&Outage> {
        let pipeline = &self.context.setup.pipeline;
        let connection = pipeline.steps[index].step.connection();
        let outage = self.outages.iter().find(|outage| Some(&*outage.connection) == connection)?;
        (outage.trouble == Trouble::Credentials || self.spent_at(index) < pipeline.retry.give_up_after)
            .then_some(outage)
    }

    pub(super) async fn call(&mut self, index: usize, item: Option<(usize, &Value)>) -> Result<Value, Halt> {
        let Context { setup, store, .. } = self.context;
        let (step, step_setup) = (&setup.pipeline.steps[index], &setup.steps[index]);
        self.context.check_lease().map_err(|_| Halt::Interrupted)?;
        self.check_gaps(|| step.step.reads()).map_err(|gap| Halt::failed(index, gap))?;
        if let Some(outage) = self.obstacle(index) {
            return Err(Halt::Blocked { step: index, outage: outage.clone() });
        }

        let bound = item.map(|(_, value)| ("item", value));
        let item = item.map(|(position, _)| position);
        let (trace, started, clock) = (Trace::after_retry_now(self.retry_now), Millis::now(), Instant::now());
        let context = StepContext {
            scope: self.scope(bound.as_slice()),
            pipeline: setup.name(),
            step: &step_setup.name,
            event: self.notes.uid,
            item,
            wants_output: step.id.is_some(),
            store: &**store,
            trace: &trace,
        };
        setup.pulse.attempted();
        let result = AssertUnwindSafe(step.step.run(&context)).catch_unwind().await.unwrap_or_else(|_| {
            Err(Failure::permanent("the step crashed, which is a fault in hookspan; the log has the details"))
        });

        let (took, failure) = (clock.elapsed(), result.as_ref().err().cloned());
        step_setup.attempted(failure.as_ref(), took);
        if !matches!(failure, Some(Failure::Throttled { .. } | Failure::Credentials(_))) {
            self.spent = self.spent.saturating_add(took.saturating_sub(trace.throttled()));
        }
        let mut exchanges = trace.into_exchanges();
        let called = !exchanges.is_empty();
        let mut alike = self.attempts.iter().filter(|earlier| earlier.failure.is_some() == failure.is_some());
        if alike.nth(SHOWN_ATTEMPTS).is_some() {
            exchanges.retain(|exchange| exchange.method == Exchange::LOG);
        }
        self.attempts.push(StepAttempt { step: step_setup.name.clone(), item, started, took, exchanges, failure });
        let output = result.map_err(|failure| Halt::Failed { step: index, failure, called })?;
        self.worked |= 1u64.checked_shl(index as u32).unwrap_or(0);
        self.notes.progress.failures = 0;
        if let Some(cause) = hookspan_core::gaps::cause(&output, &[]) {
            let event_id = &self.event.attributes().id;
            tracing::warn!(pipeline = setup.name(), step = &*step_setup.name, event_id, "{cause}");
        }
        if step.id.is_none() {
            return Ok(Value::Null);
        }
        if is_deeper_than(&output, DEEPEST_OUTPUT) {
            let cause = format!("the step's output nests deeper than the limit of {DEEPEST_OUTPUT} levels");
            return Err(Halt::failed(index, Failure::permanent(cause)));
        }
        Ok(output)
    }
}

/// About as many bytes as its JSON has.
fn rough_size(value: &Value) -> usize {
    match value {
        Value::String(text) => 2 + text.len(),
        Value::Array(items) => 2 + items.iter().map(rough_size).sum::<usize>(),
        Value::Object(fields) => 2 + fields.iter().map(|(name, field)| name.len() + rough_size(field)).sum::<usize>(),
        _ => 4,
    }
}

fn is_deeper_than(value: &Value, levels: usize) -> bool {
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(|item| is_deeper_than(item, levels - 1)),
        Value::Object(fields) => levels == 0 || fields.values().any(|field| is_deeper_than(field, levels - 1)),
        _ => false,
    }
}
