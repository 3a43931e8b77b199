//! Finding a list's next page in `Link`, as RFC 8288 writes it.

/// The target of the link whose `rel` holds `next`. Targets and quoted values may hold commas.
pub(crate) fn next_link(mut header: &str) -> Option<&str> {
    loop {
        let (target, rest) = header.split_once('<')?.1.split_once('>')?;
        let mut is_quoted = false;
        let mut ends = |c: char, end: char| {
            is_quoted ^= c == '"';
            c == end && !is_quoted
        };
        let parameters;
        (parameters, header) = rest.split_once(|c| ends(c, ',')).unwrap_or((rest, ""));
        let mut pairs = parameters.split(|c| ends(c, ';')).filter_map(|parameter| parameter.split_once('='));
        let relations = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case("rel")).map_or("", |(_, value)| value);
        if relations.split(['"', ' ']).any(|relation| relation.eq_ignore_ascii_case("next")) {
            return Some(target.trim());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_link_is_found_among_others_however_it_is_written() {
        for header in [
            r#"<a?x=1,2>; rel="next""#,
            r#"<p>; rel="prev", <a?x=1,2>;REL=Next"#,
            r#"<p>; title="<b>; rel=next, more"; rel=prev,<a?x=1,2>; type=json; rel="last next""#,
        ] {
            assert_eq!(next_link(header), Some("a?x=1,2"), "{header}");
        }
        assert_eq!(["", "<a>", "<a>; rel=nextish", "<a; rel=next", "<a>; title=next"].map(next_link), [None; 5]);
    }
}
