//! Asking the broker what has become of a connection.
//!
//! A connection has a marker: an exclusive queue, which lives on the connection's node. Declaring a queue
//! whose node is away never returns, but the confirm of a message to it tells all.

use std::collections::HashMap;
use std::time::Duration;

use hookspan_core::{BusError, Uid};
use lapin::BasicProperties;
use lapin::options::BasicPublishOptions;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::connect::failed;
use super::link::Link;

const PATIENCE: Duration = Duration::from_secs(2);

/// Hundreds of pipelines may ask after the same connection.
const FRESH_FOR: Duration = Duration::from_millis(250);

/// About how long a node has been mute by the time that anyone asks.
const UNNOTICED: Duration = Duration::from_secs(10);

const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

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
pub(super) async fn probe(link: &Link, marker: &str) -> Result<Presence, BusError> {
    let confirmed = async {
        let channel = link.publishing.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let fleeting = BasicProperties::default().with_expiration("0".into());
        channel.basic_publish(link.layout.pipelines.clone(), marker.into(), mandatory, &[], fleeting).await?.await
    };
    let Ok(confirm) = timeout(PATIENCE, confirmed).await else { return Ok(Presence::NodeMute) };
    let confirm = confirm.map_err(failed)?;
    Ok(match (confirm.is_ack(), confirm.take_message()) {
        (_, Some(_)) => Presence::Closed,
        (true, None) => Presence::Connected,
        (false, None) => Presence::NodeDown,
    })
}

/// What is known of other links.
#[derive(Default)]
pub(super) struct Presences(Mutex<HashMap<Uid, Known>>);

struct Known {
    presence: Presence,
    at: Instant,
    /// The first and the last time that its node was found mute.
    mute: Option<(Instant, Instant)>,
}

impl Presences {
    pub async fn of(&self, other: Uid, link: &Link) -> Result<Presence, BusError> {
        let mut all = self.0.lock().await;
        all.retain(|_, known| known.at.elapsed() < FORGOTTEN_AFTER);
        if let Some(known) = all.get(&other).filter(|known| known.at.elapsed() < FRESH_FOR) {
            return Ok(known.settled());
        }
        let (presence, at) = (probe(link, &link.layout.marker(other)).await?, Instant::now());
        let mute = match (presence, all.get(&other).and_then(|known| known.mute)) {
            (Presence::Connected, _) => None,
            (Presence::NodeMute, before) => Some((before.map_or(at, |(first, _)| first), at)),
            (_, before) => before,
        };
        Ok(all.entry(other).insert_entry(Known { presence, at, mute }).get().settled())
    }
}

impl Known {
    /// Each node gives a mute one up by itself, after four ticks of its own. So the one that leads a queue
    /// may do so a quarter later than the one that was asked.
    fn settled(&self) -> Presence {
        match self.mute {
            Some((first, last)) if last.elapsed() < (last - first + UNNOTICED) / 4 => Presence::NodeMute,
            _ => self.presence,
        }
    }
}
