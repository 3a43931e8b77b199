//! The patterns of `types`, in which `*` is a wildcard.

/// Whether an event's type is among `types`. With none, every type is.
pub fn takes(types: &[String], kind: &str) -> bool {
    types.is_empty() || types.iter().any(|pattern| matches(pattern, kind))
}

/// The patterns that take what either of these takes.
pub fn either(one: &[String], other: &[String]) -> Vec<String> {
    if one.is_empty() || other.is_empty() {
        return Vec::new();
    }
    one.iter().chain(other.iter().filter(|pattern| !one.contains(pattern))).cloned().collect()
}

/// Whether `text` fits a pattern in which `*` stands for any run of characters.
pub fn matches(pattern: &str, text: &str) -> bool {
    let Some(star) = pattern.bytes().position(|byte| byte == b'*') else { return pattern == text };
    let Some(mut rest) = text.strip_prefix(&pattern[..star]) else { return false };
    let mut parts = pattern[star + 1..].split('*');
    let last = parts.next_back().unwrap_or_default();
    for part in parts {
        let Some(at) = rest.find(part) else { return false };
        rest = &rest[at + part.len()..];
    }
    rest.ends_with(last)
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_run_and_nothing_else_is_special() {
        for (pattern, text, expected) in [
            ("note.create", "note.create", true),
            ("note.create", "notexcreate", false),
            ("note", "note.create", false),
            ("*", "", true),
            ("note.*", "note.create", true),
            ("*.create", "note.create", true),
            ("*.create", "note.created", false),
            ("a*b*c", "a.b.b.c", true),
            ("a*b*c", "a.c", false),
            ("ab*ba", "aba", false),
        ] {
            assert_eq!(matches(pattern, text), expected, "{pattern} on {text}");
        }
    }
}
