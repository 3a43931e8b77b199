//! Seeded properties of the signature-header parsers.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use fastrand::Rng;
use hookspan_sources::signature_headers::{Stripe, authorization, digest, standard, stripe, timestamp};

const ROUNDS: u64 = 2000;

fn signatures(rng: &mut Rng) -> Vec<Vec<u8>> {
    (0..rng.usize(1..4)).map(|_| (0..32).map(|_| rng.u8(..)).collect()).collect()
}

#[test]
fn stripe_finds_every_v1_whatever_stands_around_it() {
    for seed in 0..ROUNDS {
        let rng = &mut Rng::with_seed(seed);
        let (signatures, time) = (signatures(rng), rng.u32(..).to_string());
        let mut parts: Vec<_> = signatures.iter().map(|signature| format!("v1={}", hex::encode(signature))).collect();
        for other in [&format!("t={time}"), "v0=00ff", "v10=00", "tt=1", "v1=xyz", "v1=", ""] {
            parts.insert(rng.usize(..=parts.len()), other.into());
        }
        let header = parts.join(if rng.bool() { "," } else { ", " });
        assert_eq!(stripe(&header), Some(Stripe { timestamp: &time, signatures }), "seed {seed}");
    }
}

#[test]
fn standard_finds_every_v1_and_no_other_version() {
    for seed in 0..ROUNDS {
        let rng = &mut Rng::with_seed(seed);
        let signatures = signatures(rng);
        let mut parts: Vec<_> =
            signatures.iter().map(|bytes| format!("v1,{}", BASE64_STANDARD.encode(bytes))).collect();
        for other in ["v1a,AAAA", "v2,AAAA", "v1,", "v1,!", "AAAA", ""] {
            parts.insert(rng.usize(..=parts.len()), other.into());
        }
        assert_eq!(standard(&parts.join(" ")), signatures, "seed {seed}");
    }
}

#[test]
fn a_digest_is_read_in_any_encoding_and_only_whole() {
    for seed in 0..ROUNDS {
        let rng = &mut Rng::with_seed(seed);
        let length = rng.choice([20, 32, 64]).unwrap();
        let bytes: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
        let (standard, url_safe) = (BASE64_STANDARD.encode(&bytes), BASE64_URL_SAFE_NO_PAD.encode(&bytes));
        for text in [hex::encode(&bytes), hex::encode_upper(&bytes), standard, url_safe] {
            assert_eq!(digest(&text, length).as_ref(), Some(&bytes), "seed {seed}");
            let cut = &text[..rng.usize(..text.trim_end_matches('=').len())];
            assert_ne!(digest(cut, length).as_ref(), Some(&bytes), "seed {seed}");
        }
    }
}

#[test]
fn no_text_gives_an_empty_signature_or_a_panic() {
    let pieces =
        ["t=", "v1=", "v1,", ",", " ", "=", "00", "AAAA", "é", "-1", "+1", "Basic ", "Bearer ", "99999999999", "\0"];
    for seed in 0..ROUNDS * 5 {
        let rng = &mut Rng::with_seed(seed);
        let text: String = (0..rng.usize(..8)).map(|_| rng.choice(pieces).unwrap()).collect();
        let found = stripe(&text).map(|header| header.signatures).unwrap_or_default();
        assert!(found.iter().chain(&standard(&text)).all(|signature| !signature.is_empty()), "{text:?}");
        assert!(digest(&text, 3).is_none_or(|bytes| bytes.len() == 3), "{text:?}");
        assert!(timestamp(&text).is_none() || text.bytes().all(|byte| byte.is_ascii_digit()), "{text:?}");
        assert!(authorization(&text).is_none_or(|token| token.len() < text.len()), "{text:?}");
    }
}
