//! Half an emoji in JSON.

use std::borrow::Cow;

/// Replaces lone surrogates, which JavaScript writes for text that was cut inside an emoji. JSON
/// parsers refuse them, and the rest of the body would be lost.
pub fn whole_characters(json: &str) -> Cow<'_, str> {
    let unit = |at: usize| u16::from_str_radix(json.get(at..)?.strip_prefix("\\u")?.get(..4)?, 16).ok();
    let (mut whole, mut next) = (Cow::from(json), 0);
    for (at, _) in json.match_indices('\\') {
        if at < next {
            continue;
        }
        next = match (unit(at), unit(at + 6)) {
            (Some(0xd800..=0xdbff), Some(0xdc00..=0xdfff)) => at + 12,
            (Some(0xd800..=0xdfff), _) => {
                whole.to_mut().replace_range(at..at + 6, "\\ufffd");
                at + 6
            }
            _ => at + 2,
        };
    }
    whole
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_half_without_its_other_is_replaced() {
        assert_eq!(whole_characters(r"\ud83d \uDE00 \ud83d\ud83d\ude00"), r"\ufffd \ufffd \ufffd\ud83d\ude00");
        assert!(matches!(whole_characters(r"\ud83d\ude00 \\ud83d \é \u00e9 \ud8 \"), Cow::Borrowed(_)));
    }
}
