//! Errors and warnings about files, and how they are shown.

use std::fmt::{self, Display};

use hookspan_core::{Uid, redact};

use crate::Position;
use crate::mask::shown_line;
use crate::position::Standing;

/// Past this many messages, the first ones would only scroll out of sight.
const MOST_SHOWN: usize = 200;

/// One error or warning.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    is_error: bool,
    message: String,
    position: Position,
    other: Option<(String, Position)>,
    help: Option<String>,
}

impl Diagnostic {
    /// Says what to do about it.
    pub fn help(&mut self, help: impl Display) -> &mut Self {
        self.help = Some(help.to_string());
        self
    }

    /// Points at a second place.
    pub fn also(&mut self, at: &Position, label: impl Display) -> &mut Self {
        self.other = Some((label.to_string(), at.clone()));
        self
    }

    /// Offers the candidate that `word` most likely meant. If none is close, and there is no other
    /// help, it lists them.
    pub fn suggest(&mut self, word: &str, candidates: impl IntoIterator<Item = impl AsRef<str>>) -> &mut Self {
        let candidates: Vec<String> = candidates.into_iter().map(|name| name.as_ref().to_owned()).collect();
        match (closest(word, candidates.iter().map(String::as_str)), candidates.as_slice()) {
            (Some(meant), _) => self.help(format!("did you mean \"{meant}\"?")),
            (None, _) if self.help.is_some() => self,
            (None, []) => self,
            (None, [only]) => self.help(format!("the only choice is \"{only}\"")),
            (None, all) if all.len() > 20 => self.help(format!("the choices are {}, …", all[..20].join(", "))),
            (None, all) => self.help(format!("the choices are {}", all.join(", "))),
        }
    }
}

/// The candidate that `word` is most likely a slip for.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let letters = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let word = letters(word);
    let scored = candidates.into_iter().filter_map(|candidate| {
        let name = letters(candidate);
        let (shorter, longer) = if name.len() < word.len() { (&name, &word) } else { (&word, &name) };
        let distance = if longer.len() > 100 { longer.len() } else { strsim::osa_distance(&word, &name) };
        let slip = distance <= (longer.len() / 3).clamp(1, 3) && distance < shorter.len();
        let part = shorter.len() >= 3 && (longer.starts_with(shorter) || longer.ends_with(shorter));
        (slip || part).then_some(((!slip, distance), candidate))
    });
    scored.min_by_key(|(score, _)| *score).map(|(_, candidate)| candidate)
}

fn show(f: &mut fmt::Formatter<'_>, at: &Position) -> fmt::Result {
    if !at.path().as_os_str().is_empty() {
        write!(f, "\n  ┌ {at}")?;
    }
    shown_line(at).map_or(Ok(()), |line| write!(f, "\n  │ {line}"))
}

impl Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", if self.is_error { "error" } else { "warning" }, redact(&self.message))?;
        show(f, &self.position)?;
        if let Some((label, at)) = &self.other {
            write!(f, "\n  {label}:")?;
            show(f, at)?;
        }
        self.help.as_ref().map_or(Ok(()), |help| write!(f, "\n  help: {}", redact(help)))
    }
}

/// A name that a template or a condition reads, such as `steps.post.ts`.
#[derive(Clone, Debug)]
pub struct Reference {
    pub path: Vec<String>,
    /// The key of the setting that holds the template or condition.
    pub setting: String,
    pub position: Position,
}

/// Everything found wrong so far. It displays in file order, with a blank line between messages.
#[derive(Clone, Debug, Default)]
pub struct Diagnostics {
    all: Vec<Diagnostic>,
    pub(crate) references: Vec<Reference>,
    pub(crate) usage: Usage,
}

/// What is known of some templates and conditions taken together.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub is_steep: bool,
    pub definitions: Option<Uid>,
}

impl Usage {
    pub fn add(&mut self, other: Self) {
        self.is_steep |= other.is_steep;
        let both = [self.definitions, other.definitions].into_iter().flatten();
        self.definitions = both.reduce(|one, other| Uid::of(&[&one.to_string(), &other.to_string()]));
    }
}

impl Diagnostics {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn error(&mut self, at: &Position, message: impl Display) -> &mut Diagnostic {
        self.add(true, at, message.to_string())
    }

    pub fn warning(&mut self, at: &Position, message: impl Display) -> &mut Diagnostic {
        self.add(false, at, message.to_string())
    }

    fn add(&mut self, is_error: bool, at: &Position, message: String) -> &mut Diagnostic {
        self.all.push_mut(Diagnostic { is_error, message, position: at.clone(), other: None, help: None })
    }

    pub(crate) fn find(&mut self, at: &Position, message: &str) -> Option<&mut Diagnostic> {
        self.all.iter_mut().find(|one| one.message == message && one.position.order() == at.order())
    }

    pub fn has_errors(&self) -> bool {
        self.all.iter().any(|diagnostic| diagnostic.is_error)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn errors(&self) -> usize {
        self.iter().filter(|diagnostic| diagnostic.is_error).count()
    }

    /// The messages in file order, each once, also where an alias has a mistake read many times.
    pub fn iter(&self) -> impl Iterator<Item = &Diagnostic> {
        let mut shown: Vec<_> = self.all.iter().filter(|one| one.position.standing != Standing::Reported).collect();
        shown.sort_by_key(|one| (one.position.order(), &one.message));
        shown.dedup_by_key(|one| (one.position.order(), &one.message));
        shown.into_iter()
    }

    /// Adds what another run found.
    pub fn extend(&mut self, other: Self) {
        self.all.extend(other.all);
        self.references.extend(other.references);
        self.usage.add(other.usage);
    }

    /// Turns every error into a warning.
    pub fn soften(&mut self) {
        self.all.iter_mut().for_each(|diagnostic| diagnostic.is_error = false);
    }

    /// Whether any template or condition loaded since [`Self::take_references`] [is steep](hookspan_core::aside::is_long).
    pub fn has_read_steep(&self) -> bool {
        self.usage.is_steep
    }

    /// Identifies the constants and partials that were used since [`Self::take_references`], if any were.
    pub fn definitions_read(&self) -> Option<Uid> {
        self.usage.definitions
    }

    /// The names that templates and conditions read, of those loaded since the last call. Only the
    /// caller knows which names are in reach there.
    pub fn take_references(&mut self) -> Vec<Reference> {
        self.usage = Usage::default();
        std::mem::take(&mut self.references)
    }
}

impl Display for Diagnostics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut all = self.iter();
        let shown: Vec<String> = all.by_ref().take(MOST_SHOWN).map(ToString::to_string).collect();
        f.write_str(&shown.join("\n\n"))?;
        match all.count() {
            0 => Ok(()),
            more => write!(f, "\n\n… and {more} more"),
        }
    }
}
