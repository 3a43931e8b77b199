//! One server of each kind, started when first asked for, and a proxy to break the way to it.

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::sync::watch;

pub static NATS_OLD: LazyLock<u16> = LazyLock::new(|| nats("NATS_SERVER_OLD"));
pub static NATS_CURRENT: LazyLock<u16> = LazyLock::new(|| nats("NATS_SERVER_CURRENT"));
pub static RABBITMQ: LazyLock<u16> = LazyLock::new(rabbitmq);

/// NATS's default, which RabbitMQ is given too.
pub const MESSAGE_LIMIT: usize = 1 << 20;

fn nats(variable: &str) -> u16 {
    let program =
        std::env::var(variable).unwrap_or_else(|_| panic!("set {variable} to a nats-server, as tests/run does"));
    let (port, dir) = (free_port(), new_dir());
    start(&dir, &[&program, "-a", "127.0.0.1", "-p", &port.to_string(), "-js", "-sd", "."], &[], port);
    port
}

fn rabbitmq() -> u16 {
    let mut search = std::env::var("PATH").unwrap();
    let program = match std::env::var("RABBITMQ_PREFIX") {
        // A conda environment, with an Erlang of its own.
        Ok(prefix) => {
            search = format!("{prefix}/bin:{search}");
            format!("{prefix}/lib/rabbitmq/sbin/rabbitmq-server")
        }
        // The command on PATH is a wrapper that switches to the system's node and user.
        Err(_) => "/usr/lib/rabbitmq/bin/rabbitmq-server".into(),
    };
    assert!(Path::new(&program).exists(), "{program} is missing: run the tests with tests/run");
    let (port, epmd_port, dir) = (free_port(), free_port(), new_dir());
    let config = format!("listeners.tcp.1 = 127.0.0.1:{port}\nmax_message_size = {MESSAGE_LIMIT}\n");
    std::fs::write(dir.join("rabbitmq.conf"), config).unwrap();
    std::fs::write(dir.join("plugins"), "[].").unwrap();
    let path = |name: &str| dir.join(name).display().to_string();
    let erlang = "+sbwt none +sbwtdcpu none +sbwtdio none +stbt u -kernel inet_dist_use_interface {127,0,0,1}";
    let env = [
        ("PATH", search),
        ("HOME", path("")),
        ("ERL_EPMD_ADDRESS", "127.0.0.1".into()),
        ("ERL_EPMD_PORT", epmd_port.to_string()),
        ("RABBITMQ_NODENAME", format!("test{port}@localhost")),
        ("RABBITMQ_DIST_PORT", free_port().to_string()),
        ("RABBITMQ_CONF_ENV_FILE", path("none")),
        ("RABBITMQ_CONFIG_FILE", path("rabbitmq.conf")),
        ("RABBITMQ_ENABLED_PLUGINS_FILE", path("plugins")),
        ("RABBITMQ_MNESIA_BASE", path("data")),
        ("RABBITMQ_LOG_BASE", path("logs")),
        ("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", erlang.into()),
        // Makes the script exec the VM, so that the signal reaches the broker itself.
        ("RABBITMQ_ALLOW_INPUT", "true".into()),
    ];
    // Left to itself, Erlang would start an epmd that nobody stops.
    start(&new_dir(), &["epmd"], &env, epmd_port);
    start(&dir, &[&program, "-noinput"], &env, port);
    port
}

/// Starts a server, and waits until it listens on `port`. A static is never dropped, so a shell
/// ends the server and clears its folder when this process's end of a pipe closes.
fn start(dir: &Path, command: &[&str], env: &[(&str, String)], port: u16) {
    let script = r#"trap '' INT; dir=$1; shift; "$@" >log 2>&1 & read -r _; kill -9 $!; wait; rm -rf "$dir""#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script, "sh"]).arg(dir).args(command).envs(env.iter().cloned()).current_dir(dir);
    std::mem::forget(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    let began = Instant::now();
    while TcpStream::connect(("127.0.0.1", port)).is_err() {
        let log = std::fs::read_to_string(dir.join("log")).unwrap_or_default();
        assert!(began.elapsed() < Duration::from_secs(180) && !log.contains("not found"), "{command:?} failed:\n{log}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn new_dir() -> PathBuf {
    tempfile::tempdir().unwrap().keep()
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Passes bytes to a server while it is not stalled.
pub struct Proxy {
    pub port: u16,
    stalled: watch::Sender<bool>,
    cuts: watch::Sender<()>,
}

impl Proxy {
    pub async fn to(target: u16) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let (stalled, cuts) = (watch::Sender::new(false), watch::Sender::new(()));
        let proxy = Self { port, stalled: stalled.clone(), cuts: cuts.clone() };
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let (mut stalled, mut cuts) = (stalled.subscribe(), cuts.subscribe());
                tokio::spawn(async move {
                    let mut server = tokio::net::TcpStream::connect(("127.0.0.1", target)).await.unwrap();
                    let mut copy = std::pin::pin!(tokio::io::copy_bidirectional(&mut client, &mut server));
                    loop {
                        let is_stalled = *stalled.borrow_and_update();
                        tokio::select! {
                            biased;
                            _ = cuts.changed() => break,
                            _ = stalled.changed() => {}
                            _ = &mut copy, if !is_stalled => break,
                        }
                    }
                });
            }
        });
        proxy
    }

    pub fn stall(&self, stalled: bool) {
        self.stalled.send_replace(stalled);
    }

    /// Drops the open connections, with whatever they have not passed on.
    pub fn cut(&self) {
        self.cuts.send_replace(());
    }
}
