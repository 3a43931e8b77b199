//! The readable text of some HTML. It is no sanitiser: the result is plain text, escaped as any value is.

const BREAKS: &[&str] =
    &["p", "div", "li", "ul", "ol", "tr", "table", "blockquote", "pre", "hr", "h1", "h2", "h3", "h4", "h5", "h6"];

#[rustfmt::skip]
const ENTITIES: &[(&str, char)] = &[
    ("amp", '&'), ("lt", '<'), ("gt", '>'), ("quot", '"'), ("apos", '\''), ("nbsp", ' '), ("hellip", '…'),
    ("ndash", '–'), ("mdash", '—'), ("lsquo", '‘'), ("rsquo", '’'), ("ldquo", '“'), ("rdquo", '”'), ("laquo", '«'),
    ("raquo", '»'), ("bull", '•'), ("middot", '·'), ("copy", '©'), ("reg", '®'), ("trade", '™'), ("deg", '°'),
    ("times", '×'), ("euro", '€'), ("pound", '£'), ("yen", '¥'), ("cent", '¢'), ("rarr", '→'), ("larr", '←'),
];

/// The names of U+00C0 to U+00FF, in order.
const LETTERS: &str = "Agrave Aacute Acirc Atilde Auml Aring AElig Ccedil Egrave Eacute Ecirc Euml Igrave Iacute Icirc \
    Iuml ETH Ntilde Ograve Oacute Ocirc Otilde Ouml times Oslash Ugrave Uacute Ucirc Uuml Yacute THORN szlig agrave \
    aacute acirc atilde auml aring aelig ccedil egrave eacute ecirc euml igrave iacute icirc iuml eth ntilde ograve \
    oacute ocirc otilde ouml divide oslash ugrave uacute ucirc uuml yacute thorn yuml";

pub(super) fn strip(html: &str) -> String {
    let mut out = String::with_capacity(html.len());
    let mut rest = html;
    // Once a tag fails to end, looking for the end of each later one would take quadratic time.
    let mut tags_end = true;
    while let Some(at) = rest.find(['<', '&']) {
        out.push_str(&rest[..at]);
        let (mark, after) = rest[at..].split_at(1);
        let is_tag =
            mark == "<" && after.starts_with(|c: char| c.is_ascii_alphabetic() || matches!(c, '/' | '!' | '?'));
        let skipped = if is_tag && tags_end {
            let skipped = tag(after, &mut out);
            tags_end = skipped.is_some();
            skipped
        } else if mark == "&" {
            entity(after).map(|(c, after)| {
                out.push(c);
                after
            })
        } else {
            None
        };
        rest = skipped.unwrap_or_else(|| {
            out.push_str(mark);
            after
        });
    }
    out.push_str(rest);
    out.trim().into()
}

/// Skips the tag whose `<` came just before `rest`, and writes the break that it stands for.
fn tag<'a>(rest: &'a str, out: &mut String) -> Option<&'a str> {
    if rest.starts_with("!--") {
        return rest.split_once("-->").map(|(_, after)| after);
    }
    let (mut quote, mut previous) = (None, ' ');
    let end = rest.find(|c: char| {
        match quote {
            Some(open) if c == open => quote = None,
            None if matches!(c, '"' | '\'') && previous == '=' => quote = Some(c),
            _ => {}
        }
        previous = if c.is_whitespace() { previous } else { c };
        c == '>' && quote.is_none()
    })?;
    let (inside, after) = (&rest[..end], &rest[end + 1..]);
    let name = inside.trim_start_matches('/').split(|c: char| !c.is_ascii_alphanumeric()).next()?.to_ascii_lowercase();
    match name.as_str() {
        "script" | "style" if !inside.starts_with('/') => {
            let closes =
                |at: &usize| after.get(at + 2..at + 2 + name.len()).is_some_and(|n| n.eq_ignore_ascii_case(&name));
            return Some(after.match_indices("</").map(|(at, _)| at).find(closes).map_or("", |at| &after[at..]));
        }
        "br" => out.push('\n'),
        "td" | "th" if !out.ends_with(char::is_whitespace) => out.push(' '),
        name if BREAKS.contains(&name) && !out.ends_with('\n') => out.push('\n'),
        _ => {}
    }
    Some(after)
}

/// Reads the entity whose `&` came just before `rest`.
fn entity(rest: &str) -> Option<(char, &str)> {
    let end = rest.bytes().take(10).position(|byte| byte == b';')?;
    let name = &rest[..end];
    let c = if let Some(digits) = name.strip_prefix("#x").or_else(|| name.strip_prefix("#X")) {
        char::from_u32(u32::from_str_radix(digits, 16).ok()?)?
    } else if let Some(digits) = name.strip_prefix('#') {
        char::from_u32(digits.parse().ok()?)?
    } else if let Some((_, c)) = ENTITIES.iter().find(|(known, _)| *known == name) {
        *c
    } else {
        LETTERS.split(' ').zip('\u{c0}'..).find(|(known, _)| *known == name)?.1
    };
    Some((c, &rest[end + 1..]))
}
