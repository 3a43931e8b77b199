//! Reading a reply's body, once its status is known.

use std::borrow::Cow;
use std::io;

use bytes::Bytes;
use hookspan_body::{DecompressError, decompress};
use hookspan_config::Size;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Version};
use reqwest::Response;
use tokio::time::{Instant, timeout_at};

use super::Client;
use super::errors::{causes, root_cause};
use super::room::Body;
use crate::reply::{Answer, Reply, Unread};

enum Flaw {
    TooLarge,
    Late,
    BrokeOff(reqwest::Error),
    Undecodable(String),
}

impl Client {
    pub(super) async fn download(&self, mut response: Response, is_look_up: bool, deadline: Instant) -> Answer {
        let mut body = self.room.body();
        let received = timeout_at(deadline, receive(&mut response, &mut body)).await.unwrap_or(Err(Flaw::Late));
        let (mut headers, mut bytes) = (std::mem::take(response.headers_mut()), Bytes::from(body.bytes));
        let decoded = received.and_then(|()| self.decode(&mut bytes, &mut headers));
        let reply = Reply { status: response.status(), headers: headers.into(), body: bytes };
        let Err(flaw) = decoded else { return Ok(reply) };
        let may_pass = is_look_up && matches!(flaw, Flaw::Late | Flaw::BrokeOff(_));
        let why = match flaw {
            Flaw::TooLarge => {
                format!("it is larger than the connection's `max_reply` of {}", Size(self.room.max_reply))
            }
            Flaw::Late => format!("it did not end within the `timeout` of {:?}", self.timeout),
            Flaw::BrokeOff(error) => format!("it broke off: {}", root_cause(&error.without_url())),
            Flaw::Undecodable(why) => why,
        };
        Err(Unread::new(reply, &why, may_pass))
    }

    fn decode(&self, body: &mut Bytes, headers: &mut HeaderMap) -> Result<(), Flaw> {
        match decompress(body, headers, self.room.max_reply.try_into().unwrap_or(usize::MAX)) {
            Ok(Cow::Borrowed(_)) => {}
            Ok(Cow::Owned(plain)) => {
                *body = plain.into();
                [CONTENT_ENCODING, CONTENT_LENGTH].into_iter().for_each(|name| drop(headers.remove(name)));
            }
            Err(DecompressError::Unreadable(why)) => return Err(Flaw::Undecodable(why)),
            Err(_) => return Err(Flaw::TooLarge),
        }
        Ok(())
    }
}

async fn receive(response: &mut Response, body: &mut Body<'_>) -> Result<(), Flaw> {
    loop {
        match response.chunk().await {
            Ok(Some(chunk)) if body.add(&chunk).await => {}
            Ok(Some(_)) => return Err(Flaw::TooLarge),
            Ok(None) => return Ok(()),
            // Many servers close without TLS's own last word. curl and browsers take that for the end too.
            Err(error) if ends_by_closing(response) && is_plain_close(&error) => return Ok(()),
            Err(error) => return Err(Flaw::BrokeOff(error)),
        }
    }
}

fn ends_by_closing(response: &Response) -> bool {
    response.version() < Version::HTTP_2
        && ![CONTENT_LENGTH, TRANSFER_ENCODING].iter().any(|name| response.headers().contains_key(name))
}

fn is_plain_close(error: &reqwest::Error) -> bool {
    causes::<io::Error>(error).any(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}
