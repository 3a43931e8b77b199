//! A feed's way to the bus, and its position.

use std::time::Duration;

use hookspan_core::{Backoff, BusError, Cause, Event, Scope};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::Setback;
use super::bookmark::Start;
use crate::Options;
use crate::health::{Health, Reason};
use crate::overrides::Overrides;
use crate::webhook::Draft;

const RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

/// Makes a source's events. `health` is absent for a payload that is only being tried out.
pub struct Naming<'a> {
    pub source: &'a str,
    pub overrides: &'a Overrides,
    pub health: Option<&'a Health>,
}

impl Naming<'_> {
    /// `extra` is what the `event:` templates see besides `data` and `event`.
    pub fn event(&self, Draft { mut attributes, origin, payload, .. }: Draft, extra: &[(&str, &Value)]) -> Event {
        attributes.source = self.source.into();
        let scope = Scope { data: Some(payload.data()), extra, ..Scope::default() };
        let has_own_id = self.overrides.apply(&mut attributes, scope, self.health);
        let event = payload.into_event(attributes);
        if has_own_id || origin.is_empty() { event } else { event.with_origin(&origin) }
    }
}

pub struct Item {
    pub event: Event,
    /// Why the event can only be a dead letter.
    pub flaw: Option<Cause>,
}

impl From<Event> for Item {
    fn from(event: Event) -> Self {
        Self { event, flaw: None }
    }
}

pub struct Outlet<'a> {
    pub naming: Naming<'a>,
    pub options: &'a Options,
    pub health: &'a Health,
    /// Whether the source had an owner before, so that with no position there may be a gap.
    pub has_run: bool,
    finish: &'a CancellationToken,
    position: watch::Sender<Option<Value>>,
}

impl<'a> Outlet<'a> {
    /// Also gives the positions to save.
    pub(super) fn new(
        naming: Naming<'a>,
        options: &'a Options,
        health: &'a Health,
        finish: &'a CancellationToken,
        Start { cursor, has_run }: Start,
    ) -> (Self, watch::Receiver<Option<Value>>) {
        let (position, to_save) = watch::channel(cursor);
        (Self { naming, options, health, has_run, finish, position }, to_save)
    }

    /// None if there is none yet, or it is of another type of source that had this name.
    pub fn position<T: DeserializeOwned>(&self) -> Option<T> {
        T::deserialize(self.position.borrow().as_ref()?).ok()
    }

    /// Says that all before `position` is durable.
    pub fn advance(&self, position: &impl Serialize) {
        self.position.send_replace(serde_json::to_value(position).ok().filter(|value| !value.is_null()));
    }

    /// Says that the source works.
    pub fn show_up(&self) {
        self.health.set(true, None);
    }

    pub fn is_closing(&self) -> bool {
        self.finish.is_cancelled()
    }

    /// For a feed that cannot run here: it says why, and waits for the end.
    pub async fn sit_out(&self, why: &str) -> Result<(), Setback> {
        tracing::warn!(source = self.health.name(), "{why}");
        self.health.set(false, Some(Cause::new(why)));
        self.finish.cancelled().await;
        Ok(())
    }

    /// Waits for something, or gives None once the outlet is closing.
    pub async fn idle<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        self.finish.run_until_cancelled(wait).await
    }

    /// Returns once the items are durable, in their order, however long the bus takes.
    pub async fn deliver(&self, mut items: Vec<Item>) {
        if items.len() > 1 && items.iter().all(|item| item.flaw.is_none()) {
            let envelopes: Vec<_> = items.iter().map(|item| item.event.envelope().clone()).collect();
            if self.options.intake.accept_all(items.into_iter().map(|item| item.event).collect()).await.is_ok() {
                return;
            }
            items = envelopes.into_iter().filter_map(again).map(Item::from).collect();
        }
        for item in items {
            self.hand_in(item).await;
        }
    }

    async fn hand_in(&self, Item { event, mut flaw }: Item) {
        let (intake, health, envelope) = (&self.options.intake, self.health, event.envelope().clone());
        let (mut first, mut failures) = (Some(event), 0);
        while let Some(event) = first.take().or_else(|| again(envelope.clone())) {
            let error = match &flaw {
                None => match intake.accept(event).await {
                    Ok(_) => return,
                    Err(error @ BusError::TooLarge { .. }) => {
                        flaw = Some(Cause::new(error));
                        continue;
                    }
                    Err(error) => error.to_string(),
                },
                Some(flaw) => match intake.reject(event, flaw.clone()).await {
                    Ok(()) => {
                        return health.fault(Reason::Result, format_args!("a result became a dead letter: {flaw}"));
                    }
                    Err(error) => error.to_string(),
                },
            };
            failures += 1;
            health.complain("bus", format_args!("results are waiting: {error}"));
            tokio::time::sleep(RETRY.after(failures)).await;
        }
    }
}

fn again(envelope: bytes::Bytes) -> Option<Event> {
    Event::decode(envelope).ok().map(|event| event.again())
}
