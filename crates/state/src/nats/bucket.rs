//! Records in one bucket.
//!
//! A record is the one message on its key's subject, and its revision is that message's sequence.
//! A large value is written first as chunks, and the record lists their sequences, so a reader sees
//! all of a value or none. A delete removes the message itself, and leaves no marker.

use std::time::Duration;

use async_nats::HeaderMap;
use bytes::Bytes;
use hookspan_core::{Entry, Expect, Millis, Revision, StoreError, Uid};
use serde_json::json;

use super::api::{Stream, is_full};
use crate::key;

const EXPIRES: &str = "Hookspan-Expires";
const CHUNKS: &str = "Hookspan-Chunks";
/// On a chunk: the key that it was written for.
pub const CHUNK_OF: &str = "Hookspan-Chunk-Of";

/// No key holds this, so it begins the subjects that are not records.
const HIDDEN: char = '=';

/// A read comes back as base64, which must fit in a message too.
const LARGEST_CHUNK: usize = 512 << 10;

/// Pages of a listing overlap by this much, since deletes meanwhile shift the later ones.
const OVERLAP: usize = 20_000;

#[derive(Clone)]
pub struct Bucket(pub Stream);

/// A record's own message, live or expired.
pub struct Head {
    pub revision: Revision,
    pub chunks: Vec<u64>,
    expires: Option<Millis>,
    data: Bytes,
}

impl Head {
    pub fn new(revision: Revision, headers: &HeaderMap, data: Bytes) -> Self {
        let header = |name| headers.get(name).map_or("", |value| value.as_str());
        // `nats kv del` leaves a marker, which counts as a record long expired.
        let marker = headers.get("KV-Operation").map(|_| 0);
        let expires = marker.or(header(EXPIRES).parse().ok()).map(Millis);
        Self { revision, chunks: header(CHUNKS).split(',').filter_map(|n| n.parse().ok()).collect(), expires, data }
    }

    pub fn is_live(&self, stream: &Stream) -> bool {
        self.expires.is_none_or(|expires| stream.now() < expires)
    }
}

impl Bucket {
    fn live_revision(&self, head: Option<&Head>) -> Option<Revision> {
        head.filter(|head| head.is_live(&self.0)).map(|head| head.revision)
    }

    pub fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{}", self.0.bucket, key.replace('/', "."))
    }

    pub async fn head(&self, key: &str) -> Result<Option<Head>, StoreError> {
        let message = self.0.message(json!({"last_by_subj": self.subject(key)})).await?;
        Ok(message.map(|message| Head::new(message.sequence, &message.headers, message.data)))
    }

    pub async fn get(&self, key: &str) -> Result<Option<Entry>, StoreError> {
        let mut incomplete = None;
        'record: while let Some(head) = self.head(key).await?.filter(|head| head.is_live(&self.0)) {
            if incomplete.replace(head.revision) == Some(head.revision) {
                return Err(StoreError::damaged(key, "a part of it is missing"));
            }
            let mut value = Vec::from(head.data);
            for sequence in head.chunks {
                // A chunk goes when its record is replaced or deleted.
                let Some(chunk) = self.0.message(json!({"seq": sequence})).await? else { continue 'record };
                value.extend_from_slice(&chunk.data);
            }
            let expires = head.expires.map(|at| self.0.clock.lock().time_of_day(at));
            return Ok(Some(Entry { value: value.into(), revision: head.revision, expires }));
        }
        Ok(None)
    }

    pub async fn put(
        &self,
        key: &str,
        mut value: Bytes,
        expect: Expect,
        ttl: Option<Duration>,
    ) -> Result<Revision, StoreError> {
        let chunk_size = (self.0.jetstream.client.max_payload() / 2).clamp(1, LARGEST_CHUNK);
        let is_large = value.len() > chunk_size;
        // A small unconditional put saves the read. If it replaces a large value, the sweep finds the chunks.
        let old = if expect == Expect::Any && !is_large { None } else { self.head(key).await? };
        key::meets(expect, self.live_revision(old.as_ref()))?;

        let mut headers = HeaderMap::new();
        let mut chunks = Vec::new();
        if is_large {
            let mut of = HeaderMap::new();
            of.insert(CHUNK_OF, key);
            while !value.is_empty() {
                let subject = self.subject(&format!("{HIDDEN}chunk/{}", Uid::random()));
                let chunk = value.split_to(chunk_size.min(value.len()));
                match self.0.publish(subject, of.clone(), chunk, None).await {
                    Ok(sequence) => chunks.push(sequence),
                    Err(error) => {
                        self.discard(&chunks).await;
                        return Err(error);
                    }
                }
            }
            headers.insert(CHUNKS, chunks.iter().map(u64::to_string).collect::<Vec<_>>().join(","));
        }
        if let Some(ttl) = ttl {
            headers.insert(EXPIRES, (self.0.now() + ttl).0.to_string());
        }
        let after = (expect != Expect::Any).then(|| old.as_ref().map_or(0, |old| old.revision));
        let written = self.0.publish(self.subject(key), headers, value, after).await;
        match (&written, old) {
            (Ok(_), Some(old)) => self.discard(&old.chunks).await,
            (Err(StoreError::Conflict), _) => self.discard(&chunks).await,
            (Err(error), _) if is_full(error) => self.discard(&chunks).await,
            // After any other failure the record may have landed, so its chunks stay.
            _ => {}
        }
        written
    }

    pub async fn delete(&self, key: &str, expect: Expect) -> Result<(), StoreError> {
        let head = self.head(key).await?;
        key::meets(expect, self.live_revision(head.as_ref()))?;
        match head {
            Some(head) if !self.remove(&head).await? && matches!(expect, Expect::Revision(_)) => {
                Err(StoreError::Conflict)
            }
            _ => Ok(()),
        }
    }

    /// Removes this very revision. False if another writer replaced or removed it first.
    pub async fn remove(&self, head: &Head) -> Result<bool, StoreError> {
        let removed = self.0.remove(head.revision).await?;
        self.discard(&head.chunks).await;
        Ok(removed)
    }

    pub async fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let filter = format!("{}>", self.subject(prefix));
        let (mut subjects, mut total) = self.0.subjects(&filter, 0).await?;
        let mut reached = subjects.len();
        while (reached as u64) < total {
            let offset = reached.saturating_sub(OVERLAP);
            let (mut page, new_total) = self.0.subjects(&filter, offset).await?;
            if page.first() > subjects.last() || offset + page.len() <= reached && (reached as u64) < new_total {
                return Err(self.0.unavailable("its keys change faster than they can be listed"));
            }
            (reached, total) = (offset + page.len(), new_total);
            page.retain(|subject| Some(subject) > subjects.last());
            subjects.append(&mut page);
        }
        // `.` and `/` are neighbours in byte order, so the keys sort as their subjects do.
        let root = self.subject("");
        let keys = subjects.iter().filter_map(|subject| subject.strip_prefix(&root));
        Ok(keys.filter(|key| !key.starts_with(HIDDEN)).map(|key| key.replace('.', "/")).collect())
    }

    /// How many keys are under a prefix that is not empty. Asking for a page past the end gets only the total.
    pub async fn count(&self, prefix: &str) -> Result<u64, StoreError> {
        Ok(self.0.subjects(&format!("{}>", self.subject(prefix)), i32::MAX as usize).await?.1)
    }

    /// Removes chunks that no record needs. The sweep gets those that this misses.
    async fn discard(&self, chunks: &[u64]) {
        for &sequence in chunks {
            if self.0.remove(sequence).await.is_err() {
                break;
            }
        }
    }
}
