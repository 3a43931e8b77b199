mod room;

use std::process::Command;
use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;
use hookspan_core::{Expect, StoreError};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::servers::{Port, Server};
use crate::{Place, conforms_when_shared, patiently, pattern, set, until, value};

const OLD: &str = "NATS_SERVER_OLD";
const CURRENT: &str = "NATS_SERVER_CURRENT";

struct Nats {
    servers: Vec<Server>,
    url: String,
    place: Place,
    _ports: Vec<[Port; 2]>,
    _folder: TempDir,
}

impl Nats {
    fn start(variable: &str, nodes: usize) -> Self {
        Self::configured(variable, nodes, "debug: false")
    }

    fn configured(variable: &str, nodes: usize, config: &str) -> Self {
        let program =
            std::env::var(variable).unwrap_or_else(|_| panic!("set {variable} to a nats-server, or use tests/run"));
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("nats.conf"), config).unwrap();
        let ports: Vec<_> = (0..nodes).map(|_| [Port::free(), Port::free()]).collect();
        let urls = |which: usize| -> Vec<_> {
            ports.iter().map(|ports| format!("nats://127.0.0.1:{}", ports[which].number)).collect()
        };
        let start = |(node, [port, _]): (usize, &[Port; 2])| {
            let mut command = Command::new(&program);
            command.args(["-a", "127.0.0.1", "-js", "-p", &port.number.to_string(), "-n", &format!("n{node}")]);
            command.arg("-sd").arg(folder.path().join(node.to_string()));
            command.arg("-c").arg(folder.path().join("nats.conf"));
            if nodes > 1 {
                command.args(["--cluster_name", "test", "--cluster", &urls(1)[node], "--routes", &urls(1).join(",")]);
            }
            Server::start(command, Signal::KILL)
        };
        let url = urls(0).join(",");
        let place = Place::at(&url, folder.path()).with(|options| options.replicas = nodes);
        Self { servers: ports.iter().enumerate().map(start).collect(), url, place, _ports: ports, _folder: folder }
    }

    async fn client(&self) -> async_nats::Client {
        hookspan_bus::nats::connect(&self.url, &Default::default(), "test").await.unwrap()
    }

    async fn api(&self, call: &str, body: Value) -> Value {
        let subject = format!("$JS.API.STREAM.{call}.KV_test_state");
        let reply = self.client().await.request(subject, body.to_string().into()).await.unwrap();
        serde_json::from_slice(&reply.payload).unwrap()
    }

    /// How many messages the bucket holds, besides the note of its last sweep, and its reserves in four parts each.
    async fn messages(&self) -> usize {
        let info = self.api("INFO", json!({"subjects_filter": ">"})).await;
        info["state"]["subjects"].as_object().map_or(0, |all| all.keys().filter(|s| !s.ends_with("=swept")).count())
            - 10
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn the_oldest_nats_conforms() {
    let nats = Nats::start(OLD, 1);
    conforms_when_shared(nats.place.clone()).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn current_nats_conforms() {
    let nats = Nats::start(CURRENT, 1);
    conforms_when_shared(nats.place.clone()).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_cluster_conforms_and_keeps_its_records_when_the_leader_dies() {
    let mut nats = Nats::start(CURRENT, 3);
    let state = nats.place.open().await;
    conforms_when_shared(nats.place.clone()).await;

    let revision = set(&*state.store, "a", pattern(2 << 20)).await;
    let leader =
        nats.api("INFO", json!({})).await["cluster"]["leader"].as_str().unwrap()[1..].parse::<usize>().unwrap();
    nats.servers[leader].kill();
    let entry = patiently(async || state.store.get("a").await).await.unwrap().unwrap();
    assert!(entry.revision == revision && entry.value == pattern(2 << 20));
    patiently(async || state.store.put("b", Bytes::new(), Expect::Any, None).await).await.unwrap();
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn deletes_expiry_and_unfinished_writes_leave_nothing_behind() {
    for version in [OLD, CURRENT] {
        let nats = Nats::start(version, 1);
        let state = nats.place.open().await;
        let store = &*state.store;
        set(store, "gone", pattern(2 << 20)).await;
        set(store, "gone", pattern(1 << 20)).await;
        store.delete("gone", Expect::Any).await.unwrap();
        assert_eq!(nats.messages().await, 0);

        set(store, "kept", pattern(1 << 20)).await;
        set(store, "shrunk", pattern(1 << 20)).await;
        set(store, "shrunk", "small").await;
        store.put("expired", pattern(1 << 20), Expect::Any, Some(Duration::ZERO)).await.unwrap();
        let mut long_ago = HeaderMap::new();
        long_ago.insert("Hookspan-Expires", "1");
        nats.client().await.request_with_headers("$KV.test_state.=swept", long_ago, Bytes::new()).await.unwrap();

        let _sweeper = nats.place.open().await;
        until("swept", async || nats.messages().await == 4).await;
        assert!(value(store, "kept").await == Some(pattern(1 << 20)));
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn the_store_outlasts_a_killed_server_and_a_deleted_bucket() {
    for version in [OLD, CURRENT] {
        let mut nats = Nats::start(version, 1);
        let state = nats.place.open().await;
        set(&*state.store, "a", "kept").await;
        nats.servers[0].kill();
        assert!(matches!(state.store.get("a").await, Err(StoreError::Unavailable(_))));
        nats.servers[0].restart();
        assert_eq!(patiently(async || state.store.get("a").await).await.unwrap().unwrap().value, "kept");

        nats.client().await.request("$JS.API.STREAM.DELETE.KV_test_state", Bytes::new()).await.unwrap();
        assert_eq!(value(&*state.store, "a").await, None);
        nats.client().await.request("$JS.API.STREAM.DELETE.KV_test_state", Bytes::new()).await.unwrap();
        set(&*state.store, "b", "new").await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_newer_or_foreign_bucket_is_refused() {
    let nats = Nats::start(OLD, 1);
    nats.place.open().await.close().await;
    let config = nats.api("INFO", json!({})).await["config"].clone();
    for (field, value, why) in [
        ("description", json!("hookspan state, format 2"), "has format version 2"),
        ("max_msgs_per_subject", json!(5), "was not made by hookspan"),
    ] {
        let mut config = config.clone();
        config[field] = value;
        nats.api("UPDATE", config).await;
        assert!(nats.place.refusal().await.contains(why), "{field}");
    }
    assert!(nats.place.fresh().with(|options| options.replicas = 3).refusal().await.contains("replicas"));
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn more_keys_than_one_reply_holds_are_all_listed() {
    let nats = Nats::start(OLD, 1);
    let (state, client) = (nats.place.open().await, nats.client().await);
    let keys: Vec<_> = (0..101_000).map(|n| format!("wait/p/{n:0110}")).collect();
    let subject = |key: &String| format!("$KV.test_state.{}", key.replace('/', "."));
    for keys in keys.chunks(1000) {
        for key in &keys[1..] {
            client.publish(subject(key), Bytes::new()).await.unwrap();
        }
        client.request(subject(&keys[0]), Bytes::new()).await.unwrap();
    }
    assert_eq!(patiently(async || state.store.count("wait/p/").await).await.unwrap(), 101_000);
    assert!(patiently(async || state.store.keys("wait/p/").await).await.unwrap() == keys);
}
