//! Whether a template's time can grow faster than the size of what it reads.

use super::{Block, Part, Term};

/// `level` counts the enclosing `#each` and `#with` blocks, and `looped` is the level of the `#each` among them.
pub(super) fn is_steep(parts: &[Part], level: usize, looped: Option<usize>) -> bool {
    parts.iter().any(|part| match part {
        Part::Text(_) => false,
        Part::Value { term, .. } => multiplies(term, looped),
        Part::Block { kind, term, body, otherwise } => {
            let in_body = match kind {
                Block::Each => looped.is_some() || is_steep(body, level + 1, Some(level + 1)),
                Block::With => is_steep(body, level + 1, looped),
                Block::If | Block::Unless => is_steep(body, level, looped),
            };
            in_body || multiplies(term, looped) || is_steep(otherwise.as_deref().unwrap_or_default(), level, looped)
        }
    })
}

fn multiplies(term: &Term, looped: Option<usize>) -> bool {
    match term {
        Term::Literal(_) => false,
        Term::Path(path) => looped.is_some_and(|level| path.level < level),
        Term::Call(helper, terms) => {
            let repeats_a_value = matches!(helper.name, "replace" | "join" | "date")
                && terms[1..].iter().any(|term| !matches!(term, Term::Literal(_)));
            // Markdown has inputs that take its parsers far longer than their size suggests.
            repeats_a_value || helper.name == "mrkdwn" || terms.iter().any(|term| multiplies(term, looped))
        }
    }
}
