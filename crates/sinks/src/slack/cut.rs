//! Shortening Slack text without breaking it.

use unicode_segmentation::UnicodeSegmentation;

const MARKER: &str = "…";
const ENTITIES: [&str; 3] = ["&amp;", "&lt;", "&gt;"];

/// Slack does not say how it counts characters. No way of counting gives more than UTF-16 does.
pub fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

/// Cuts `text` to `limit` characters, with a marker, and never inside a character, an entity or a link.
pub fn cut(text: &mut String, limit: usize) {
    cut_by(length, text, limit);
}

/// As [`cut`], for a limit on the bytes of UTF-8.
pub fn cut_bytes(text: &mut String, limit: usize) {
    cut_by(str::len, text, limit);
}

fn cut_by(length: fn(&str) -> usize, text: &mut String, limit: usize) {
    if length(text) <= limit {
        return;
    }
    let Some(room) = limit.checked_sub(length(MARKER)) else { return text.clear() };
    let end = fitting(length, text, room);
    let Some(link) = link_around(text, end) else {
        text.truncate(url_around(text, end).unwrap_or(end));
        text.push_str(MARKER);
        return;
    };
    // Where the link would not fit even alone, leaving it out would leave next to nothing.
    let label_end = fitting(length, text, room.saturating_sub(1));
    let shortens =
        length(&text[link.clone()]) > limit && text.get(link.start..label_end).is_some_and(|s| s.contains('|'));
    text.truncate(if shortens { label_end } else { link.start });
    text.push_str(MARKER);
    text.extend(shortens.then_some('>'));
}

/// The end of the longest start of `text` that takes at most `room`, in whole characters and entities.
fn fitting(length: fn(&str) -> usize, text: &str, room: usize) -> usize {
    let mut used = 0;
    let over = text.grapheme_indices(true).find(|(_, character)| {
        used += length(character);
        used > room
    });
    let end = over.map_or(text.len(), |(at, _)| at);
    let splits = |&at: &usize| ENTITIES.iter().any(|entity| text[at..].starts_with(entity) && at + entity.len() > end);
    text[..end].rfind('&').filter(splits).unwrap_or(end)
}

/// The `<…>` that a cut at `at` would split.
fn link_around(text: &str, at: usize) -> Option<std::ops::Range<usize>> {
    let (start, last) = (text[..at].rfind(['<', '>'])?, at + text[at..].find(['<', '>'])?);
    // Brackets are not escaped in markdown or plain text, where `a < b` and a later `>` are no link.
    let address = text[start + 1..last].split('|').next()?;
    let is_link = text[start..].starts_with('<') && text[last..].starts_with('>');
    (is_link && !address.starts_with(' ') && !address.contains('\n')).then_some(start..last + 1)
}

/// The start of the bare URL that a cut at `at` would split. Slack would link to the wrong place.
fn url_around(text: &str, at: usize) -> Option<usize> {
    let ends_url = |c: char| !c.is_ascii_graphic() || c == '<' || c == '>';
    let before = text[..at].rsplit(ends_url).next()?;
    let after = text[at..].split(ends_url).next().filter(|rest| !rest.is_empty())?;
    let word_start = at - before.len();
    let word = &text[word_start..at + after.len()];
    let start = word_start + ["https://", "http://"].iter().filter_map(|scheme| word.find(scheme)).min()?;
    (start < at).then_some(start)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shortened(text: &str, limit: usize) -> String {
        let mut text = text.to_owned();
        cut(&mut text, limit);
        text
    }

    #[test]
    fn a_link_that_could_never_fit_keeps_its_address() {
        assert_eq!(shortened("<https://a.b|one &amp; two three>", 22), "<https://a.b|one …>");
    }

    #[test]
    fn a_stray_bracket_is_no_link() {
        assert_eq!(shortened("> a < b and c and d", 12), "> a < b and…");
        assert_eq!(shortened("a < b and c and d > e", 12), "a < b and c…");
    }

    #[test]
    fn any_text_is_cut_as_late_as_fits_and_only_between_its_pieces() {
        let pieces = [
            "a",
            " ",
            "\n",
            "é",
            "e\u{301}",
            "語",
            "😀",
            "👩‍👩‍👧",
            "🇫🇷",
            "&amp;",
            "&lt;",
            "&gt;",
            "|",
            "*",
            "<@U012>",
            "<https://a.b/?c=1&amp;d|x &lt;y&gt; 😀>",
            "https://a.b/c?d=1&amp;e",
        ];
        let mut random = fastrand::Rng::with_seed(0x5eed);
        for _ in 0..3000 {
            let mut chosen = Vec::new();
            for _ in 0..random.usize(..60) {
                chosen.push(pieces[random.usize(..pieces.len())]);
                // Anything else would be a part of the URL.
                chosen.extend(chosen[chosen.len() - 1].starts_with("https").then_some(" "));
            }
            let (text, limit) = (chosen.concat(), random.usize(40..200));
            let mut starts = (0..=chosen.len()).rev().map(|count| chosen[..count].concat());
            let expected = match length(&text) <= limit {
                true => text.clone(),
                false => starts.find(|start| length(start) < limit).unwrap() + "…",
            };
            assert_eq!(shortened(&text, limit), expected, "{text:?} to {limit}");
        }
    }

    #[test]
    fn no_text_and_no_limit_gives_too_long_a_result() {
        let pieces = ["<", ">", "|", "&", "amp;", "http://", "a", " ", "😀", "\u{301}", "\u{200d}"];
        let mut random = fastrand::Rng::with_seed(0x5eed);
        for _ in 0..20_000 {
            let text: String = (0..random.usize(..16)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            let limit = random.usize(..16);
            assert!(length(&shortened(&text, limit)) <= limit, "{text:?} to {limit}");
            let mut in_bytes = text.clone();
            cut_bytes(&mut in_bytes, limit);
            assert!(in_bytes.len() <= limit, "{text:?} to {limit} bytes");
        }
    }
}
