//! Signature headers: no text panics, and none yields a signature that is empty or of another length.

#![no_main]

use hookspan_sources::signature_headers::{authorization, digest, digests, standard, stripe, timestamp};

libfuzzer_sys::fuzz_target!(|header: &str| {
    let signatures = stripe(header).into_iter().flat_map(|stripe| stripe.signatures).chain(standard(header));
    signatures.for_each(|signature| assert!(!signature.is_empty()));
    for length in [20, 32, 64] {
        assert!(digest(header, length).is_none_or(|digest| digest.len() == length));
        for prefix in ["", "v1=", "a"] {
            assert!(digests(header, prefix, length).iter().all(|digest| digest.len() == length));
        }
    }
    assert!(timestamp(header).is_none_or(|seconds| header.ends_with(&seconds.to_string())));
    authorization(header);
});
