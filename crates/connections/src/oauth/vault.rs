//! A connection's tokens in the state store, encrypted when `HOOKSPAN_STATE_KEY` is set.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hookspan_core::store::{decode, encode};
use hookspan_core::{Expect, Millis, Secret, Store, StoreError, Uid};
use hookspan_recovery::damage::load_or_set_aside;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf;
use serde::{Deserialize, Serialize};

const KEY_VARIABLE: &str = "HOOKSPAN_STATE_KEY";

/// How many of the file's refresh tokens are remembered.
const SEEDS: usize = 16;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Tokens {
    pub access: Option<String>,
    pub refresh: Option<String>,
    pub obtained: Millis,
    pub expires: Option<Millis>,
}

impl Tokens {
    /// Has both tokens redacted from now on.
    pub fn remembered(self) -> Self {
        self.access.iter().chain(&self.refresh).for_each(|token| drop(Secret::issued(token)));
        self
    }
}

/// What is known of a login.
#[derive(Clone)]
pub(super) struct Record {
    /// The error says why the stored ones cannot be decrypted.
    pub tokens: Result<Tokens, String>,
    /// Digests of the refresh tokens that files have held. There are several, so that replicas with
    /// an old and a new file do not undo each other.
    seeds: Vec<Uid>,
    /// A replica has begun to spend the refresh token, and has not yet saved what it got.
    pub refreshing: bool,
    /// It is stored in clear, though there is a key.
    pub exposed: bool,
    expect: Expect,
}

impl Record {
    /// Notes the file's refresh token. One that was never seen before replaces the stored tokens.
    pub fn sow(&mut self, seed: Option<&Secret>) {
        let Some(seed) = seed else { return };
        let digest = Uid::of(&[seed.expose()]);
        if !self.seeds.contains(&digest) {
            self.seeds.insert(0, digest);
            self.seeds.truncate(SEEDS);
            self.tokens = Ok(Tokens { refresh: Some(seed.expose().into()), ..Tokens::default() });
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    seeds: Vec<Uid>,
    refreshing: bool,
    tokens: Option<Tokens>,
    /// In place of `tokens`: base64 of a nonce and their AES-256-GCM ciphertext.
    sealed: Option<String>,
}

pub(super) struct Vault {
    store: Arc<dyn Store>,
    pub key: String,
    cipher: Option<LessSafeKey>,
}

impl Vault {
    pub fn new(store: Arc<dyn Store>, key: String) -> Self {
        let secret = std::env::var_os(KEY_VARIABLE).unwrap_or_default();
        let secret = Secret::new(secret.to_string_lossy().trim());
        let material = hkdf::Salt::new(hkdf::HKDF_SHA256, b"hookspan state").extract(secret.expose().as_bytes());
        let cipher = material.expand(&[b"oauth tokens"], &AES_256_GCM).ok().filter(|_| !secret.is_empty());
        Self { store, key, cipher: cipher.map(|key| LessSafeKey::new(key.into())) }
    }

    pub async fn load(&self) -> Result<Record, StoreError> {
        let (stored, expect) = match load_or_set_aside::<Stored>(&*self.store, &self.key).await? {
            Some((stored, revision)) => (stored, Expect::Revision(revision)),
            None => (Stored::default(), Expect::Absent),
        };
        let exposed = stored.tokens.is_some() && self.cipher.is_some();
        let tokens = match (&stored.sealed, &self.cipher) {
            (None, _) => Ok(stored.tokens.unwrap_or_default()),
            (Some(_), None) => Err(format!("the stored login is encrypted, and {KEY_VARIABLE} is not set")),
            (Some(sealed), Some(cipher)) => self
                .open(cipher, sealed)
                .ok_or_else(|| format!("the stored login was encrypted with another {KEY_VARIABLE}")),
        };
        Ok(Record {
            tokens: tokens.map(Tokens::remembered),
            seeds: stored.seeds,
            refreshing: stored.refreshing,
            exposed,
            expect,
        })
    }

    /// Writes the record, unless another writer has changed it since it was loaded.
    pub async fn save(&self, record: &mut Record) -> Result<(), StoreError> {
        let tokens = record.tokens.clone().map_err(StoreError::Refused)?;
        let mut stored = Stored { seeds: record.seeds.clone(), refreshing: record.refreshing, ..Stored::default() };
        match &self.cipher {
            Some(cipher) => {
                let sealed = self.seal(cipher, encode(&tokens)?.into());
                stored.sealed =
                    Some(sealed.ok_or_else(|| StoreError::Refused("the tokens cannot be encrypted".into()))?);
            }
            None => stored.tokens = Some(tokens),
        }
        record.expect = Expect::Revision(self.store.save(&self.key, &stored, record.expect, None).await?);
        Ok(())
    }

    // The record's key is authenticated too, so one connection's tokens cannot be passed off as another's.
    fn seal(&self, cipher: &LessSafeKey, mut text: Vec<u8>) -> Option<String> {
        let nonce: [u8; NONCE_LEN] = super::random()?;
        cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(&self.key), &mut text).ok()?;
        Some(STANDARD.encode([&nonce[..], &text].concat()))
    }

    fn open(&self, cipher: &LessSafeKey, sealed: &str) -> Option<Tokens> {
        let mut bytes = STANDARD.decode(sealed).ok()?;
        let (nonce, text) = bytes.split_first_chunk_mut()?;
        decode(&self.key, cipher.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(&self.key), text).ok()?)
            .ok()
    }
}
