//! 128-bit identifiers that are safe in any store key, subject or header.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasherDefault, Hasher};
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// An identifier written as 32 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Uid(pub u128);

impl Uid {
    /// A new identifier. It is unique, but no secret.
    pub fn random() -> Self {
        use std::hash::{BuildHasher, RandomState};
        use std::sync::LazyLock;
        use std::sync::atomic::{AtomicU64, Ordering};

        #[cfg(feature = "simulation")]
        if crate::simulation::is_on() {
            return Self(fastrand::u128(..));
        }
        // `RandomState` is keyed by the operating system, so replicas that start in the same
        // instant still differ.
        static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        static COUNTER: AtomicU64 = AtomicU64::new(0);
        let count = COUNTER.fetch_add(1, Ordering::Relaxed);
        let half = |side: u8| u128::from(KEYS.hash_one((count, side)));
        Self(half(0) << 64 | half(1))
    }

    /// The identifier of some text. It is the same in every process and release, so it may be stored.
    pub fn of(parts: &[&str]) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update((part.len() as u32).to_be_bytes());
            hash.update(part);
        }
        let mut half = [0; 16];
        half.copy_from_slice(&hash.finalize()[..16]);
        Self(u128::from_be_bytes(half))
    }
}

impl std::fmt::Display for Uid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from(*self))
    }
}

impl FromStr for Uid {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

impl From<Uid> for String {
    fn from(uid: Uid) -> Self {
        let digits =
            uid.0.to_be_bytes().map(|byte| [byte >> 4, byte & 15].map(|half| b"0123456789abcdef"[usize::from(half)]));
        String::from_utf8(digits.as_flattened().to_vec()).unwrap_or_default()
    }
}

impl TryFrom<String> for Uid {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

pub type UidMap<V> = HashMap<Uid, V, BuildHasherDefault<Halves>>;
pub type UidSet = HashSet<Uid, BuildHasherDefault<Halves>>;

/// A [`Uid`] is random already, and hashing it again would be most of the cost of a look-up.
#[derive(Default)]
pub struct Halves(u64);

impl Hasher for Halves {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
    }

    fn write_u128(&mut self, uid: u128) {
        self.0 = (uid >> 64) as u64 ^ uid as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_form_round_trips_with_leading_zeros() {
        assert_eq!(Uid(0xab).to_string(), format!("{:032x}", 0xab));
        let uid = Uid::random();
        assert_eq!(uid.to_string().parse(), Ok(uid));
    }

    #[test]
    fn parts_do_not_run_together() {
        assert_ne!(Uid::of(&["ab", "c"]), Uid::of(&["a", "bc"]));
    }
}
