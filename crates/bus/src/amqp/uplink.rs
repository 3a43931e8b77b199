//! The link in use, and finding another node when it breaks.

use std::sync::Arc;
use std::time::Duration;

use hookspan_connect::amqp::Node;
use hookspan_core::{Backoff, BusError, Uid};
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};

use super::claim::claim;
use super::layout::Layout;
use super::link::Link;

const RECONNECT: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(1));

const CLAIM_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Uplink {
    nodes: Vec<Node>,
    /// This replica's lasting id, when its store allows no other replica.
    sole: Option<Uid>,
    current: RwLock<Current>,
}

#[derive(Clone)]
struct Current {
    link: Arc<Link>,
    node: usize,
    /// False while it has yet to [`claim`] the namespace.
    is_settled: bool,
}

pub(super) fn not_connected() -> BusError {
    BusError::Unavailable("RabbitMQ is not connected".into())
}

impl Uplink {
    pub async fn open(nodes: Vec<Node>, layout: &Layout, sole: Option<Uid>) -> Result<Self, BusError> {
        let current = RwLock::new(connect_to_any(&nodes, 0, layout, sole).await?);
        Ok(Self { nodes, sole, current })
    }

    pub fn link(&self) -> Result<Arc<Link>, BusError> {
        Some(self.current.read().link.clone()).filter(|link| link.is_connected()).ok_or_else(not_connected)
    }

    pub fn publishing_link(&self) -> Result<Arc<Link>, BusError> {
        let blocked = || BusError::Unavailable("the bus is full: RabbitMQ has a memory or disk alarm".into());
        Some(self.link()?).filter(|link| !link.publishing.status().blocked()).ok_or_else(blocked)
    }

    pub async fn close(&self) {
        let link = self.current.read().link.clone();
        link.close().await;
    }

    pub async fn stay_connected(&self) {
        loop {
            let broken = self.until_broken().await;
            tracing::warn!("the connection to RabbitMQ is lost; reconnecting");
            broken.link.close().await;
            for failures in 1u32.. {
                // The node that has just failed comes last.
                match connect_to_any(&self.nodes, broken.node + 1, &broken.link.layout, self.sole).await {
                    Ok(current) => {
                        *self.current.write() = current;
                        break;
                    }
                    Err(error) if failures.is_power_of_two() => tracing::warn!(%error, "the bus is down"),
                    Err(_) => {}
                }
                sleep(RECONNECT.after(failures)).await;
            }
            tracing::info!("the bus is up again");
        }
    }

    async fn until_broken(&self) -> Current {
        let (mut current, mut tried) = (self.current.read().clone(), Instant::now());
        while current.link.is_connected() {
            sleep(Duration::from_millis(200)).await;
            if let Some(id) = self.sole.filter(|_| !current.is_settled && tried.elapsed() > CLAIM_EVERY) {
                match claim(&current.link, id).await {
                    Err(BusError::Refused(_)) => break,
                    claimed => (current.is_settled, tried) = (claimed.unwrap_or(false), Instant::now()),
                }
            }
        }
        current
    }
}

async fn connect_to_any(nodes: &[Node], first: usize, layout: &Layout, sole: Option<Uid>) -> Result<Current, BusError> {
    let mut failure = not_connected();
    for node in (first..first + nodes.len()).map(|index| index % nodes.len()) {
        let open = async {
            let link = Arc::new(Link::open(&nodes[node], layout).await?);
            let is_settled = match sole {
                Some(id) => claim(&link, id).await?,
                None => true,
            };
            Ok(Current { link, node, is_settled })
        };
        match open.await {
            Ok(current) => return Ok(current),
            // A refusal says more than a node that is down.
            Err(_) if matches!(failure, BusError::Refused(_)) => {}
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
