//! CEL expressions.
//!
//! At load, [`rewrite`] replaces each path into the scope, such as `data.doc.title`, by a variable
//! of its own: a [`Slot`]. When the `cel` crate asks for one, the path is followed through the
//! borrowed scope and only the value at its end is handed over. Then [`loops`] takes out of each loop
//! what does not change in it.

mod budget;
mod duration;
mod functions;
mod list;
mod loops;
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
use hookspan_core::{Scope, Uid};
use serde_json::Value;

use self::loops::Program;
use self::shortcut::Shortcut;
use crate::definitions::Taken;
use crate::view::{Absent, View};
use crate::{Definitions, EvalError, SyntaxError, literal, stack};

/// What the name of a slot's variable starts with. No name in CEL source can.
const SLOT: char = '#';

/// A compiled CEL expression. Clones share it.
#[derive(Clone, Debug)]
pub struct Expression(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    source: String,
    tree: IdedExpr,
    program: Program,
    slots: Vec<Slot>,
    shortcut: Shortcut,
    has_loop: bool,
    is_steep: bool,
    references: Vec<Vec<String>>,
    taken: Taken,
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
        let (mut tree, slots, has_loop) = stack::with_room(openers, || {
            let parsed = functions::environment().parser().max_recursion_depth(32).parse_with_source_info(&code);
            let (tree, places) = parsed.map_err(|errors| syntax::explain(&code, &errors))?;
            rewrite::rewrite(tree, &places)
        })
        // An offset into other text than the caller's would mislead.
        .map_err(|error| SyntaxError { offset: error.offset.filter(|_| code == source), ..error })?;
        let (definitions, mut taken, mut references) = (Definitions::in_force(), Taken::default(), Vec::new());
        for Slot { keys, .. } in &slots {
            let placed = |error: SyntaxError| error.at(source.find(&keys[..keys.len().min(2)].join(".")));
            if !taken.constant(keys, definitions.as_ref()).map_err(placed)? && !references.contains(keys) {
                references.push(keys.clone());
            }
        }
        Ok(Self(Arc::new(Compiled {
            source: literal::expand(source).trim().into(),
            shortcut: Shortcut::of(&tree, &slots),
            is_steep: loops::is_steep(&mut tree, None),
            program: Program::of(tree.clone()),
            tree,
            slots,
            has_loop,
            references,
            taken,
        })))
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
        self.0.references.clone()
    }

    /// Whether its time can grow faster than the size of what it reads, as with a loop in a loop.
    pub fn is_steep(&self) -> bool {
        self.0.is_steep
    }

    /// Changes when a constant that it uses does. None if it uses none.
    pub fn definitions_fingerprint(&self) -> Option<Uid> {
        self.0.taken.fingerprint
    }

    /// Evaluates a condition. Any result but true or false is an error.
    pub fn test(&self, scope: &Scope) -> Result<bool, EvalError> {
        self.0.taken.in_scope(scope, |scope| match self.0.shortcut.test(scope) {
            Some(truth) => Ok(truth),
            None => self.evaluate(scope, |result| self.truth(result)),
        })
    }

    /// [`Expression::test`] with each of `items` as `name`. What does not depend on the item is evaluated once.
    pub fn test_each(&self, scope: &Scope, name: &str, items: &[Value]) -> Vec<Result<bool, EvalError>> {
        let varying = self.0.slots.iter().enumerate().filter(|(_, slot)| slot.keys[0] == name);
        let shared = Program::repeated(self.0.tree.clone(), varying.map(|(at, _)| format!("{SLOT}{at}")).collect());
        let for_one = Program::of(shared.tree.clone());
        self.0.taken.in_scope(scope, |scope| {
            let extras: Vec<_> = items.iter().map(|item| [&[(name, item)], scope.extra].concat()).collect();
            let scopes: Vec<_> = extras.iter().map(|extra| Scope { extra, ..*scope }).collect();
            let (common, each) = (self.variables(scope), Vec::from_iter(scopes.iter().map(|one| self.variables(one))));
            let mut outer = Context::with_env(Arc::clone(functions::environment()));
            outer.set_variable_resolver(&common);
            let unbound = self.guarded(|| bind(&shared, &mut outer));
            let mut verdicts = Vec::with_capacity(items.len());
            for variables in &each {
                let mut context = outer.new_inner_scope();
                context.set_variable_resolver(variables);
                verdicts.push(unbound.as_ref().map_err(EvalError::clone).and_then(|unbound| {
                    self.guarded(|| self.run(&for_one, context, variables, unbound, |result| self.truth(result)))?
                }));
            }
            verdicts
        })
    }

    /// Evaluates an expression that must give a list, and gives its first `most` items. Millions of them
    /// would take many times the room of the payload.
    pub fn list(&self, scope: &Scope, most: usize) -> Result<Vec<Value>, EvalError> {
        self.0.taken.in_scope(scope, |scope| {
            if let Some(list) = self.as_path(scope).filter(|found| found.list_len().is_some()) {
                return Ok(list.items().take(most).map(View::to_value).collect());
            }
            self.evaluate(scope, |result| {
                let list = result.downcast_ref::<CelList>().ok_or_else(|| self.wrong_type(result, "a list"))?;
                let items = list.inner().iter().take(most).map(|item| values::to_json(item.as_ref()));
                items.collect::<Option<_>>().ok_or_else(|| self.wrong_type(result, "JSON"))
            })
        })
    }

    /// Evaluates to JSON. What it takes from the scope unchanged keeps its digits and its order.
    pub fn value(&self, scope: &Scope) -> Result<Value, EvalError> {
        self.0.taken.in_scope(scope, |scope| match self.as_path(scope) {
            Some(found) => Ok(found.to_value()),
            None => {
                self.evaluate(scope, |result| values::to_json(result).ok_or_else(|| self.wrong_type(result, "JSON")))
            }
        })
    }

    /// What it leads to, if it is only a path.
    fn as_path<'a>(&'a self, scope: &'a Scope) -> Option<View<'a>> {
        let Expr::Ident(name) = &self.0.tree.expr else { return None };
        let Slot { keys, read: Read::Value } = slot(&self.0.slots, name)? else { return None };
        View::Root(scope).follow(keys).ok()
    }

    fn truth(&self, result: &dyn Val) -> Result<bool, EvalError> {
        let truth = result.downcast_ref::<CelBool>().ok_or_else(|| self.wrong_type(result, "true or false"))?;
        Ok(*truth.inner())
    }

    fn variables<'a>(&'a self, scope: &'a Scope) -> Variables<'a> {
        Variables { slots: &self.0.slots, root: View::Root(scope) }
    }

    fn evaluate<T>(&self, scope: &Scope, take: impl FnOnce(&dyn Val) -> Result<T, EvalError>) -> Result<T, EvalError> {
        let variables = self.variables(scope);
        let mut context = Context::with_env(Arc::clone(functions::environment()));
        context.set_variable_resolver(&variables);
        self.guarded(|| self.run(&self.0.program, context, &variables, &[], take))?
    }

    /// A fault in the interpreter should cost one event, and not the pipeline's task.
    fn guarded<T>(&self, evaluate: impl FnOnce() -> T) -> Result<T, EvalError> {
        budget::renew();
        catch_unwind(AssertUnwindSafe(evaluate))
            .map_err(|_| EvalError::new(format_args!("`{}` cannot be evaluated", self.source())))
    }

    /// `outer` has the failures of the parts that were bound in the context before.
    fn run<T>(
        &self,
        program: &Program,
        mut context: Context,
        variables: &Variables,
        outer: &[Unbound],
        take: impl FnOnce(&dyn Val) -> Result<T, EvalError>,
    ) -> Result<T, EvalError> {
        let unbound = bind(program, &mut context);
        match cel::Value::resolve_val(&program.tree, &context) {
            Ok(result) => take(result.as_ref()),
            Err(error) => {
                let cause = outer.iter().chain(&unbound).rev().fold(&error, |error, (part, cause)| match error {
                    ExecutionError::UndeclaredReference(name) if **name == *part => cause,
                    _ => error,
                });
                Err(self.explain(variables, cause))
            }
        }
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

/// The variable of a part that failed, and why. That counts only if the expression goes on to read it.
type Unbound = (String, ExecutionError);

/// Evaluates the parts that were taken out of loops, and makes each a variable.
fn bind(program: &Program, context: &mut Context) -> Vec<Unbound> {
    let mut unbound = Vec::new();
    for (name, part) in &program.once {
        match cel::Value::resolve_val(part, context).map(CowVal::into_owned) {
            Ok(value) => context.add_variable_as_val(name, list::shared(value)),
            Err(error) => unbound.push((name.clone(), error)),
        }
    }
    unbound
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
