//! An HTTP reply reads the same however its bytes arrive, and never past the limit.
#![no_main]

use futures_util::FutureExt;
use hookspan_connections::Method;
use hookspan_connections::wire::{Room, reply};
use tokio::io::BufReader;

const LIMIT: usize = 64;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let sent = [b"HTTP/1.1 ", bytes].concat();
    let [whole, in_pieces] = [sent.len(), 3].map(|piece| {
        let mut stream = BufReader::with_capacity(piece, &sent[..]);
        let (reply, is_reusable) =
            reply(&mut stream, &Method::GET, &Room::new(LIMIT as u64)).now_or_never().unwrap().ok()?;
        assert!(reply.body.len() <= LIMIT);
        let is_whole = is_reusable || reply.status.is_success();
        Some((reply.status, reply.headers.iter().count(), is_whole.then_some(reply.body), is_reusable))
    });
    assert_eq!(whole, in_pieces);
});
