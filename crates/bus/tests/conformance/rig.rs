//! A fresh namespace on one kind of bus.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use hookspan_bus::Options;
use hookspan_core::{Bus, Entry, Expect, Revision, Store, StoreError, Uid, Write};

use crate::servers;
pub use crate::words::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Embedded,
    NatsOld,
    NatsCurrent,
    RabbitMq,
}

pub struct Rig {
    pub kind: Kind,
    pub port: u16,
    pub options: Options,
    pub store: Arc<dyn Store>,
    _dir: tempfile::TempDir,
}

impl Rig {
    pub fn new(kind: Kind) -> Self {
        let port = match kind {
            Kind::Embedded => 0,
            Kind::NatsOld => *servers::NATS_OLD,
            Kind::NatsCurrent => *servers::NATS_CURRENT,
            Kind::RabbitMq => *servers::RABBITMQ,
        };
        let dir = tempfile::tempdir().unwrap();
        let options = Options {
            url: url(kind, port),
            namespace: format!("test{}", Uid::random()),
            data_dir: dir.path().into(),
            max_bytes: 64 << 20,
            replicas: 1,
            access: Default::default(),
        };
        Self { kind, port, options, store: Arc::new(Shared(hookspan_state::memory().store)), _dir: dir }
    }

    /// Each bus that this opens is another replica.
    pub async fn open(&self) -> Arc<dyn Bus> {
        self.open_at(self.port).await
    }

    pub async fn open_at(&self, port: u16) -> Arc<dyn Bus> {
        let options = Options { url: url(self.kind, port), ..self.options.clone() };
        patiently(async || hookspan_bus::open(&options, self.store.clone()).await).await
    }

    /// A bus on which the consumer `p` reads the source `a`.
    pub async fn open_with_p(&self) -> Arc<dyn Bus> {
        let bus = self.open().await;
        declare(&*bus, "p", &["a"]).await;
        bus
    }
}

fn url(kind: Kind, port: u16) -> String {
    match kind {
        Kind::Embedded => "embedded".into(),
        Kind::NatsOld | Kind::NatsCurrent => format!("nats://127.0.0.1:{port}"),
        Kind::RabbitMq => format!("amqp://127.0.0.1:{port}"),
    }
}

/// A store in memory that the replicas of one test share.
struct Shared(Arc<dyn Store>);

#[async_trait]
impl Store for Shared {
    async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        self.0.get(key).await
    }

    async fn put(
        &self,
        key: &str,
        value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        self.0.put(key, value, expect, ttl).await
    }

    async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        self.0.delete(key, expect).await
    }

    async fn write(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        self.0.write(writes).await
    }

    async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        self.0.keys(prefix).await
    }

    async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        self.0.count(prefix).await
    }

    fn is_shared(&self) -> bool {
        true
    }
}
