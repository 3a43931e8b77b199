//! One process's way to the outside. Everything that it does there passes through here, and may be
//! slow, fail, lose its reply, or be the last thing that the process does.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::world::{World, chance, millis};

/// How long a request to a server that is silent takes to fail.
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Server {
    Bus,
    Store,
}

/// Each is in the world's time.
#[derive(Default)]
pub struct Faults {
    pub paused_until: Duration,
    pub bus_cut_until: Duration,
    pub store_cut_until: Duration,
    /// Whether a cut link is silent, rather than refusing.
    pub is_silent: bool,
    pub lossy_until: Duration,
    /// What strikes after this many more changes to the outside, so in the very middle of something.
    pub fuse: Option<(u32, Blow)>,
}

#[derive(Clone, Copy)]
pub enum Blow {
    Crash,
    Pause(Duration),
}

pub struct Link {
    pub world: Arc<World>,
    pub replica: usize,
    pub faults: Mutex<Faults>,
    pub death: CancellationToken,
}

impl Link {
    pub fn new(world: &Arc<World>, replica: usize) -> Arc<Self> {
        Arc::new(Self { world: world.clone(), replica, faults: Mutex::default(), death: CancellationToken::new() })
    }

    pub fn is_dead(&self) -> bool {
        self.death.is_cancelled()
    }

    pub fn strike(&self, blow: Blow) {
        match blow {
            Blow::Crash => {
                self.world.fault("crashes", Duration::ZERO, format_args!("r{}", self.replica));
                self.death.cancel();
            }
            Blow::Pause(span) => {
                // It takes a moment more to find that its leases are gone.
                self.world.fault("pauses", span + Duration::from_secs(1), format_args!("r{}", self.replica));
                self.faults.lock().paused_until = self.world.now() + span;
            }
        }
    }

    pub fn is_cut(&self, server: Server) -> bool {
        let faults = self.faults.lock();
        self.world.now() < if server == Server::Bus { faults.bus_cut_until } else { faults.store_cut_until }
    }

    pub fn pause_left(&self) -> Duration {
        self.faults.lock().paused_until.saturating_sub(self.world.now())
    }

    /// The way there, or back. It never ends once the process is dead.
    pub async fn travel(&self) {
        if self.world.latency > 0 && chance(25) {
            sleep(millis(1..self.world.latency + 1)).await;
        }
        while !self.pause_left().is_zero() {
            sleep(self.pause_left()).await;
        }
        if self.is_dead() {
            pending::<()>().await;
        }
    }

    /// Takes a request to a server.
    pub async fn reach(&self, server: Server) -> Result<(), String> {
        self.travel().await;
        if !self.is_cut(server) {
            return Ok(());
        }
        let is_silent = self.faults.lock().is_silent;
        sleep(if is_silent { TIMEOUT } else { Duration::from_millis(1) }).await;
        Err("the link is cut".into())
    }

    /// Brings the reply to a request that has had its effect.
    pub async fn reply(&self) -> Result<(), String> {
        self.travel().await;
        if self.world.now() < self.faults.lock().lossy_until && chance(15) {
            self.world.count("lost replies");
            sleep(Duration::from_millis(1)).await;
            return Err("the reply was lost".into());
        }
        Ok(())
    }

    /// The process has changed something outside.
    pub fn changed(&self) {
        let burnt = self.faults.lock().fuse.take_if(|(left, _)| {
            *left -= 1;
            *left == 0
        });
        burnt.into_iter().for_each(|(_, blow)| self.strike(blow));
    }
}
