//! The service that the pipelines call, and the step that calls it through the real rate limits.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_connections::simulation::{Claim, Limits};
use hookspan_core::{Cause, Exchange, Failure, Step, StepContext};
use serde_json::Value;
use tokio::time::sleep;

use crate::config::{Fact, Spec};
use crate::link::Link;
use crate::model::Call;
use crate::world::chance;

pub const CONNECTION: &str = "sink";

/// How long a call that hangs takes to fail.
pub const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ailment {
    /// 500.
    Fails,
    /// 503 with a `Retry-After`.
    AsksToWait(Duration),
    /// 429 with a `Retry-After`.
    TooFast(Duration),
    Hangs,
    /// It succeeds, but only just in time.
    Slow,
    Unreachable,
    /// 401.
    Unauthorized,
    /// 404.
    Rejects,
}

#[derive(Clone, Debug)]
pub struct Trouble {
    pub ailment: Ailment,
    /// It strikes the subjects that start with this, and this many of their calls in a hundred.
    pub subjects: String,
    pub percent: u8,
    pub until: Duration,
}

#[derive(Default)]
pub struct Service {
    pub troubles: Vec<Trouble>,
    /// Whether it has asked for a wait that only an operator can end in time.
    pub has_asked_long: bool,
}

impl Service {
    fn ailment(&mut self, subject: &str, now: Duration) -> Option<Ailment> {
        let strikes = |one: &&Trouble| now < one.until && subject.starts_with(&one.subjects) && chance(one.percent);
        let ailment = self.troubles.iter().find(strikes)?.ailment;
        self.has_asked_long |=
            matches!(ailment, Ailment::AsksToWait(wait) | Ailment::TooFast(wait) if wait.as_secs() > 60);
        Some(ailment)
    }
}

pub struct SinkStep {
    pub link: Arc<Link>,
    pub limits: Arc<Limits>,
    pub spec: Arc<Spec>,
    pub index: usize,
}

/// Tells the model when a call is over, however that comes about.
struct InFlight<'a>(&'a Link, u64);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.world.model.lock().call_is_over(self.1);
    }
}

#[async_trait]
impl Step for SinkStep {
    fn connection(&self) -> Option<&str> {
        Some(CONNECTION)
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        let (link, world, last) = (&*self.link, &self.link.world, context.scope.event.unwrap());
        self.limits.admit(Claim::default(), context.trace).await?;
        link.travel().await;

        let events: Vec<_> = match context.scope.events {
            Some(events) => events.iter().filter_map(|event| Fact::number_of(event.attributes())).collect(),
            None => Fact::number_of(last).into_iter().collect(),
        };
        let call = Call { spec: &self.spec, events: &events, part: (self.index, context.item), death: &link.death };
        let ailment = world.service.lock().ailment(&last.subject, world.now());
        world.count("calls");
        world.note(format_args!("r{} {call}: {ailment:?}", link.replica));
        let _in_flight = InFlight(link, world.model.lock().called(&call, world.now()));
        link.changed();
        if matches!(ailment, Some(Ailment::Hangs | Ailment::Slow)) {
            sleep(TIMEOUT).await;
        }
        world.model.lock().answered(&call, ailment, world.now());
        link.travel().await;
        context.trace.record(Exchange::default());

        let cause = Cause::new("the sink is in trouble");
        Err(match ailment {
            None | Some(Ailment::Slow) => {
                self.limits.answered(Claim::default());
                return Ok(Value::Null);
            }
            Some(Ailment::Fails | Ailment::Hangs) => Failure::Retry { cause, after: None },
            Some(Ailment::AsksToWait(wait)) => Failure::Retry { cause, after: Some(wait) },
            Some(Ailment::TooFast(wait)) => self.limits.rest(Claim::default(), cause, wait).await,
            Some(Ailment::Unreachable) => Failure::Unreachable(cause),
            Some(Ailment::Unauthorized) => Failure::Credentials(cause),
            Some(Ailment::Rejects) => Failure::Permanent(cause),
        })
    }
}
