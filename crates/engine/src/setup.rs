//! A pipeline as it is set up to run: its names, metrics and listeners, made once so that no event
//! pays for them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::aside::Lane;
use hookspan_core::observe::{PipelineObserver, StepAttempt};
use hookspan_core::{Cron, Event, Failure, Millis, Outcome, Uid};
use metrics::{Counter, Gauge, Histogram, counter, gauge, histogram};

use crate::Pipeline;
use crate::pipeline::Refusal;
use crate::stall::Pulse;

const STEP_OUTCOMES: [&str; 5] = ["ok", "retry", "throttled", "credentials", "permanent"];

pub fn describe_metrics() {
    use metrics::{describe_counter, describe_gauge, describe_histogram};
    describe_counter!("hookspan_events_received_total", "Events that reached a source, by what became of them.");
    describe_counter!("hookspan_deliveries_total", "Events that a pipeline finished with, by how they ended.");
    describe_counter!("hookspan_step_attempts_total", "Attempts at a step, by how they ended.");
    describe_histogram!("hookspan_step_duration_seconds", "How long an attempt at a step took.");
    describe_histogram!("hookspan_delivery_lag_seconds", "The time from an event's acceptance to its delivery.");
    describe_gauge!("hookspan_backlog", "Accepted events that a pipeline has not finished with.");
    describe_gauge!("hookspan_dead_letters", "Dead letters that nobody has replayed or dropped.");
    describe_gauge!("hookspan_oldest_waiting_seconds", "The age of the oldest event that a pipeline is working on.");
    describe_gauge!("hookspan_pipeline_owner", "1 on the replica that owns a pipeline.");
    describe_gauge!(
        "hookspan_pipeline_stalled",
        "1 while a pipeline has had events due, and made no attempt, for a minute."
    );
    describe_counter!("hookspan_damaged_total", "Records and pages that could not be read, and were set aside.");
    counter!("hookspan_damaged_total", "place" => "state").increment(0);
    describe_gauge!("hookspan_orphaned_events", "Unfinished events of pipelines that were removed.");
    describe_gauge!("hookspan_bus_up", "1 while the bus takes events.");
    describe_gauge!("hookspan_state_up", "1 while the state store answers.");
}

/// One version of a pipeline. A reload makes a new one.
pub struct Setup {
    pub pipeline: Arc<Pipeline>,
    /// See [`Pipeline::key_rule`].
    pub key_rule: u32,
    /// When its digest runs, if that is at set times.
    pub cron: Option<Cron>,
    /// Where its long evaluations run.
    pub lane: Lane,
    pub pulse: Arc<Pulse>,
    pub steps: Vec<StepSetup>,
    pub oldest: Gauge,
    pub owner: Gauge,
    observer: Arc<dyn PipelineObserver>,
    not_its_type: Arc<str>,
    when_is_false: Arc<str>,
    delivered: Counter,
    filtered: Counter,
    merged: Counter,
    dead: Counter,
    lag: Histogram,
}

pub struct StepSetup {
    pub name: Arc<str>,
    /// Changes when the step or its connection does.
    pub identity: Uid,
    attempts: [Counter; STEP_OUTCOMES.len()],
    duration: Histogram,
}

impl StepSetup {
    pub fn attempted(&self, failure: Option<&Failure>, took: Duration) {
        let label = failure.map_or("ok", Failure::label);
        if let Some(index) = STEP_OUTCOMES.iter().position(|outcome| *outcome == label) {
            self.attempts[index].increment(1);
        }
        self.duration.record(took);
    }
}

impl Setup {
    /// `connections` has a fingerprint of each connection's settings.
    pub fn new(
        pipeline: Arc<Pipeline>,
        connections: &HashMap<String, Uid>,
        observer: Arc<dyn PipelineObserver>,
        pulse: Arc<Pulse>,
    ) -> Self {
        let name = || pipeline.name.clone();
        let ended = |outcome| counter!("hookspan_deliveries_total", "pipeline" => name(), "outcome" => outcome);
        let step = |index| {
            let step = pipeline.step_name(index);
            let attempts = STEP_OUTCOMES.map(|outcome| {
                counter!("hookspan_step_attempts_total", "pipeline" => name(), "step" => step.clone(), "outcome" => outcome)
            });
            let duration = histogram!("hookspan_step_duration_seconds", "pipeline" => name(), "step" => step.clone());
            let connection = pipeline.steps[index].step.connection().and_then(|name| connections.get(name));
            let identity = Uid(pipeline.steps[index].fingerprint.0 ^ connection.map_or(0, |print| print.0));
            StepSetup { name: step.into(), identity, attempts, duration }
        };
        let when = pipeline.when.as_ref().map_or("", |when| when.source());
        Self {
            steps: (0..pipeline.steps.len()).map(step).collect(),
            oldest: gauge!("hookspan_oldest_waiting_seconds", "pipeline" => name()),
            owner: gauge!("hookspan_pipeline_owner", "pipeline" => name()),
            key_rule: pipeline.key_rule(),
            cron: None,
            lane: Lane::default(),
            pulse,
            observer,
            not_its_type: format!("its type is not in types: [{}]", pipeline.types.join(", ")).into(),
            when_is_false: format!("when is false: {when}").into(),
            delivered: ended("delivered"),
            filtered: ended("filtered"),
            merged: ended("merged"),
            dead: ended("dead"),
            lag: histogram!("hookspan_delivery_lag_seconds", "pipeline" => name()),
            pipeline,
        }
    }

    pub fn with_cron(self, cron: Option<Cron>) -> Self {
        Self { cron: cron.filter(|_| self.pipeline.has_digest()), ..self }
    }

    pub fn name(&self) -> &str {
        &self.pipeline.name
    }

    /// How an event that was not admitted ends.
    pub fn outcome_of(&self, refusal: Refusal) -> Outcome {
        match refusal {
            Refusal::Type => Outcome::Filtered(self.not_its_type.clone()),
            Refusal::When => Outcome::Filtered(self.when_is_false.clone()),
            Refusal::Broken { setting, cause } => Outcome::Dead { step: setting.into(), cause },
        }
    }

    /// Counts, logs and reports the end of a run.
    pub fn ran(&self, event: &Arc<Event>, attempts: Vec<StepAttempt>, outcome: Outcome) {
        let (pipeline, id) = (self.name(), event.attributes().id.as_str());
        match &outcome {
            Outcome::Delivered => {
                self.delivered.increment(1);
                self.lag.record(Millis::now().since(event.accepted()));
            }
            Outcome::Filtered(_) => self.filtered.increment(1),
            Outcome::Merged => self.merged.increment(1),
            Outcome::Waiting { .. } => {}
            Outcome::Dead { step, cause } => {
                self.dead.increment(1);
                tracing::error!(pipeline, event_id = id, step = &**step, error = %cause, "dead letter");
            }
        }
        tracing::debug!(pipeline, event_id = id, outcome = outcome.label(), "ran");
        self.observer.ran(event, attempts, outcome);
    }

    /// Counts and reports events that `types` left out, or else `when`.
    pub fn skipped(&self, events: &[Arc<Event>], refusal: &Refusal) {
        if !events.is_empty() {
            self.filtered.increment(events.len() as u64);
            self.observer.skipped(
                events,
                if matches!(refusal, Refusal::Type) { &self.not_its_type } else { &self.when_is_false },
            );
        }
    }

    /// Runs `judge`, which filters or keys events of so many `bytes`, where it holds up no other pipeline.
    pub async fn admitting<T>(&self, bytes: usize, judge: impl FnOnce() -> T) -> T {
        self.lane.run(self.pipeline.admits_slowly(bytes), async { judge() }).await
    }

    pub async fn key_of(&self, event: &Event) -> Option<Uid> {
        self.admitting(event.envelope().len(), || self.pipeline.key_of(event).ok()).await
    }

    /// Ends the events at the front that are filtered out, and gives their number. Publishes wait meanwhile.
    pub fn screen(&self, events: &[Arc<Event>]) -> usize {
        let (mut run, mut reason) = (0..0, Refusal::Type);
        for event in events.iter().take_while(|event| self.pipeline.filters_quickly(event)) {
            let Err(refusal @ (Refusal::Type | Refusal::When)) = self.pipeline.filter(event) else { break };
            if std::mem::discriminant(&refusal) != std::mem::discriminant(&reason) {
                self.skipped(&events[run.clone()], &reason);
                (run.start, reason) = (run.end, refusal);
            }
            run.end += 1;
        }
        self.skipped(&events[run.clone()], &reason);
        self.pulse.took(run.end);
        run.end
    }
}
