//! Sending a large body so that an early answer is heard.
//!
//! A server may answer 413 without reading the body, and close. A write that meets the close fails, and
//! hyper then drops the answer unread. So a large body goes in pieces, with time to listen before each.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use reqwest::Body;

/// This much goes in one write.
const PIECE: usize = 60 << 10;

const PAUSE: Duration = Duration::from_millis(1);

pub(super) fn body(whole: &Bytes) -> Body {
    if whole.len() <= PIECE {
        return whole.clone().into();
    }
    let pieces: Vec<_> = whole.chunks(PIECE).map(|piece| whole.slice_ref(piece)).collect();
    // Most servers decide on the headers alone, so they get as long for that as all the other pauses take.
    let pauses = std::iter::once(PAUSE * pieces.len() as u32).chain(std::iter::repeat(PAUSE));
    Body::wrap(StreamBody::new(stream::iter(pauses.zip(pieces)).then(|(pause, piece)| async move {
        tokio::time::sleep(pause).await;
        Ok::<_, Infallible>(Frame::data(piece))
    })))
}
