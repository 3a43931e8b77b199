//! Undoing `Content-Encoding`, within a limit.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

/// Each layer may take as long as the limit allows.
const MOST_LAYERS: usize = 3;

#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecompressError {
    TooLarge,
    Unreadable(String),
}

/// Whether [`decompress`] may have anything to do.
pub fn is_compressed(body: &[u8], headers: &HeaderMap) -> bool {
    is_gzip(body) || headers.contains_key(CONTENT_ENCODING)
}

/// Undoes gzip and deflate, to at most `limit` bytes. Gzip is known by its first bytes, declared or not.
pub fn decompress<'a>(body: &'a [u8], headers: &HeaderMap, limit: usize) -> Result<Cow<'a, [u8]>, DecompressError> {
    if body.is_empty() || !is_compressed(body, headers) {
        return Ok(body.into());
    }
    let mut layers = declared(headers);
    if layers.len() > MOST_LAYERS {
        return Err(DecompressError::Unreadable(format!("the body is compressed more than {MOST_LAYERS} times")));
    }
    if layers.is_empty() && is_gzip(body) {
        layers.push("gzip".into());
    }
    layers.iter().try_rfold(body.into(), |body: Cow<[u8]>, name| undo(name, &body, limit).map(Cow::Owned))
}

/// The codings, in the order in which they were applied.
fn declared(headers: &HeaderMap) -> Vec<String> {
    let names = headers.get_all(CONTENT_ENCODING).iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let names = names.map(|name| String::from_utf8_lossy(name.trim_ascii()).to_lowercase());
    // Some put their charset here.
    let is_nothing = |name: &str| {
        matches!(name, "" | "identity" | "none" | "binary")
            || encoding_rs::Encoding::for_label(name.as_bytes()).is_some()
    };
    names.filter(|name| !is_nothing(name)).collect()
}

fn undo(name: &str, body: &[u8], limit: usize) -> Result<Vec<u8>, DecompressError> {
    let (name, reader): (_, Box<dyn Read>) = match name {
        _ if is_gzip(body) || matches!(name, "gzip" | "x-gzip") => ("gzip", Box::new(MultiGzDecoder::new(body))),
        "deflate" if is_zlib(body) => (name, Box::new(ZlibDecoder::new(body))),
        // IIS and .NET leave the wrapper out.
        "deflate" => (name, Box::new(DeflateDecoder::new(body))),
        _ => {
            let reason = format!("Content-Encoding {name:?} is not supported: use gzip, or none");
            return Err(DecompressError::Unreadable(reason));
        }
    };
    let mut plain = Vec::new();
    match reader.take((limit as u64).saturating_add(1)).read_to_end(&mut plain) {
        Ok(length) if length > limit => Err(DecompressError::TooLarge),
        Ok(_) => Ok(plain),
        Err(error) => Err(DecompressError::Unreadable(format!("the {name} body is damaged or cut short: {error}"))),
    }
}

fn is_gzip(body: &[u8]) -> bool {
    body.starts_with(&[0x1f, 0x8b])
}

/// RFC 1950: the method is 8, and the first two bytes are a multiple of 31.
fn is_zlib(body: &[u8]) -> bool {
    matches!(*body, [method, flags, ..] if method & 0x0f == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31))
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

    use super::*;

    const PLAIN: &[u8] =
        br#"{"title": "some text that is long enough to be worth compressing, compressing, compressing"}"#;

    fn all(mut reader: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn cases() -> [(&'static str, Vec<u8>); 5] {
        let gzip = |bytes: &[u8]| all(GzEncoder::new(bytes, Compression::fast()));
        let zlib = all(ZlibEncoder::new(PLAIN, Compression::fast()));
        [
            ("GZIP", gzip(PLAIN)),
            ("utf-8", gzip(PLAIN)),
            ("deflate, gzip", gzip(&zlib)),
            ("deflate", zlib),
            ("deflate", all(DeflateEncoder::new(PLAIN, Compression::fast()))),
        ]
    }

    fn read(coding: &str, body: &[u8], limit: usize) -> Result<Vec<u8>, DecompressError> {
        decompress(body, &HeaderMap::from_iter([(CONTENT_ENCODING, coding.parse().unwrap())]), limit).map(Vec::from)
    }

    #[test]
    fn each_coding_is_undone_within_the_limit() {
        for (coding, body) in cases() {
            assert_eq!(read(coding, &body, 1000).unwrap(), PLAIN, "{coding}");
            assert_eq!(read(coding, &body, PLAIN.len() - 1), Err(DecompressError::TooLarge), "{coding}");
        }
    }

    #[test]
    fn a_body_that_is_cut_short_never_reads_as_a_shorter_one() {
        for (coding, body) in cases() {
            for length in 2..body.len() {
                let read = read(coding, &body[..length], 1000);
                assert!(matches!(read, Err(DecompressError::Unreadable(_))), "{coding} at {length}: {read:?}");
            }
        }
    }
}
