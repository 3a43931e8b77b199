//! Constants and partials. A template or an expression takes what it uses of them when it is compiled, so nothing
//! that runs one has to know of them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use hookspan_core::{Scope, Uid};
use serde_json::{Map, Value};

use crate::error::closest;
use crate::{SyntaxError, literal};

const CONSTANTS: &str = "constants";

thread_local! {
    // Templates are compiled deep inside serde, which can hand nothing down to them.
    static IN_FORCE: RefCell<Option<Definitions>> = const { RefCell::new(None) };
}

/// The `constants:` and `templates:` of a set of files. Clones share them.
#[derive(Clone, Debug)]
pub struct Definitions {
    /// An object.
    constants: Arc<Value>,
    partials: Arc<BTreeMap<String, String>>,
}

impl Default for Definitions {
    fn default() -> Self {
        Self::new(Map::new(), BTreeMap::new())
    }
}

impl Definitions {
    /// `partials` holds the source of each.
    pub fn new(constants: Map<String, Value>, partials: BTreeMap<String, String>) -> Self {
        Self { constants: Arc::new(constants.into()), partials: Arc::new(partials) }
    }

    /// Every template and expression that `compile` parses on this thread can use these.
    pub fn within<T>(&self, compile: impl FnOnce() -> T) -> T {
        struct Restore(Option<Definitions>);

        impl Drop for Restore {
            fn drop(&mut self) {
                IN_FORCE.set(self.0.take());
            }
        }

        let _restore = Restore(IN_FORCE.replace(Some(self.clone())));
        compile()
    }

    /// Finds what is wrong with a partial wherever it is used. The error's offset is in its source.
    pub fn check_partial(&self, name: &str) -> Result<(), SyntaxError> {
        crate::text::check_partial(name, self)
    }

    /// A copy without the secrets that the process knows, for a template that is not from the files.
    pub fn redacted(&self) -> Self {
        let redact = |text: &str| hookspan_core::redact(text).to_string();
        let mut constants = Value::clone(&self.constants);
        crate::text::change_strings(&mut constants, &redact);
        let partials = self.partials.iter().map(|(name, source)| {
            (name.clone(), literal::replace(source, |text| literal::literal(&redact(&text))).into_owned())
        });
        Self { constants: Arc::new(constants), partials: Arc::new(partials.collect()) }
    }

    pub(crate) fn in_force() -> Option<Self> {
        IN_FORCE.with_borrow(Clone::clone)
    }

    pub(crate) fn partial(&self, name: &str) -> Result<&str, SyntaxError> {
        let names = self.partials.keys().map(String::as_str);
        self.partials.get(name).map(String::as_str).ok_or_else(|| undefined("template", name, names))
    }
}

fn undefined<'a>(noun: &str, name: &str, defined: impl Iterator<Item = &'a str>) -> SyntaxError {
    let error = SyntaxError::new(format_args!("no {noun} is named \"{name}\""));
    match closest(name, defined) {
        Some(meant) => error.help(format_args!("did you mean \"{meant}\"?")),
        None => error.help(format_args!("define it under `{noun}s:`")),
    }
}

/// What one template or expression has taken from the definitions.
#[derive(Debug, Default)]
pub(crate) struct Taken {
    constants: Option<Arc<Value>>,
    pub fingerprint: Option<Uid>,
}

impl Taken {
    /// Makes the fingerprint depend on `text`.
    pub fn note(&mut self, text: &str) {
        self.fingerprint = Some(Uid::of(&[&self.fingerprint.unwrap_or(Uid(0)).to_string(), text]));
    }

    /// Takes the constant that a path into the scope begins with. False if it begins with none.
    pub fn constant(&mut self, path: &[String], definitions: Option<&Definitions>) -> Result<bool, SyntaxError> {
        let Some(Definitions { constants, .. }) =
            definitions.filter(|_| path.first().is_some_and(|root| root == CONSTANTS))
        else {
            return Ok(false);
        };
        let names = constants.as_object().into_iter().flat_map(Map::keys).map(String::as_str);
        let value = match path.get(1) {
            Some(name) => constants.get(name).ok_or_else(|| undefined("constant", name, names))?,
            None => constants,
        };
        self.note(&value.to_string());
        self.constants = Some(constants.clone());
        Ok(true)
    }

    /// Calls `run` with the scope, and `constants` in it if any were taken.
    pub fn in_scope<T>(&self, scope: &Scope, run: impl FnOnce(&Scope) -> T) -> T {
        match &self.constants {
            None => run(scope),
            Some(constants) => run(&Scope { extra: &[&[(CONSTANTS, &**constants)], scope.extra].concat(), ..*scope }),
        }
    }
}
