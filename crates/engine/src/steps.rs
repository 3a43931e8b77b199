//! One pass over a pipeline's steps for one event, from wherever its progress says it stands.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use hookspan_core::observe::{SHOWN_ATTEMPTS, StepAttempt};
use hookspan_core::{
    Event, Exchange, Expect, Failure, Lease, Millis, Revision, Scope, StepContext, Store, StoreError, Trace, Uid,
};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

use crate::Pipeline;
use crate::gates::{Closed, Outage};
use crate::meters::Metered;
use crate::parked::Loader;
use crate::progress::{Each, Mark, Progress};
use crate::records::{self, persist};

/// A note made in mid-run outlives its event only if the process dies just as the event ends.
const NOTE_LIFETIME: Duration = Duration::from_secs(90 * 24 * 3600);

/// A `for_each` pass ends after this many retryable failures in a row, since each may be a timeout.
const FAILURES_A_PASS: usize = 8;

/// An output is stored inside other records, which could not be read back past 127 levels.
const DEEPEST_OUTPUT: usize = 120;

/// Why a pass ended before the last step.
pub enum Halt {
    Failed {
        step: usize,
        failure: Failure,
    },
    /// The step's connection is down, so it was not called.
    Blocked {
        step: usize,
        closed: Closed,
    },
    /// The lease is gone or the process is stopping. What was done is noted.
    Interrupted,
    Store(StoreError),
}

impl From<StoreError> for Halt {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

/// What all the passes of a session have in common.
#[derive(Clone)]
pub struct Setting {
    pub metered: Arc<Metered>,
    pub store: Arc<dyn Store>,
    pub lease: Option<Arc<dyn Lease>>,
    pub stopping: CancellationToken,
    pub loader: Arc<Loader>,
}

pub struct Pass<'a> {
    pub setting: &'a Setting,
    pub event: &'a Arc<Event>,
    pub events: &'a [Arc<Event>],
    /// Connections that this pass must not call.
    pub closed: &'a [Closed],
    pub progress: Progress,
    /// The revision of the progress record, if there is one.
    pub revision: Option<Revision>,
    pub attempts: Vec<StepAttempt>,
    /// Bit `n` is set when step `n` succeeded, which shows its connection to be up.
    pub worked: u64,
}

impl Pass<'_> {
    pub async fn run(&mut self) -> Result<(), Halt> {
        let Metered { pipeline, steps: meters, .. } = &*self.setting.metered;
        let mut unnoted = false;
        for (index, step) in pipeline.steps.iter().enumerate() {
            if self.progress.is_done(&meters[index].name) {
                continue;
            }
            // Noting just before the next call, and not after each, spares the last step a write.
            let failed = |error| Halt::Failed { step: index, failure: Failure::from(error) };
            let output = if let Some(list) = &step.for_each {
                let items = list.list(&self.scope(&[]), Pipeline::MAX_ITEMS + 1).map_err(failed)?;
                // Boxed, so that the common pass stays small.
                Box::pin(self.fan_out(index, items)).await?
            } else if self.is_wanted(index, &[]).map_err(failed)? {
                if unnoted {
                    Box::pin(self.note(Some(NOTE_LIFETIME))).await?;
                }
                self.call(index, None).await?
            } else {
                continue;
            };
            if index + 1 < pipeline.steps.len() {
                self.progress.done.push(self.mark(index));
                self.progress.outputs.extend(step.id.clone().map(|id| (id, output)));
                unnoted = true;
            }
        }
        Ok(())
    }

    /// Writes the progress, unless another owner has written it meanwhile.
    pub async fn note(&mut self, ttl: Option<Duration>) -> Result<(), StoreError> {
        let (name, store) = (self.setting.metered.name(), &self.setting.store);
        self.progress.length = self.setting.metered.steps.len();
        let key = records::progress_key(name, self.event.uid());
        let expect = self.revision.map_or(Expect::Absent, Expect::Revision);
        self.revision = Some(persist(name, || store.save(&key, &self.progress, expect, ttl)).await?);
        Ok(())
    }

    fn scope<'s>(&'s self, extra: &'s [(&'s str, &'s Value)]) -> Scope<'s> {
        let events = (!self.events.is_empty()).then_some(self.events);
        Scope { steps: Some(&self.progress.outputs), events, extra, ..Scope::of(self.event) }
    }

    fn mark(&self, index: usize) -> Mark {
        let Metered { pipeline, steps, .. } = &*self.setting.metered;
        let step = &pipeline.steps[index];
        Mark { name: steps[index].name.to_string(), kind: step.kind.clone(), fingerprint: step.fingerprint }
    }

    fn is_wanted(&self, index: usize, extra: &[(&str, &Value)]) -> Result<bool, hookspan_template::EvalError> {
        let when = &self.setting.metered.pipeline.steps[index].when;
        when.as_ref().map_or(Ok(true), |when| when.test(&self.scope(extra)))
    }

    async fn call(&mut self, index: usize, item: Option<(usize, &Value)>) -> Result<Value, Halt> {
        let Setting { metered, store, lease, .. } = self.setting;
        let (step, meters) = (&metered.pipeline.steps[index], &metered.steps[index]);
        if lease.as_ref().is_some_and(|lease| !lease.is_held()) {
            return Err(Halt::Interrupted);
        }
        let started = Millis::now();
        if let Some(closed) = self.closed.iter().find(|closed| Some(&*closed.connection) == step.step.connection()) {
            // An event whose time is up still gets its attempt.
            let deadline = self.progress.deadline(metered.pipeline.retry.give_up_after);
            if closed.outage == Outage::Credentials || started < deadline {
                return Err(Halt::Blocked { step: index, closed: closed.clone() });
            }
        }

        let bound = item.map(|(_, value)| ("item", value));
        let item = item.map(|(position, _)| position);
        let (trace, clock) = (Trace::default(), Instant::now());
        let context = StepContext {
            scope: self.scope(bound.as_slice()),
            pipeline: metered.name(),
            step: &meters.name,
            event: self.event.uid(),
            item,
            wants_output: step.id.is_some(),
            store: &**store,
            trace: &trace,
        };
        let result = AssertUnwindSafe(step.step.run(&context)).catch_unwind().await.unwrap_or_else(|_| {
            Err(Failure::permanent("the step crashed, which is a fault in hookspan; the log has the details"))
        });

        let (took, failure) = (clock.elapsed(), result.as_ref().err().cloned());
        meters.attempted(failure.as_ref(), took);
        let mut exchanges = trace.into_exchanges();
        if self
            .attempts
            .iter()
            .filter(|earlier| earlier.failure.is_some() == failure.is_some())
            .nth(SHOWN_ATTEMPTS)
            .is_some()
        {
            exchanges.retain(|exchange| exchange.method == Exchange::LOG);
        }
        self.attempts.push(StepAttempt { step: meters.name.clone(), item, started, took, exchanges, failure });
        let output = result.map_err(|failure| Halt::Failed { step: index, failure })?;
        self.worked |= 1u64.checked_shl(index as u32).unwrap_or(0);
        self.progress.failures = 0;
        if step.id.is_none() {
            return Ok(Value::Null);
        }
        if is_deeper_than(&output, DEEPEST_OUTPUT) {
            let cause = format!("the step's output nests deeper than the limit of {DEEPEST_OUTPUT} levels");
            return Err(Halt::Failed { step: index, failure: Failure::permanent(cause) });
        }
        Ok(output)
    }

    /// Runs a step for each item. An item's success is a small record of its own, because writing
    /// the whole progress after each of 10,000 items would take quadratic time.
    async fn fan_out(&mut self, index: usize, items: Vec<Value>) -> Result<Value, Halt> {
        let permanent = |cause: String| Halt::Failed { step: index, failure: Failure::permanent(cause) };
        if items.len() > Pipeline::MAX_ITEMS {
            return Err(permanent(format!("for_each gave too many items: the limit is {}", Pipeline::MAX_ITEMS)));
        }
        let (name, store) = (self.setting.metered.name(), &self.setting.store);
        let notes = format!("item/{name}/{}/{}/", self.event.uid(), Uid::of(&[&self.mark(index).name]));
        let list = Uid::of(&[&serde_json::to_string(&items).unwrap_or_default()]);
        let mut each = Each { step: self.mark(index), list, done: [].into(), failed: [].into(), next: 0 };
        let mut noted = Vec::new();
        match self.progress.each.clone().filter(|earlier| earlier.step.name == each.step.name) {
            Some(mut earlier) => {
                noted = store.keys(&notes).await?;
                for (_, (position, output)) in records::load_all::<(usize, Value)>(&**store, &noted).await? {
                    earlier.done.insert(position, output);
                }
                if earlier.list == list {
                    each = earlier;
                } else if !earlier.done.is_empty() {
                    return Err(permanent(unclear_message(&each.step.name)));
                }
            }
            None => {
                self.progress.each = Some(each.clone());
                self.note(Some(NOTE_LIFETIME)).await?;
            }
        }

        let halt = self.items(index, &items, &mut each, &notes, &mut noted).await;
        self.progress.each = Some(each);
        if !noted.is_empty() {
            self.note(Some(NOTE_LIFETIME)).await?;
            persist(name, || store.write(noted.iter().map(records::delete).collect())).await?;
        }
        halt?;
        match self.progress.each.take_if(|each| each.failed.is_empty()) {
            Some(each) => Ok(each.done.into_values().collect()),
            None => {
                let failed = self.progress.each.iter().flat_map(|each| &each.failed);
                let causes: Vec<_> = failed.map(|(position, cause)| format!("item {position}: {cause}")).collect();
                Err(permanent(format!("{} of {} items failed: {}", causes.len(), items.len(), causes.join("; "))))
            }
        }
    }

    /// Tries the items that are left. One that fails does not stop the rest.
    async fn items(
        &mut self,
        index: usize,
        items: &[Value],
        each: &mut Each,
        notes: &str,
        noted: &mut Vec<String>,
    ) -> Result<(), Halt> {
        let (name, store) = (self.setting.metered.name(), &self.setting.store);
        let (mut retry, mut in_a_row) = (None, 0);
        let start = each.next.min(items.len());
        for position in (start..items.len()).chain(0..start) {
            if each.done.contains_key(&position) || each.failed.contains_key(&position) {
                continue;
            }
            each.next = position;
            if self.setting.stopping.is_cancelled() {
                return Err(Halt::Interrupted);
            }
            let result = match self.is_wanted(index, &[("item", &items[position])]) {
                Ok(true) => self.call(index, Some((position, &items[position]))).await,
                Ok(false) => continue,
                Err(error) => Err(Halt::Failed { step: index, failure: error.into() }),
            };
            match result {
                Ok(output) => {
                    let (key, note) = (format!("{notes}{position}"), (position, output));
                    persist(name, || store.save(&key, &note, Expect::Any, Some(NOTE_LIFETIME))).await?;
                    each.done.insert(position, note.1);
                    noted.push(key);
                    in_a_row = 0;
                }
                Err(Halt::Failed { failure: Failure::Permanent(cause), .. }) => {
                    each.failed.insert(position, cause.to_string());
                }
                Err(Halt::Failed { failure: Failure::Retry { cause, after }, .. }) => {
                    let cause = hookspan_core::Cause::new(format_args!("item {position}: {cause}"));
                    retry = Some(Halt::Failed { step: index, failure: Failure::Retry { cause, after } });
                    each.next = position + 1;
                    in_a_row += 1;
                    if after.is_some() || in_a_row == FAILURES_A_PASS {
                        break;
                    }
                }
                // An earlier item's failure comes first, or the event would neither back off nor give up.
                Err(halt @ Halt::Failed { failure: Failure::Throttled { .. }, .. }) => {
                    return Err(retry.unwrap_or(halt));
                }
                Err(halt) => return Err(halt),
            }
        }
        retry.map_or(Ok(()), Err)
    }
}

fn is_deeper_than(value: &Value, levels: usize) -> bool {
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(|item| is_deeper_than(item, levels - 1)),
        Value::Object(fields) => levels == 0 || fields.values().any(|field| is_deeper_than(field, levels - 1)),
        _ => false,
    }
}

pub fn unclear_message(step: &str) -> String {
    format!(
        "the pipeline was edited after step {step} ran for this event, and it is unclear what is left to do; \
         `hookspan dead replay --from-start` runs every step again, and ids on steps avoid the doubt"
    )
}
