//! The rules for keys and conditions that every store applies, so that what works on one works on all.

use hookspan_core::store::ESSENTIAL;
use hookspan_core::{Expect, Revision, StoreError, Write};

/// Well inside what a NATS subject and a PostgreSQL index entry may hold.
const LONGEST: usize = 1024;

/// A subscription cannot begin without its cursor, nor a call be made without its token or its slot at a
/// rate limit. There is one of each for a source or a connection, so they are taken as essential too.
const NEEDED_TO_RUN: [&str; 3] = ["cursor", "limit", "oauth"];

/// Whether a full store still takes it.
pub fn is_essential(key: &str) -> bool {
    let kind = key.split_once('/').map_or(key, |(kind, _)| kind);
    ESSENTIAL.contains(&kind) || NEEDED_TO_RUN.contains(&kind)
}

pub fn check(key: &str) -> Result<(), StoreError> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
    if key.len() <= LONGEST && key.split('/').all(|segment| !segment.is_empty() && segment.bytes().all(plain)) {
        return Ok(());
    }
    Err(StoreError::Refused(format!(
        "{key:?} is no state key: a key is at most {LONGEST} letters, digits, `-` and `_`, in segments joined by `/`"
    )))
}

pub fn check_prefix(prefix: &str) -> Result<(), StoreError> {
    match prefix.strip_suffix('/') {
        Some(key) => check(key),
        None if prefix.is_empty() => Ok(()),
        None => Err(StoreError::Refused(format!("the state prefix {prefix:?} does not end with `/`"))),
    }
}

pub fn check_writes(writes: &[Write]) -> Result<(), StoreError> {
    writes.iter().map(of).try_for_each(check)
}

pub fn of(write: &Write) -> &str {
    let (Write::Put { key, .. } | Write::Delete { key }) = write;
    key
}

/// A text that sorts after every key under `prefix`, and before every later key.
pub fn end_of(prefix: &str) -> String {
    format!("{prefix}~")
}

/// Whether `expect` holds of a key whose live record has the revision `found`.
pub fn meets(expect: Expect, found: Option<Revision>) -> Result<(), StoreError> {
    let holds = match expect {
        Expect::Any => true,
        Expect::Absent => found.is_none(),
        Expect::Revision(revision) => found == Some(revision),
    };
    if holds { Ok(()) } else { Err(StoreError::Conflict) }
}
