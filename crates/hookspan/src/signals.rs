//! Signals, and the other things that a long-running process sets up once.

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{self, SignalKind};
use tokio_util::sync::CancellationToken;

pub struct Signals {
    /// Cancelled by SIGTERM or SIGINT. A second one ends the process at once.
    pub stop: CancellationToken,
    pub hangup: unix::Signal,
}

pub fn listen() -> std::io::Result<Signals> {
    let (mut terminate, mut interrupt) =
        (unix::signal(SignalKind::terminate())?, unix::signal(SignalKind::interrupt())?);
    // With a handler, a file that reaches its size limit gives an error, and so a 503.
    drop(unix::signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?);
    let stop = CancellationToken::new();
    tokio::spawn({
        let stop = stop.clone();
        async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => {}
                    _ = interrupt.recv() => {}
                }
                if stop.is_cancelled() {
                    tracing::warn!("stopping at once; unfinished events run at the next start");
                    std::process::exit(1);
                }
                stop.cancel();
            }
        }
    });
    Ok(Signals { stop, hangup: unix::signal(SignalKind::hangup())? })
}

/// The usual soft limit of 1,024 open files is less than the connections that the bridge allows.
pub fn allow_many_sockets() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(65_536, |maximum| maximum.min(65_536));
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}
