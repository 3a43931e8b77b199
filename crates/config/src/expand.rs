//! `${NAME}`, `${NAME:-default}` and `${file:PATH}`.
//!
//! Expansion runs on parsed values, once, so what it inserts is never read as YAML or expanded
//! again. Each scalar remembers the inserted stretches, so they are not read as a template either.

use std::path::Path;

use hookspan_core::Secret;

use crate::mask::names_a_secret;
use crate::node::{Content, Scalar};
use crate::position::Standing;
use crate::{Diagnostics, Inputs, Node, Position, closest, decode_text};

/// What becomes of a variable that is not set, or a file that is not there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unset {
    Error,
    /// Its name stands in for its value.
    Placeholder,
}

#[derive(Debug, PartialEq, Eq)]
enum Piece<'a> {
    Text(&'a str),
    Variable { name: &'a str, default: Option<&'a str> },
    File(&'a str),
    Malformed(&'static str),
}

/// Takes the first piece off `text`, and says how many bytes it covers.
fn piece(text: &str) -> (Piece<'_>, usize) {
    if text.starts_with("$${") {
        return (Piece::Text("${"), 3);
    }
    // `${{data.price}}` is a dollar sign and a template.
    let Some(inside) = text.strip_prefix("${").filter(|inside| !inside.starts_with('{')) else {
        let end = text.match_indices('$').map(|(at, _)| at).find(|&at| at > 0).unwrap_or(text.len());
        return (Piece::Text(&text[..end]), end);
    };
    let Some((inside, _)) = inside.split_once('}') else {
        return (Piece::Malformed("this \"${\" is never closed"), text.len());
    };
    let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
    let name = name.trim();
    let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let piece = match inside.trim().strip_prefix("file:").map(str::trim) {
        _ if inside.contains("${") || inside.contains("{{") => {
            Piece::Malformed("\"${...}\" cannot hold another variable or a template")
        }
        Some(path) if !path.is_empty() && name != "file" => Piece::File(path),
        _ if is_name => Piece::Variable { name, default },
        _ => Piece::Malformed("this \"${...}\" names no variable or file"),
    };
    (piece, inside.len() + 3)
}

pub(crate) struct Expander<'a> {
    pub variable: &'a dyn Fn(&str) -> Option<String>,
    pub inputs: &'a mut Inputs,
    pub unset: Unset,
    pub d: &'a mut Diagnostics,
}

impl Expander<'_> {
    /// `key` is the nearest key above `node`.
    pub fn expand(&mut self, node: &mut Node, key: &str) {
        match &mut node.content {
            Content::Scalar(scalar) if scalar.text.contains("${") => {
                (*scalar, node.position.standing) = self.scalar(&scalar.text, &node.position, key);
            }
            Content::Scalar(_) => {}
            Content::List(items) => items.iter_mut().for_each(|item| self.expand(item, key)),
            Content::Map(entries) => {
                entries.iter_mut().for_each(|(key, value)| self.expand(value, key.as_str().unwrap_or_default()));
            }
        }
    }

    fn scalar(&mut self, written: &str, position: &Position, key: &str) -> (Scalar, Standing) {
        let (mut out, mut standing, mut offset) = (Scalar::default(), position.standing, 0);
        while offset < written.len() {
            let (piece, length) = piece(&written[offset..]);
            let start = offset;
            let at = || position.within(written, start);
            offset += length;
            let (name, value) = match piece {
                Piece::Text(text) => {
                    out.text.push_str(text);
                    continue;
                }
                Piece::Malformed(message) => {
                    self.d.error(&at(), message).help(
                        "write ${NAME}, ${NAME:-default} or ${file:PATH}; {{data.name}} for a field of the event; \
                         or $${ for a literal ${",
                    );
                    standing = Standing::Reported;
                    continue;
                }
                Piece::Variable { name, default } => (name, self.variable(name, default, &at)),
                Piece::File(path) => (path.rsplit('/').next().unwrap_or(path), self.file(path, &at)),
            };
            match &value {
                // A step's header or body is no `Secret`, yet a token put there must be redacted too.
                Some(value) if names_a_secret(name) || names_a_secret(key) => {
                    let encoded = hookspan_template::Escape::Url.apply(value.trim());
                    let in_a_form = encoded.replace('~', "%7E").replace("%2A", "*");
                    drop([value.trim().to_owned(), encoded, in_a_form].map(Secret::new));
                }
                Some(_) => {}
                None if self.unset == Unset::Error || standing == Standing::Reported => standing = Standing::Reported,
                None => standing = Standing::Placeholder,
            }
            let from = out.text.len();
            out.text.push_str(value.as_deref().unwrap_or(name));
            out.inserted.push(from..out.text.len());
        }
        (out, standing)
    }

    fn variable(&mut self, name: &str, default: Option<&str>, at: &dyn Fn() -> Position) -> Option<String> {
        // As in a shell, the default also replaces an empty value.
        let value = (self.variable)(name).filter(|value| !value.is_empty() || default.is_none());
        let value = value.or(default.map(String::from));
        if value.is_none() && self.unset == Unset::Error {
            let set: Vec<String> = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).collect();
            let slips =
                set.iter().filter(|other| strsim::osa_distance(&other.to_uppercase(), &name.to_uppercase()) < 2);
            let error = self.d.error(&at(), format!("the variable {name} is not set"));
            match closest(name, slips.map(String::as_str)) {
                Some(meant) => error.help(format!("did you mean \"{meant}\"?")),
                None => {
                    error.help(format!("set it, or write ${{{name}:-default}}; `check --no-secrets` needs neither"))
                }
            };
        }
        value
    }

    fn file(&mut self, path: &str, at: &dyn Fn() -> Position) -> Option<String> {
        let at = at();
        let path = at.path().parent().unwrap_or(Path::new("")).join(path);
        let text = self.inputs.read(&path).and_then(|bytes| decode_text(&bytes).ok_or("it is not UTF-8 text".into()));
        match text {
            Ok(text) => {
                let line = text.strip_suffix('\n').unwrap_or(&text);
                Some(line.strip_suffix('\r').unwrap_or(line).to_owned())
            }
            Err(reason) => {
                if self.unset == Unset::Error {
                    self.d
                        .error(&at, format!("cannot read {}: {reason}", path.display()))
                        .help("a relative path starts at the folder of this file; `check --no-secrets` needs no file");
                }
                None
            }
        }
    }
}
