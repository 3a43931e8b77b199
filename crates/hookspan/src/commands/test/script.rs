//! Stands where the network would, for one test at a time.

use bytes::Bytes;
use hookspan_connections::{Canned, Reply, Sent};
use http::{HeaderMap, Method};
use parking_lot::Mutex;

use crate::plan::cases::CannedReply;

/// A request that a step made.
pub struct Request {
    pub connection: String,
    pub method: Method,
    pub path: String,
    pub query: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Default)]
pub struct Script(Mutex<(Vec<Request>, Vec<CannedReply>)>);

impl Script {
    pub fn begin(&self, replies: &[CannedReply]) {
        *self.0.lock() = (Vec::new(), replies.to_vec());
    }

    /// The requests that were made, and the replies that none of them took.
    pub fn finish(&self) -> (Vec<Request>, Vec<CannedReply>) {
        std::mem::take(&mut *self.0.lock())
    }
}

/// A path as a test writes it, with or without the first slash.
pub fn rooted(path: &str) -> String {
    format!("/{}", path.trim().trim_start_matches('/'))
}

impl Canned for Script {
    fn reply(&self, sent: &Sent<'_>) -> Option<Reply> {
        let (requests, replies) = &mut *self.0.lock();
        let path = rooted(sent.path);
        let fitting = replies.iter().position(|reply| {
            reply.connection.as_ref().is_none_or(|name| name == sent.connection)
                && reply.method.as_ref().is_none_or(|method| method.eq_ignore_ascii_case(sent.method.as_str()))
                && reply.path.as_ref().is_none_or(|written| rooted(written) == path)
        });
        requests.push(Request {
            connection: sent.connection.into(),
            method: sent.method.clone(),
            path,
            query: sent.url.query().unwrap_or_default().into(),
            headers: sent.headers.clone(),
            body: sent.body.clone(),
        });
        let CannedReply { status, headers, body, .. } = replies.remove(fitting?);
        Some(Reply { status, headers: (&headers).into(), body: body.into() })
    }
}
