//! Finding out beforehand what would let the bridge accept events and never deliver them.

use std::collections::HashSet;

use hookspan_core::{BusError, ConsumerSpec, Uid};
use parking_lot::Mutex;

use super::stream::Stream;
use super::{publish, reader};
use crate::routes::Routes;

/// No durable has this name, since theirs have a `~`.
const NOBODY: &str = "no-pipeline";

/// Does what delivery will need, to no effect, so that a user who may not is refused before any 200.
pub(super) async fn try_permissions(stream: &Stream) -> Result<(), BusError> {
    let (jetstream, client, name) = (&stream.jetstream, &stream.jetstream.client, &stream.name);
    // So far the bus has done without whatever was denied.
    jetstream.take_denial();
    let _deliveries = client.subscribe(reader::inbox_of(stream, NOBODY)).await;
    let _ = client.publish(format!("$JS.ACK.{name}.{NOBODY}.0.0.0.0.0"), "".into()).await;
    for call in ["DURABLE.CREATE", "INFO", "DELETE", "MSG.NEXT"] {
        let _ = client.publish(jetstream.api(format_args!("CONSUMER.{call}.{name}.{NOBODY}")), "".into()).await;
    }
    publish::find(stream, Uid::random(), NOBODY).await;
    stream.durables(NOBODY).await?;
    jetstream.take_denial().map_or(Ok(()), Err)
}

/// Room for pipelines. Each takes a consumer on the stream, and a subscription on the connection.
pub(super) struct Seats {
    /// How many there are, and the setting that says so.
    limit: Option<(u64, &'static str)>,
    taken: Mutex<HashSet<String>>,
}

impl Seats {
    pub async fn count(stream: &Stream) -> Result<Self, BusError> {
        let subject = reader::inbox_of(stream, &Uid::random().to_string());
        let subscriptions = stream.jetstream.spare_subscriptions(&subject, &stream.name).await?;
        let limits = [(stream.account.most_consumers, "max_consumers"), (subscriptions, "max_subscriptions")];
        let limit = limits.into_iter().filter_map(|(most, setting)| Some((most?, setting))).min();
        Ok(Self { limit, taken: Mutex::default() })
    }

    pub fn take(&self, consumer: &ConsumerSpec, routes: &Routes) -> Result<(), BusError> {
        let (mut taken, name) = (self.taken.lock(), &consumer.name);
        let Some((most, setting)) = self.limit else { return Ok(()) };
        if consumer.sources.is_empty() || taken.contains(name) {
            return Ok(());
        }
        // One that is listed has its place already.
        let listed = if routes.exists(name) { Vec::new() } else { routes.names() };
        if taken.iter().chain(&listed).collect::<HashSet<_>>().len() as u64 >= most {
            return Err(BusError::Refused(format!(
                "the {setting} of NATS has no room for more pipelines than {most}, and a removed one counts until \
                 its --removal-grace is over: raise {setting}, and start again"
            )));
        }
        taken.insert(name.clone());
        Ok(())
    }

    pub fn free(&self, consumer: &str) {
        self.taken.lock().remove(consumer);
    }
}
