//! Asking the broker what has become of a connection.
//!
//! A connection has a marker: an exclusive queue, which lives on the connection's node. Declaring a queue
//! whose node is away never returns, but the confirm of a message to it tells all.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_connect::amqp::failed;
use hookspan_core::{BusError, Uid};
use lapin::BasicProperties;
use lapin::options::BasicPublishOptions;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::link::Link;

/// A node that is there has answered by then.
pub(super) const PROMPT: Duration = Duration::from_secs(2);

/// A frozen node that has been given up is tried again for each message, which takes the broker 7 s.
const PATIENCE: Duration = Duration::from_secs(15);

/// Hundreds of pipelines may ask after the same connection.
const FRESH_FOR: Duration = Duration::from_millis(250);

/// About how long a node has been mute by the time that anyone asks.
const UNNOTICED: Duration = Duration::from_secs(10);

const MOST_REMEMBERED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Presence {
    Connected,
    /// It was closed, or the broker has deleted the queues of its lost node.
    Closed,
    NodeDown,
    /// Its node is frozen or cut off, and the cluster has yet to give it up.
    NodeMute,
}

/// What the confirm of a message to `marker` says.
pub(super) async fn probe(link: &Link, marker: &str, patience: Duration) -> Result<Presence, BusError> {
    let confirmed = async {
        let channel = link.publishing.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let fleeting = BasicProperties::default().with_expiration("0".into());
        channel.basic_publish(link.layout.pipelines.clone(), marker.into(), mandatory, &[], fleeting).await?.await
    };
    let Ok(confirm) = timeout(patience, confirmed).await else { return Ok(Presence::NodeMute) };
    let confirm = confirm.map_err(failed)?;
    Ok(match (confirm.is_ack(), confirm.take_message()) {
        (_, Some(_)) => Presence::Closed,
        (true, None) => Presence::Connected,
        (false, None) => Presence::NodeDown,
    })
}

/// What is known of other links.
#[derive(Default)]
pub(super) struct Presences(Mutex<HashMap<Uid, Arc<tokio::sync::Mutex<Known>>>>);

#[derive(Default)]
struct Known {
    last: Option<(Presence, Instant)>,
    mute_since: Option<Instant>,
}

impl Presences {
    pub async fn of(&self, other: Uid, link: &Link) -> Result<Presence, BusError> {
        let known = {
            let mut all = self.0.lock();
            if all.len() > MOST_REMEMBERED {
                all.retain(|_, known| Arc::strong_count(known) > 1);
            }
            all.entry(other).or_default().clone()
        };
        let mut known = known.lock().await;
        if let Some((presence, at)) = known.last
            && (presence.is_final() || at.elapsed() < FRESH_FOR)
        {
            return Ok(presence);
        }
        let since = known.mute_since.unwrap_or_else(Instant::now);
        let presence = probe(link, &link.layout.marker(other), PATIENCE).await?;
        known.mute_since = (presence != Presence::Connected).then_some(since);
        if presence.is_final() && since.elapsed() > PROMPT {
            // Each node gives a mute one up by itself, after four ticks of its own. So the one that leads a
            // queue may do so a quarter later than the one that was asked.
            sleep((since.elapsed() + UNNOTICED) / 4).await;
        }
        known.last = Some((presence, Instant::now()));
        Ok(presence)
    }
}

impl Presence {
    fn is_final(self) -> bool {
        matches!(self, Self::Closed | Self::NodeDown)
    }
}
