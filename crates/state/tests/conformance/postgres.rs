use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hookspan_core::store::ESSENTIAL;
use hookspan_core::{Expect, StoreError};
use rustix::process::{Signal, getuid};
use tempfile::TempDir;
use tokio_postgres::{NoTls, Row};

use crate::servers::{Port, Server};
use crate::{Place, conforms_when_shared, delete, patiently, set, until};

struct Postgres {
    server: Server,
    url: String,
    place: Place,
    _port: Port,
    folder: TempDir,
}

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

fn command(program: impl AsRef<Path>, folder: &Path) -> Command {
    // Debian keeps the server's programs off PATH.
    let versions = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
    let packaged = versions.map(|version| version.path().join("bin").join(&program)).filter(|path| path.exists());
    let mut command = Command::new(packaged.max().unwrap_or_else(|| PathBuf::from(program.as_ref())));
    command.current_dir(folder).env("LC_ALL", "C");
    if getuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn run(line: &str, folder: &Path) {
    let (program, arguments) = line.split_once(' ').unwrap();
    let output = command(program, folder).args(arguments.split_whitespace()).output();
    let output = output.unwrap_or_else(|error| panic!("{program}: {error}; install Debian's postgresql and openssl"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
}

impl Postgres {
    /// With `tls`, every database needs TLS, and `template1` a client certificate too.
    fn start(tls: bool) -> Self {
        Self::start_under(tls, None)
    }

    /// `wrapper` is a shell script that sets up a namespace, and runs the server, which is its arguments.
    fn start_under(tls: bool, wrapper: Option<&str>) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::free());
        let path = folder.path();
        if getuid().is_root() {
            std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        run("initdb -D db -U hookspan -A trust --no-sync", path);
        let mut server = command("postgres", path);
        if let Some(script) = wrapper {
            let program = server.get_program().to_owned();
            server = command("unshare", path);
            server.args(["-rm", "sh", "-c", script, "sh"]).arg(program);
        }
        server.args(["-D", "db", "-h", "127.0.0.1", "-k", "", "-N", "200", "-p", &port.number.to_string()]);
        if tls {
            let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
            let leaf = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
            run(&format!("{new} -subj /CN=ca -keyout ca.key -out ca.crt"), path);
            run(&format!("{new} {leaf} -subj /CN=db -keyout db/server.key -out db/server.crt"), path);
            run(&format!("{new} {leaf} -subj /CN=hookspan -keyout client.key -out client.crt"), path);
            let rules = "hostssl template1 all all cert\nhostssl all all all trust\n";
            std::fs::write(path.join("db/pg_hba.conf"), rules).unwrap();
            server.args(["-c", "ssl=on", "-c", "ssl_ca_file=../ca.crt"]);
        }
        let url = format!("postgres://hookspan@127.0.0.1:{}/postgres", port.number);
        Self { server: Server::start(server, Signal::QUIT), place: Place::at(&url, path), url, _port: port, folder }
    }

    async fn sql(&self, statement: &str) -> Vec<Row> {
        let (client, connection) = tokio_postgres::connect(&self.url, NoTls).await.unwrap();
        tokio::spawn(connection);
        client.query(statement, &[]).await.unwrap()
    }
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn postgres_conforms_with_replicas_that_start_together() {
    let postgres = Postgres::start(false);
    join_all([(); 6].map(|()| postgres.place.open())).await;
    conforms_when_shared(postgres.place.clone()).await;
}

#[tokio::test]
#[ignore = "needs postgresql"]
async fn the_store_outlasts_a_crash_and_a_dropped_table_and_refuses_a_newer_one() {
    let mut postgres = Postgres::start(false);
    let store = postgres.place.open().await.store;
    set(&*store, "a", "kept").await;
    postgres.server.kill();
    assert!(matches!(store.get("a").await, Err(StoreError::Unavailable(_))));
    postgres.server.restart();
    assert_eq!(patiently(async || store.get("a").await).await.unwrap().unwrap().value, "kept");

    postgres.sql("DROP TABLE hookspan_state").await;
    store.put("brief", Bytes::new(), Expect::Absent, Some(Duration::ZERO)).await.unwrap();
    let _sweeper = postgres.place.open().await;
    until("swept", async || postgres.sql("SELECT FROM hookspan_state WHERE key = 'brief'").await.is_empty()).await;

    let with_url = |url: String| postgres.place.with(|options| options.url = url);
    assert!(with_url(format!("{}_typo", postgres.url)).refusal().await.contains("does not exist"));
    assert!(with_url(format!("{}?sslmode=require", postgres.url)).refusal().await.contains("not support TLS"));
    postgres.sql("INSERT INTO hookspan_format VALUES (2)").await;
    assert!(postgres.place.refusal().await.contains("has format version 2"));
}

#[tokio::test]
#[ignore = "needs postgresql and openssl"]
async fn tls_is_used_when_offered_and_checked_when_required() {
    let postgres = Postgres::start(true);
    let file = |name| Some(postgres.folder.path().join(name));
    postgres.place.open().await;

    let required = postgres.place.with(|options| options.url += "?sslmode=verify-full");
    assert!(required.refusal().await.contains("--state-ca"));
    let trusting = required.with(|options| options.access.ca = file("ca.crt"));
    trusting.open().await;

    let guarded = trusting.with(|options| options.url = options.url.replace("/postgres?", "/template1?"));
    assert!(guarded.refusal().await.contains("client certificate"));
    let certified =
        guarded.with(|options| (options.access.cert, options.access.key) = (file("client.crt"), file("client.key")));
    set(&*certified.open().await.store, "a", "b").await;
}

#[tokio::test]
#[ignore = "needs postgresql and openssl"]
async fn a_servers_own_certificate_is_trusted_under_its_name() {
    let mut postgres = Postgres::start(true);
    postgres.place.open().await.close().await;
    let folder = postgres.folder.path();
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost";
    run(&format!("{new} -keyout db/server.key -out db/server.crt"), folder);
    postgres.server.restart();

    let by_address = postgres.place.with(|options| options.access.ca = Some(folder.join("db/server.crt")));
    assert!(by_address.refusal().await.contains("not valid for name"));
    let by_name = by_address.with(|options| options.url = options.url.replace("127.0.0.1", "localhost"));
    set(&*by_name.open().await.store, "a", "b").await;
}

#[tokio::test]
#[ignore = "needs postgresql and user namespaces"]
async fn a_store_that_filled_its_disk_takes_essentials_starts_and_recovers() {
    let on_a_small_disk = r#"mkdir small && mount -t tmpfs -o size=24m tmpfs small && exec unshare --map-user=1 "$@""#;
    let postgres = Postgres::start_under(false, Some(on_a_small_disk));
    postgres.place.fresh().open().await.close().await;
    postgres.sql("ALTER SYSTEM SET autovacuum = off").await;
    postgres.sql("SELECT pg_reload_conf()").await;
    postgres.sql(&format!("CREATE TABLESPACE small LOCATION '{}/small'", postgres.folder.path().display())).await;
    postgres.sql("CREATE DATABASE small TABLESPACE small").await;
    let place = postgres
        .place
        .with(|options| options.url = postgres.url.strip_suffix("postgres").unwrap().to_owned() + "small");
    let (state, other) = (place.open().await, place.open().await);
    let (store, mut count) = (&*state.store, 0);
    // PostgreSQL would compress a pattern.
    let noise = |size| Bytes::from_iter((0..size).map(|_| fastrand::u8(..)));
    let event = noise(100_000);

    for writer in [store, &*other.store].repeat(4) {
        while writer.put(&format!("wait/{count}"), event.clone(), Expect::Any, None).await.is_ok() {
            count += 1;
        }
        assert_eq!(writer.room().await, Some(0));
        for kind in ESSENTIAL.repeat(4) {
            set(writer, &format!("{kind}/{}", fastrand::u64(..)), noise(1000)).await;
        }
    }
    assert!(count > 50, "{count}");
    let restarted = place.open().await;
    assert!(restarted.leases.lock("a").await.unwrap().is_held());

    store.write((0..count).map(|n| delete(format!("wait/{n}"))).collect()).await.unwrap();
    for store in [store, &*other.store, &*restarted.store] {
        until("roomy", async || store.room().await.is_none()).await;
        patiently(async || store.put("wait/more", event.clone(), Expect::Any, None).await).await.unwrap();
    }
}
