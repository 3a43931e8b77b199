//! Servers that a test starts on loopback, and that end with it.

use std::net::{TcpListener, UdpSocket};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

/// A port that its server can leave and take again: it lies below the range of outgoing
/// connections, and holding the UDP port of that number keeps other tests off it.
pub struct Port {
    pub number: u16,
    _claim: UdpSocket,
}

impl Port {
    pub fn free() -> Self {
        let claim = |number| {
            let claim = UdpSocket::bind(("127.0.0.1", number)).ok()?;
            TcpListener::bind(("127.0.0.1", number)).ok().map(|_| Self { number, _claim: claim })
        };
        (0..1000).find_map(|_| claim(fastrand::u16(11_000..32_000))).expect("no port is free")
    }
}

pub struct Server {
    command: Command,
    crash: Signal,
    child: Option<Child>,
}

impl Server {
    /// `crash` is the signal that ends it at once, with all its processes.
    pub fn start(mut command: Command, crash: Signal) -> Self {
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let mut server = Self { command, crash, child: None };
        server.restart();
        server
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            // A server that has only just started may not heed the signal yet.
            while matches!(child.try_wait(), Ok(None)) {
                let _ = kill_process(Pid::from_child(&child), self.crash);
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        }
    }

    pub fn restart(&mut self) {
        self.kill();
        let child = self.command.spawn();
        let program = self.command.get_program();
        self.child = Some(child.unwrap_or_else(|error| panic!("{program:?}: {error}; `tests/run setup` installs it")));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
