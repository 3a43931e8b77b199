//! The `dead_letters` source.
//!
//! It reads the dead letters out of the store, so no crash can come between one and its event.

use std::time::Duration;

use async_trait::async_trait;
use hookspan_config::{Diagnostics, Node, OneOrMany};
use hookspan_core::intake::{DeadKey, DeadReport};
use hookspan_core::{Attributes, Event, Json, Millis, StoreError, pattern};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::Context;
use crate::feed::seen::{Mark, Round};
use crate::feed::{Feed, Outlet, Setback, Settings};
use crate::health::Reason;
use crate::overrides::Overrides;
use crate::webhook::Draft;
use crate::webhook::body::Payload;

const BETWEEN_LOOKS: Duration = Duration::from_secs(1);

/// With many dead letters, listing them takes no more than this part of the time.
const BUSY_SHARE: u32 = 20;

/// A larger payload is left out, so that the event fits on any bus.
const LARGEST_DATA: usize = 256 * 1024;

/// Makes an event of each new dead letter. Its `data` holds `pipeline`, `step`, `error`, the dead letter's `id`, and
/// the failed `event` with its own `data`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DeadLettersSource {
    /// The pipelines to watch, in which `*` is a wildcard. By default it is all of them.
    pipelines: Option<OneOrMany<String>>,
    #[serde(default)]
    event: Overrides,
}

struct DeadLetters {
    pipelines: Vec<String>,
    /// What died before this is old to a source that has never run.
    loaded: Millis,
}

#[derive(Serialize, Deserialize)]
struct Position {
    told: Vec<Mark>,
}

impl Settings for DeadLettersSource {
    const TYPE: &'static str = "dead_letters";

    fn build(self, node: &Node, _: &Context, d: &mut Diagnostics) -> Option<(impl Feed + 'static, Overrides)> {
        if let Some(none) = node.given("pipelines").filter(|given| given.items().is_some_and(<[_]>::is_empty)) {
            d.error(none.position(), "\"pipelines\" is empty").help("leave it out to watch all of them");
        }
        let pipelines = self.pipelines.iter().flat_map(|all| all.iter()).map(|name| name.trim().to_owned()).collect();
        Some((DeadLetters { pipelines, loaded: Millis::now() }, self.event))
    }
}

#[async_trait]
impl Feed for DeadLetters {
    fn usual_type(&self) -> &str {
        "dead_letter"
    }

    async fn follow(&self, outlet: &Outlet<'_>) -> Result<(), Setback> {
        loop {
            let Some(looked) = outlet.idle(self.look(outlet)).await else { return Ok(()) };
            let listing_took = looked.map_err(|error| Setback::new(Reason::State, error))?;
            outlet.show_up();
            if outlet.idle(sleep(BETWEEN_LOOKS.max(listing_took * BUSY_SHARE))).await.is_none() {
                return Ok(());
            }
        }
    }
}

impl DeadLetters {
    /// Gives the time that listing them took.
    async fn look(&self, outlet: &Outlet<'_>) -> Result<Duration, StoreError> {
        let (intake, began) = (&outlet.options.intake, Instant::now());
        let keys = intake.dead_letters().await?;
        let saved: Option<Position> = outlet.position();
        let since = if saved.is_some() { Millis(0) } else { self.loaded };
        let mut round = Round::after(saved.map(|saved| saved.told).unwrap_or_default());
        let is_wanted = |pipeline: &str| pattern::takes(&self.pipelines, pipeline);
        let new: Vec<_> =
            keys.iter().filter(|one| round.is_new(&one.key) && one.died >= since && is_wanted(&one.pipeline)).collect();
        let took = began.elapsed();
        for key in new {
            let Some(letter) = intake.dead_letter(key).await? else { continue };
            if !letter.events.iter().any(|event| stems_from(outlet.naming.source, event)) {
                outlet.deliver(vec![self.event(key, &letter, outlet).into()]).await;
            }
        }
        outlet.advance(&Position { told: round.end(true) });
        Ok(took)
    }

    fn event(
        &self,
        DeadKey { key, pipeline, .. }: &DeadKey,
        DeadReport { id, step, error, events, .. }: &DeadReport,
        outlet: &Outlet,
    ) -> Event {
        let failed = events.last();
        let mut data = json!({"pipeline": pipeline, "step": step, "error": error, "id": id});
        data["event"] = json!(failed.map(|event| event.attributes()));
        data["event"]["data"] = json!(null);
        let without = Payload::of(data.clone());
        data["event"]["data"] =
            json!(failed.filter(|event| event.raw_data().len() <= LARGEST_DATA).map(|event| event.data()));
        // It may now nest too deeply.
        let payload = Payload::from_json(data.to_string().into()).unwrap_or(without);
        let attributes = Attributes {
            id: id.clone(),
            kind: self.usual_type().into(),
            subject: pipeline.into(),
            ..Attributes::default()
        };
        // An event that dies again after a replay has the same id, and is news all the same.
        outlet.naming.event(Draft { origin: key.clone(), ..Draft::new(attributes, payload) }, &[])
    }
}

/// Whether an event is the source's own, or tells of the failure of one. Two such sources could feed each other.
fn stems_from(source: &str, event: &Event) -> bool {
    fn told_of(data: Json<'_>) -> Option<Json<'_>> {
        data.get("pipeline").and(data.get("error")).and(data.get("event"))
    }
    let mut earlier = std::iter::successors(told_of(event.data()), |failed| told_of(failed.at("data")));
    event.attributes().source == source || earlier.any(|failed| failed.at("source").as_str() == Some(source))
}
