//! CEL expressions.
//!
//! At load, [`rewrite`] replaces each path into the scope, such as `data.doc.title`, by a variable
//! of its own: a [`Slot`]. When the `cel` crate asks for one, the path is followed through the
//! borrowed scope and only the value at its end is handed over.

mod functions;
mod rewrite;
mod shortcut;
mod syntax;
mod values;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cel::common::ast::Expr;
use cel::common::types::{CelBool, CelList};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use cel::{Context, ExecutionError, IdedExpr};
use hookspan_core::Scope;
use serde_json::Value;

use self::shortcut::Shortcut;
use crate::view::{Absent, View};
use crate::{EvalError, SyntaxError, literal, stack};

/// What the name of a slot's variable starts with. No name in CEL source can.
const SLOT: char = '#';

/// A compiled CEL expression. Clones share it.
#[derive(Clone, Debug)]
pub struct Expression(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    source: String,
    tree: IdedExpr,
    slots: Vec<Slot>,
    shortcut: Shortcut,
    has_loop: bool,
}

#[derive(Debug)]
struct Slot {
    keys: Vec<String>,
    read: Read,
}

/// What a slot holds for its path.
#[derive(Debug)]
enum Read {
    Value,
    /// Whether the path leads anywhere: `has()`.
    Presence,
    /// Whether the text there `matches()` a constant pattern, which CEL would compile anew each time.
    Matches(regex::Regex),
}

impl Expression {
    pub fn parse(source: &str) -> Result<Self, SyntaxError> {
        let code = syntax::expand_outside_strings(source);
        let openers = code.matches(|c| "([{.+-*/%<>=!?".contains(c)).count() + code.matches("in").count();
        let (tree, slots, has_loop) = stack::with_room(openers, || {
            let parsed = functions::environment().parser().max_recursion_depth(32).parse_with_source_info(&code);
            let (tree, places) = parsed.map_err(|errors| syntax::explain(&code, &errors))?;
            rewrite::rewrite(tree, &places)
        })
        // An offset into other text than the caller's would mislead.
        .map_err(|error| SyntaxError { offset: error.offset.filter(|_| code == source), ..error })?;
        let shortcut = Shortcut::of(&tree, &slots);
        Ok(Self(Arc::new(Compiled { source: literal::expand(source).trim().into(), tree, slots, shortcut, has_loop })))
    }

    pub fn source(&self) -> &str {
        &self.0.source
    }

    /// Whether it uses a macro such as `exists`, whose time the payload decides.
    pub fn has_loop(&self) -> bool {
        self.0.has_loop
    }

    /// The paths that it reads from the scope, such as `["steps", "post", "ts"]`.
    pub fn references(&self) -> Vec<Vec<String>> {
        let mut references = Vec::new();
        for slot in &self.0.slots {
            if !references.contains(&slot.keys) {
                references.push(slot.keys.clone());
            }
        }
        references
    }

    /// Evaluates a condition. Any result but true or false is an error.
    pub fn test(&self, scope: &Scope) -> Result<bool, EvalError> {
        if let Some(truth) = self.0.shortcut.test(scope) {
            return Ok(truth);
        }
        self.evaluate(scope, |result| match result.downcast_ref::<CelBool>() {
            Some(truth) => Ok(*truth.inner()),
            None => Err(self.wrong_type(result, "true or false")),
        })
    }

    /// Evaluates an expression that must give a list, and gives its first `most` items. Millions of them
    /// would take many times the room of the payload.
    pub fn list(&self, scope: &Scope, most: usize) -> Result<Vec<Value>, EvalError> {
        if let Some(list) = self.as_path(scope).filter(|found| found.list_len().is_some()) {
            return Ok(list.items().take(most).map(View::to_value).collect());
        }
        self.evaluate(scope, |result| {
            let list = result.downcast_ref::<CelList>().ok_or_else(|| self.wrong_type(result, "a list"))?;
            let items = list.inner().iter().take(most).map(|item| values::to_json(item.as_ref()));
            items.collect::<Option<_>>().ok_or_else(|| self.wrong_type(result, "JSON"))
        })
    }

    /// Evaluates to JSON. What it takes from the scope unchanged keeps its digits and its order.
    pub fn value(&self, scope: &Scope) -> Result<Value, EvalError> {
        match self.as_path(scope) {
            Some(found) => Ok(found.to_value()),
            None => {
                self.evaluate(scope, |result| values::to_json(result).ok_or_else(|| self.wrong_type(result, "JSON")))
            }
        }
    }

    /// What it leads to, if it is only a path.
    fn as_path<'a>(&'a self, scope: &'a Scope) -> Option<View<'a>> {
        let Expr::Ident(name) = &self.0.tree.expr else { return None };
        let Slot { keys, read: Read::Value } = slot(&self.0.slots, name)? else { return None };
        View::Root(scope).follow(keys).ok()
    }

    fn evaluate<T>(&self, scope: &Scope, take: impl FnOnce(&dyn Val) -> Result<T, EvalError>) -> Result<T, EvalError> {
        let variables = Variables { slots: &self.0.slots, root: View::Root(scope) };
        // A fault in the interpreter should cost one event, and not the pipeline's task.
        catch_unwind(AssertUnwindSafe(|| {
            let mut context = Context::with_env(Arc::clone(functions::environment()));
            context.set_variable_resolver(&variables);
            match cel::Value::resolve_val(&self.0.tree, &context) {
                Ok(result) => take(result.as_ref()),
                Err(error) => Err(self.explain(&variables, &error)),
            }
        }))
        .unwrap_or_else(|_| Err(EvalError::new(format_args!("`{}` cannot be evaluated", self.source()))))
    }

    fn wrong_type(&self, result: &dyn Val, wanted: &str) -> EvalError {
        EvalError::new(format_args!("`{}` gives {}, not {wanted}", self.source(), values::kind(result)))
    }

    fn explain(&self, variables: &Variables, error: &ExecutionError) -> EvalError {
        if let ExecutionError::UndeclaredReference(name) = error
            && let Some(Slot { keys, .. }) = slot(variables.slots, name)
        {
            let path = keys.join(".");
            return match variables.root.follow(keys) {
                Err(Absent { parent, key }) => EvalError::missing(&path, parent, key),
                Ok(found) => EvalError::new(format_args!("matches() needs text, and {path} is {}", found.kind())),
            };
        }
        EvalError::new(format_args!("`{}` cannot be evaluated: {}", self.source(), syntax::describe(error)))
    }
}

fn slot<'a>(slots: &'a [Slot], name: &str) -> Option<&'a Slot> {
    slots.get(name.strip_prefix(SLOT)?.parse::<usize>().ok()?)
}

struct Variables<'a> {
    slots: &'a [Slot],
    root: View<'a>,
}

impl VariableResolver for Variables<'_> {
    fn resolve<'b>(&'b self, name: &str) -> Option<CowVal<'b, 'b>> {
        let slot = slot(self.slots, name)?;
        let found = self.root.follow(&slot.keys).ok();
        Some(match &slot.read {
            Read::Value => CowVal::Owned(values::to_cel(found?)),
            Read::Presence => CowVal::owned(CelBool::from(found.is_some())),
            Read::Matches(pattern) => match found? {
                View::Text(text) => CowVal::owned(CelBool::from(pattern.is_match(text))),
                _ => return None,
            },
        })
    }
}
