//! The port, in front of an intake that the test holds up.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hookspan_core::intake::Accepted;
use hookspan_core::{BusError, Cause, Event, Intake, StoreError};
use hookspan_sources::{Options, Sources};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::{OPEN, build};

type Verdict = oneshot::Sender<Result<Accepted, BusError>>;

struct Asking(mpsc::UnboundedSender<Verdict>);

#[async_trait]
impl Intake for Asking {
    async fn accept(&self, _: Event) -> Result<Accepted, BusError> {
        let (verdict, given) = oneshot::channel();
        self.0.send(verdict).unwrap();
        given.await.unwrap()
    }

    async fn reject(&self, _: Event, _: Cause) -> Result<(), StoreError> {
        panic!("a webhook is refused, never rejected")
    }
}

struct Port {
    address: std::net::SocketAddr,
    publishes: mpsc::UnboundedReceiver<Verdict>,
    stop: CancellationToken,
    served: JoinHandle<()>,
}

impl Port {
    async fn open() -> Self {
        let (asking, publishes) = mpsc::unbounded_channel();
        let state = hookspan_state::memory();
        let sources = Sources::new(Options {
            intake: Arc::new(Asking(asking)),
            store: state.store,
            leases: state.leases,
            public_url: None,
            max_body: 1024,
            request_timeout: Duration::from_secs(60),
            dry_run: false,
        });
        sources.apply(&[build(OPEN).unwrap()]).await;
        let (listener, stop) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), CancellationToken::new());
        let address = listener.local_addr().unwrap();
        Self { address, publishes, served: tokio::spawn(sources.serve(listener, stop.clone())), stop }
    }

    /// Posts, and waits until the event is at the intake.
    async fn post(&mut self, connection: &str) -> (TcpStream, Verdict) {
        let mut client = TcpStream::connect(self.address).await.unwrap();
        let request = format!(
            "POST /hooks/hook HTTP/1.1\r\nhost: a\r\nconnection: {connection}\r\ncontent-length: 2\r\n\r\n{{}}"
        );
        client.write_all(request.as_bytes()).await.unwrap();
        (client, self.publishes.recv().await.unwrap())
    }
}

async fn answer(mut client: TcpStream) -> String {
    let mut text = String::new();
    client.read_to_string(&mut text).await.unwrap();
    text
}

#[tokio::test]
async fn a_publish_finishes_though_the_client_hung_up() {
    let mut port = Port::open().await;
    let (client, abandoned) = port.post("keep-alive").await;
    drop(client);
    // A whole later exchange shows that the server has had its chance to see the hang-up.
    let (client, verdict) = port.post("close").await;
    verdict.send(Ok(Accepted::Queued)).unwrap();
    answer(client).await;
    assert!(abandoned.send(Ok(Accepted::Queued)).is_ok());
}

#[tokio::test]
async fn the_drain_answers_what_is_in_flight_and_waits_for_no_idle_connection() {
    let mut port = Port::open().await;
    let idle = TcpStream::connect(port.address).await.unwrap();
    let (client, verdict) = port.post("keep-alive").await;
    port.stop.cancel();
    assert_eq!(answer(idle).await, "");
    assert!(!port.served.is_finished());
    verdict.send(Ok(Accepted::Queued)).unwrap();
    assert!(answer(client).await.starts_with("HTTP/1.1 200"));
    port.served.await.unwrap();
}

#[tokio::test]
async fn the_answer_is_the_buses_verdict() {
    let mut port = Port::open().await;
    for (given, status, said) in [
        (Ok(Accepted::Duplicate), 200, "duplicate"),
        (Ok(Accepted::Unrouted), 200, "unrouted"),
        (Err(BusError::Unavailable("the disk is full".into())), 503, "the disk is full"),
        (Err(BusError::TooLarge { size: 2, limit: 1, setting: "max_payload" }), 413, "max_payload"),
    ] {
        let (client, verdict) = port.post("close").await;
        verdict.send(given).unwrap();
        let answer = answer(client).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(said), "{answer}");
    }
}
