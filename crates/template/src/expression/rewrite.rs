//! Preparing a parsed expression: paths become slots, and what could never run is refused.

use cel::common::ast::{CallExpr, ComprehensionExpr, EntryExpr, Expr, ListExpr, LiteralValue, SourceInfo, operators};
use cel::{Context, IdedExpr};

use super::{Read, SLOT, Slot, budget, functions, syntax};
use crate::SyntaxError;
use crate::error::closest;
use crate::literal::expand;
use crate::stack::{self, DEEPEST};

/// The prefixes of CEL's own names, such as `math.abs`.
const NAMESPACES: &[&str] = &["base64", "google", "math", "optional", "strings"];

/// These are of use only beside `type(x)`. Elsewhere one is a slip, which would be silently unequal
/// to everything, so it is taken for a name in the scope and found to be missing.
const TYPES: &[&str] =
    &["bool", "bytes", "double", "int", "list", "map", "null_type", "optional_type", "string", "uint"];

/// Also says whether the expression has a loop.
pub(super) fn rewrite(mut tree: IdedExpr, places: &SourceInfo) -> Result<(IdedExpr, Vec<Slot>, bool), SyntaxError> {
    let types = if places.source.replace(' ', "").contains("type(") { TYPES } else { &[] };
    let bound = NAMESPACES.iter().chain(types).map(|name| name.to_string()).collect();
    let mut rewriter = Rewriter { places, slots: Vec::new(), bound, has_loop: false };
    rewriter.visit(&mut tree, 0)?;
    Ok((tree, rewriter.slots, rewriter.has_loop))
}

struct Rewriter<'a> {
    places: &'a SourceInfo,
    slots: Vec<Slot>,
    /// Names that are not the scope's: CEL's own, and those of enclosing macros, as `x` in `all(x, …)`.
    bound: Vec<String>,
    has_loop: bool,
}

impl Rewriter<'_> {
    fn visit(&mut self, node: &mut IdedExpr, depth: usize) -> Result<(), SyntaxError> {
        if depth > DEEPEST {
            return Err(stack::too_deep());
        }
        if let Some(slot) = self.slot(&node.expr) {
            node.expr = Expr::Ident(format!("{SLOT}{}", self.slots.len()));
            self.slots.push(slot);
            return Ok(());
        }
        let offset = self.places.offset_for(node.id).map(|(start, _)| start as usize);
        let depth = depth + 1;
        expand_bind(node).map_err(|error| error.at(offset))?;
        match &mut node.expr {
            Expr::Literal(LiteralValue::String(text)) => *text = expand(text.inner()).into_owned().into(),
            Expr::Literal(_) | Expr::Ident(_) => {}
            Expr::Select(select) if select.test => {
                select.test = false;
                make_optional(node);
                let target = Some(Box::new(std::mem::take(node)));
                node.expr = Expr::Call(CallExpr { func_name: "hasValue".into(), target, args: Vec::new() });
                self.visit(node, depth)?;
            }
            Expr::Select(select) => self.visit(&mut select.operand, depth)?,
            Expr::Call(call) => {
                for operand in call.target.as_deref_mut().into_iter().chain(&mut call.args) {
                    self.visit(operand, depth)?;
                }
                prepare(call).map_err(|error| error.at(offset))?;
            }
            Expr::List(list) => list.elements.iter_mut().try_for_each(|item| self.visit(item, depth))?,
            Expr::Map(map) => {
                for entry in &mut map.entries {
                    if let EntryExpr::MapEntry(entry) = &mut entry.expr {
                        self.visit(&mut entry.key, depth)?;
                        self.visit(&mut entry.value, depth)?;
                    }
                }
            }
            Expr::Comprehension(fold) => {
                self.has_loop = true;
                self.visit(&mut fold.iter_range, depth)?;
                self.visit(&mut fold.accu_init, depth)?;
                let outer = self.bound.len();
                self.bound.extend([&fold.iter_var, &fold.accu_var].into_iter().chain(&fold.iter_var2).cloned());
                for part in [&mut fold.loop_cond, &mut fold.loop_step, &mut fold.result] {
                    self.visit(part, depth)?;
                }
                self.bound.truncate(outer);
            }
            Expr::Struct(_) | Expr::Unspecified => {
                return Err(SyntaxError::new("there are no message types")
                    .help("write a map: {\"key\": 1}")
                    .at(offset));
            }
        }
        Ok(())
    }

    fn slot(&self, expr: &Expr) -> Option<Slot> {
        match expr {
            Expr::Select(select) if select.test => {
                let mut keys = self.path(&select.operand.expr)?;
                keys.push(select.field.clone());
                Some(Slot { keys, read: Read::Presence })
            }
            Expr::Call(CallExpr { func_name, target: Some(text), args }) if func_name == "matches" => {
                let [IdedExpr { expr: Expr::Literal(LiteralValue::String(pattern)), .. }] = &args[..] else {
                    return None;
                };
                let keys = self.path(&text.expr)?;
                Some(Slot { keys, read: Read::Matches(regex::Regex::new(&expand(pattern.inner())).ok()?) })
            }
            _ => Some(Slot { keys: self.path(expr)?, read: Read::Value }),
        }
    }

    /// The keys of `a.b["c"][0]`, if `a` is a name in the scope.
    fn path(&self, mut expr: &Expr) -> Option<Vec<String>> {
        let mut keys = Vec::new();
        loop {
            match expr {
                Expr::Ident(name) if !self.bound.contains(name) => {
                    keys.push(name.trim_start_matches('.').into());
                    keys.reverse();
                    return Some(keys);
                }
                Expr::Select(select) if !select.test => {
                    keys.push(select.field.clone());
                    expr = &select.operand.expr;
                }
                Expr::Call(call) if call.func_name == operators::INDEX => {
                    keys.push(match &call.args.get(1)?.expr {
                        Expr::Literal(LiteralValue::String(key)) => expand(key.inner()).into(),
                        Expr::Literal(LiteralValue::Int(index)) => index.inner().to_string(),
                        _ => return None,
                    });
                    expr = &call.args[0].expr;
                }
                _ => return None,
            }
        }
    }
}

/// Turns `cel.bind(name, value, result)` into a loop of no turns, whose accumulator is the name.
fn expand_bind(node: &mut IdedExpr) -> Result<(), SyntaxError> {
    let Expr::Call(CallExpr { func_name, target: Some(target), args }) = &mut node.expr else { return Ok(()) };
    if func_name != "bind" || !matches!(&target.expr, Expr::Ident(name) if name == "cel") {
        return Ok(());
    }
    let Ok([IdedExpr { expr: Expr::Ident(name), .. }, value, result]) = <[_; 3]>::try_from(std::mem::take(args)) else {
        return Err(SyntaxError::new("cel.bind takes a name, its value and an expression")
            .help("write cel.bind(total, data.a + data.b, total > 1 && total < 9)"));
    };
    let made = |expr| IdedExpr { id: 0, expr };
    node.expr = Expr::Comprehension(Box::new(ComprehensionExpr {
        iter_range: made(Expr::List(ListExpr::new(Vec::new()))),
        iter_var: "@unused".into(),
        iter_var2: None,
        accu_init: made(Expr::Call(CallExpr { func_name: functions::SHARE.into(), target: None, args: vec![value] })),
        loop_cond: made(Expr::Literal(LiteralValue::Boolean(false.into()))),
        loop_step: made(Expr::Ident(name.clone())),
        accu_var: name,
        result,
    }));
    Ok(())
}

/// Turns `x.a.b` into `x.?a.?b`, so that `has()` is false when any step of its path is missing.
fn make_optional(mut node: &mut IdedExpr) {
    while let Expr::Select(select) = &mut node.expr
        && !select.test
    {
        let field = IdedExpr { id: 0, expr: Expr::Literal(LiteralValue::String(select.field.clone().into())) };
        let args = vec![std::mem::take(&mut *select.operand), field];
        node.expr = Expr::Call(CallExpr { func_name: operators::OPT_SELECT.into(), target: None, args });
        let Expr::Call(call) = &mut node.expr else { return };
        node = &mut call.args[0];
    }
}

/// Checks a call whose operands are ready, and swaps in those of [`functions`].
fn prepare(call: &mut CallExpr) -> Result<(), SyntaxError> {
    // The interpreter recognises `result + [item]`, and runs `map` and `filter` in linear time.
    let appends = matches!(call.args.last(), Some(IdedExpr { expr: Expr::List(_), .. }));
    if let Some((_, name, _)) = functions::ARITHMETIC.iter().find(|(operator, ..)| *operator == call.func_name)
        && !appends
    {
        call.func_name = (*name).into();
    }
    if let [IdedExpr { expr: Expr::Ident(list), .. }, IdedExpr { expr: Expr::List(added), .. }] = &mut call.args[..]
        && list == "@result"
    {
        for item in &mut added.elements {
            let args = vec![std::mem::take(item)];
            item.expr = Expr::Call(CallExpr { func_name: budget::KEEP.into(), target: None, args });
        }
    }
    let name = &call.func_name;
    if !name.starts_with(char::is_alphabetic) {
        return Ok(());
    }
    let qualified = match call.target.as_deref() {
        Some(IdedExpr { expr: Expr::Ident(prefix), .. }) => functions::exists(&format!("{prefix}.{name}")),
        _ => false,
    };
    if !qualified && !functions::exists(name) {
        let error = SyntaxError::new(format_args!("there is no function \"{name}\""));
        return Err(match (name.as_str(), closest(name, functions::COMMON.split(' '))) {
            (_, Some(known)) if known == name => SyntaxError::new(format_args!("{name} has the wrong arguments"))
                .help("write has(data.field), or data.list.exists(x, x > 1)"),
            (_, Some(known)) => error.help(format_args!("did you mean \"{known}\"?")),
            ("len" | "length" | "count", _) => error.help("did you mean \"size\"?"),
            ("lower" | "toLowerCase", _) => error.help("did you mean \"lowerAscii\"?"),
            ("upper" | "toUpperCase", _) => error.help("did you mean \"upperAscii\"?"),
            ("includes", _) => error.help("write text.contains(part), or item in list"),
            _ => error,
        });
    }
    if matches!(name.as_str(), "duration" | "distinct") {
        call.func_name.insert(0, functions::OURS);
    }
    try_constants(call)
}

/// Finds a bad pattern, duration or time now, and not with the first event.
fn try_constants(call: &CallExpr) -> Result<(), SyntaxError> {
    let Some(last @ IdedExpr { expr: Expr::Literal(LiteralValue::String(_)), .. }) = call.args.last() else {
        return Ok(());
    };
    let args = match call.func_name.as_str() {
        "matches" => vec![last.clone(), last.clone()],
        "@duration" | "timestamp" => vec![last.clone()],
        _ => return Ok(()),
    };
    let trial =
        IdedExpr { id: 0, expr: Expr::Call(CallExpr { func_name: call.func_name.clone(), target: None, args }) };
    let context = Context::with_env(functions::environment().clone());
    context.resolve(&trial).map(drop).map_err(|error| SyntaxError::new(syntax::describe(&error)))
}
