//! Bytes to text, however an editor saved them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// How far the text can be trusted.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Decoded {
    Sure,
    /// Read as Windows-1252, because of the character at this offset.
    Western(usize),
    /// The character at this offset could not be read.
    Unknown(usize),
}

/// Decodes by the byte-order mark, else by the look of the bytes.
pub(crate) fn decode(bytes: &[u8]) -> (String, Decoded) {
    let (encoding, body) = match bytes {
        [0xff, 0xfe, 0, 0, body @ ..] => return utf32(body, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, body @ ..] => return utf32(body, u32::from_be_bytes),
        // YAML starts with an ASCII character, which gives away UTF-16 that has no mark.
        [1..=0x7f, 0, ..] => (UTF_16LE, bytes),
        [0, 1..=0x7f, ..] => (UTF_16BE, bytes),
        _ => Encoding::for_bom(bytes).map_or((UTF_8, bytes), |(encoding, mark)| (encoding, &bytes[mark..])),
    };
    let (text, damaged) = encoding.decode_without_bom_handling(body);
    let first_damage = text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0);
    if !damaged {
        (text.into_owned(), Decoded::Sure)
    } else if encoding == UTF_8 && body.len() == bytes.len() && looks_western(body) {
        (WINDOWS_1252.decode_without_bom_handling(body).0.into_owned(), Decoded::Western(first_damage))
    } else {
        (text.into_owned(), Decoded::Unknown(first_damage))
    }
}

/// Western text has an accent here and there. Cyrillic, Greek and Asian code pages give long runs of
/// high bytes, and a file that is partly UTF-8 is in no one encoding.
fn looks_western(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii()) && bytes.split(u8::is_ascii).all(|run| run.len() < 4)
}

fn utf32(body: &[u8], unit: fn([u8; 4]) -> u32) -> (String, Decoded) {
    let letter = |bytes: &[u8]| char::from_u32(unit(bytes.try_into().ok()?));
    let text: String = body.chunks(4).map(|bytes| letter(bytes).unwrap_or(char::REPLACEMENT_CHARACTER)).collect();
    let verdict = text.find(char::REPLACEMENT_CHARACTER).map_or(Decoded::Sure, Decoded::Unknown);
    (text, verdict)
}

/// The text of a file in UTF-8, UTF-16 or UTF-32, without its byte-order mark. Other encodings give
/// `None`.
pub fn decode_text(bytes: &[u8]) -> Option<String> {
    let (text, verdict) = decode(bytes);
    (verdict == Decoded::Sure).then_some(text)
}

/// Makes every line end a line feed, and drops what joining files leaves behind: byte-order marks at
/// the start of a line, and the end-of-file mark of DOS.
pub(crate) fn tidy(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n")
}
