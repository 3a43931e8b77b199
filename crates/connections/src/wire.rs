//! Reads an HTTP/1.1 reply from a stream. Nothing in hookspan uses it: it stays for programs that do.

use std::mem::MaybeUninit;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use httparse::Status;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use crate::client::Body;
pub use crate::client::Room;
use crate::reply::Reply;

const MOST_HEADERS: usize = 100;
const LONGEST_HEAD: usize = 256 << 10;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug)]
pub enum Broken {
    /// Nothing was sent.
    Connecting(BoxError),
    Talking(BoxError),
    /// A successful reply was longer than allowed.
    TooLong(StatusCode),
}

fn talking(error: impl Into<BoxError>) -> Broken {
    Broken::Talking(error.into())
}

fn cut_short() -> Broken {
    talking("connection closed before message completed")
}

/// How the end of a body is known.
#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Length(u64),
    Chunks,
    Close,
}

struct Head {
    status: StatusCode,
    headers: HeaderMap,
    framing: Framing,
    keeps_open: bool,
}

/// Reads the reply to `method`, and says whether the connection can carry another request.
pub async fn reply(
    stream: &mut (impl AsyncBufRead + Unpin),
    method: &Method,
    room: &Room,
) -> Result<(Reply, bool), Broken> {
    let mut text = Vec::new();
    let Head { status, headers, framing, keeps_open } = loop {
        let (before, read) = (text.len(), stream.fill_buf().await.map_err(talking)?);
        if read.is_empty() {
            return Err(cut_short());
        }
        text.extend_from_slice(read);
        let head = parse_head(&mut text, method)?;
        stream.consume(text.len() - before);
        match head {
            Some(head) if head.status.is_informational() => text.clear(),
            Some(head) => break head,
            None => {}
        }
    };
    let mut body = room.body();
    let is_whole = match framing {
        Framing::Length(length) => read(stream, &mut body, Some(length)).await?,
        Framing::Chunks => Box::pin(read_chunks(stream, &mut body)).await?,
        Framing::Close => read(stream, &mut body, None).await?,
    };
    if !is_whole && status.is_success() {
        return Err(Broken::TooLong(status));
    }
    let is_reusable = keeps_open && is_whole && framing != Framing::Close;
    Ok((Reply { status, headers: headers.into(), body: body.bytes.into() }, is_reusable))
}

/// None while the head is not whole. Once it is, what follows it is cut off `text`.
fn parse_head(text: &mut Vec<u8>, method: &Method) -> Result<Option<Head>, Broken> {
    let (mut reply, mut room) = (httparse::Response::new(&mut []), [MaybeUninit::uninit(); MOST_HEADERS]);
    let parsed = httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut reply, text, &mut room);
    let length = match parsed.map_err(|error| talking(format!("the reply is not HTTP/1: {error}")))? {
        Status::Complete(length) => length,
        Status::Partial if text.len() > LONGEST_HEAD => return Err(talking("the reply's headers pass 256KiB")),
        Status::Partial => return Ok(None),
    };
    let status = StatusCode::from_u16(reply.code.unwrap_or_default()).map_err(talking)?;
    if status == StatusCode::SWITCHING_PROTOCOLS {
        return Err(talking("the server switched protocols unasked"));
    }
    let values = |name: &'static str| {
        let named = reply.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.flat_map(|header| header.value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    };
    let mut lengths = values("content-length")
        .map(|digits| std::str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok());
    let is_bare = method == Method::HEAD || matches!(status.as_u16(), ..200 | 204 | 304);
    let framing = match (values("transfer-encoding").next_back(), lengths.next()) {
        _ if is_bare => Framing::Length(0),
        (Some(coding), _) if coding.eq_ignore_ascii_case(b"chunked") => Framing::Chunks,
        (Some(_), _) | (None, None) => Framing::Close,
        (None, Some(Some(length))) if lengths.all(|other| other == Some(length)) => Framing::Length(length),
        (None, Some(_)) => return Err(talking("the reply's Content-Length is not one number")),
    };
    let keeps_open = reply.version == Some(1) && !values("connection").any(|word| word.eq_ignore_ascii_case(b"close"));
    drop(lengths);
    let headers = reply
        .headers
        .iter()
        .filter_map(|header| HeaderName::try_from(header.name).ok().zip(HeaderValue::from_bytes(header.value).ok()));
    let headers = headers.collect();
    text.truncate(length);
    Ok(Some(Head { status, headers, framing, keeps_open }))
}

/// Reads so many bytes, or with None all that there are. False if the body wants no more.
async fn read(
    stream: &mut (impl AsyncBufRead + Unpin),
    body: &mut Body<'_>,
    length: Option<u64>,
) -> Result<bool, Broken> {
    let mut left = length.unwrap_or(u64::MAX);
    while left > 0 {
        let read = stream.fill_buf().await.map_err(talking)?;
        let count = read.len().min(usize::try_from(left).unwrap_or(usize::MAX));
        if count == 0 {
            return if length.is_none() { Ok(true) } else { Err(cut_short()) };
        }
        if !body.add(&read[..count]).await {
            return Ok(false);
        }
        stream.consume(count);
        left -= count as u64;
    }
    Ok(true)
}

async fn read_chunks(stream: &mut (impl AsyncBufRead + Unpin), body: &mut Body<'_>) -> Result<bool, Broken> {
    let malformed = || talking("a chunk of the reply is malformed");
    loop {
        let size = line(stream).await?;
        // httparse reads a line with no digits as the last chunk, which would cut the body short.
        match httparse::parse_chunk_size(&size).ok().filter(|_| size[0].is_ascii_hexdigit()) {
            Some(Status::Complete((_, 0))) => break,
            Some(Status::Complete((_, size))) if !read(stream, body, Some(size)).await? => return Ok(false),
            Some(Status::Complete(_)) if line(stream).await? == b"\r\n" => {}
            _ => return Err(malformed()),
        }
    }
    while !line(stream).await?.trim_ascii().is_empty() {}
    Ok(true)
}

/// A line, with its end.
async fn line(stream: &mut (impl AsyncBufRead + Unpin)) -> Result<Vec<u8>, Broken> {
    let mut line = Vec::new();
    stream.take(LONGEST_HEAD as u64).read_until(b'\n', &mut line).await.map_err(talking)?;
    if line.ends_with(b"\n") { Ok(line) } else { Err(cut_short()) }
}

#[cfg(test)]
mod tests {
    use tokio::io::BufReader;

    use super::*;

    /// The body, whether the connection is reusable, and what was left unread. However the bytes arrive, it is the same.
    async fn read(method: Method, sent: &str) -> Option<(String, bool, String)> {
        let mut outcomes = Vec::new();
        for piece in [1, 2, 7, 4096] {
            let (mut stream, mut rest) = (BufReader::with_capacity(piece, sent.as_bytes()), String::new());
            let outcome = reply(&mut stream, &method, &Room::new(10)).await;
            stream.read_to_string(&mut rest).await.unwrap();
            outcomes.push(outcome.ok().map(|(reply, is_reusable)| (reply.text().into_owned(), is_reusable, rest)));
        }
        outcomes.dedup();
        assert_eq!(outcomes.len(), 1, "{sent:?}: {outcomes:?}");
        outcomes.remove(0)
    }

    const OK: &str = "HTTP/1.1 200 OK\r\n";
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n\r\n";

    #[tokio::test]
    async fn a_body_ends_where_its_framing_says() {
        for (sent, body, is_reusable) in [
            (format!("{OK}Content-Length: 2\r\n\r\nab"), "ab", true),
            (format!("{OK}content-length: 2, 2\r\ncontent-length:2\r\n\r\nab"), "ab", true),
            (format!("{OK}Content-Length: 2\r\nConnection: keep-alive, Close\r\n\r\nab"), "ab", false),
            (format!("{CHUNKED}1;x=y\r\na\r\n02\r\n\r\n\r\n0\r\nTrailer: 1\r\n\r\n"), "a\r\n", true),
            (format!("{OK}Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n"), "ab", true),
            (
                format!("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103\r\nLink: a\r\n\r\n{OK}Content-Length: 0\r\n\r\n"),
                "",
                true,
            ),
            ("HTTP/1.1 204 No Content\r\n\r\n".into(), "", true),
            ("HTTP/1.1 204 No Content\r\nContent-Length: \r\n\r\n".into(), "", true),
            ("HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n".into(), "", true),
            ("HTTP/1.0 200 OK\nContent-Length: 2\n\nab".into(), "ab", false),
        ] {
            assert_eq!(
                read(Method::GET, &format!("{sent}next")).await,
                Some((body.into(), is_reusable, "next".into()))
            );
        }
        assert_eq!(read(Method::GET, &format!("{OK}\r\nall")).await, Some(("all".into(), false, "".into())));
        assert_eq!(
            read(Method::HEAD, &format!("{OK}Content-Length: 9\r\n\r\n")).await,
            Some(("".into(), true, "".into()))
        );
    }

    #[tokio::test]
    async fn a_reply_that_is_cut_short_unclear_or_too_long_is_no_success() {
        for whole in [format!("{OK}Content-Length: 2\r\n\r\nab"), format!("{CHUNKED}2\r\nab\r\n0\r\n\r\n")] {
            for length in 0..whole.len() {
                assert_eq!(read(Method::GET, &whole[..length]).await, None, "{:?}", &whole[..length]);
            }
        }
        let lengths = ["1, 2", "1\r\nContent-Length: 2", "+2", "-1", "two", "", "99999999999999999999", "11"];
        let chunks = ["\r\n\r\n", "x\r\n", "1\r\nab\r\n", "1\na\n", "fffffffffffffffff\r\n", "b\r\n01234567890\r\n"];
        let lengths = lengths.map(|length| format!("{OK}Content-Length: {length}\r\n\r\n01234567890"));
        let others = ["SSH-2.0-server\r\n".into(), "HTTP/1.1 101 Switching\r\n\r\n".into(), format!("{OK}a b\r\n\r\n")];
        for sent in lengths.into_iter().chain(chunks.map(|chunk| format!("{CHUNKED}{chunk}0\r\n\r\n"))).chain(others) {
            assert_eq!(read(Method::GET, &sent).await, None, "{sent:?}");
        }
        let endless = format!("{OK}a: {}", "b".repeat(2 * LONGEST_HEAD));
        let error = reply(&mut BufReader::new(endless.as_bytes()), &Method::GET, &Room::new(10)).await.unwrap_err();
        assert!(format!("{error:?}").contains("256KiB"));
    }

    #[tokio::test]
    async fn a_long_error_page_gives_its_status_and_ends_the_connection() {
        let sent = "HTTP/1.1 503 Busy\r\nRETRY-after:  7 \r\nContent-Length: 11\r\n\r\n01234567890";
        let (reply, is_reusable) = reply(&mut sent.as_bytes(), &Method::GET, &Room::new(10)).await.unwrap();
        assert_eq!((reply.status.as_u16(), reply.retry_after().unwrap().as_secs(), is_reusable), (503, 7, false));
    }
}
