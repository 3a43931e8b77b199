//! What loops cost. A part of a loop that is the same at each turn is taken out, to be evaluated once.

use cel::IdedExpr;
use cel::common::ast::{ComprehensionExpr, EntryExpr, Expr, operators};

use super::{SLOT, budget};

/// An expression whose repeated parts have been replaced by variables.
#[derive(Debug)]
pub(super) struct Program {
    /// Each variable and its expression, which reads only those before it.
    pub once: Vec<(String, IdedExpr)>,
    pub tree: IdedExpr,
}

impl Program {
    pub fn of(tree: IdedExpr) -> Self {
        Self::hoisted(tree, "loop", Vec::new(), false)
    }

    /// For an expression that is evaluated many times, with other values in the slots that are `varying`.
    pub fn repeated(tree: IdedExpr, varying: Vec<String>) -> Self {
        Self::hoisted(tree, "shared", varying, true)
    }

    fn hoisted(mut tree: IdedExpr, prefix: &str, varying: Vec<String>, repeats: bool) -> Self {
        let mut hoister = Hoister { prefix, varying, once: Vec::new() };
        hoister.visit(&mut tree, repeats);
        Self { once: hoister.once, tree }
    }
}

struct Hoister<'a> {
    prefix: &'a str,
    varying: Vec<String>,
    once: Vec<(String, IdedExpr)>,
}

impl Hoister<'_> {
    fn visit(&mut self, node: &mut IdedExpr, repeats: bool) {
        let stays = match &node.expr {
            Expr::Literal(_) => true,
            Expr::Ident(name) => !name.starts_with(SLOT),
            Expr::Call(call) => call.func_name == budget::KEEP,
            _ => false,
        };
        if repeats && !stays && !reads_any(node, &self.varying) {
            self.visit(node, false);
            let name = format!("{SLOT}{}{}", self.prefix, self.once.len());
            let part = std::mem::replace(node, IdedExpr { id: node.id, expr: Expr::Ident(name.clone()) });
            self.once.push((name, part));
        } else if let Expr::Comprehension(fold) = &mut node.expr {
            self.visit(&mut fold.iter_range, repeats);
            self.visit(&mut fold.accu_init, repeats);
            let outer = self.varying.len();
            self.varying.extend(variables(fold));
            self.visit(&mut fold.loop_step, true);
            self.visit(&mut fold.result, repeats);
            self.varying.truncate(outer);
        } else if matches!(&node.expr, Expr::Call(call) if call.func_name == operators::ADD) {
            // The interpreter runs `map` and `filter` in linear time only while `result + [item]` keeps its brackets.
            for side in children(node) {
                let parts = if matches!(side.expr, Expr::List(_)) { children(side) } else { vec![side] };
                parts.into_iter().for_each(|part| self.visit(part, repeats));
            }
        } else {
            children(node).into_iter().for_each(|child| self.visit(child, repeats));
        }
    }
}

fn variables(fold: &ComprehensionExpr) -> Vec<String> {
    [&fold.iter_var, &fold.accu_var].into_iter().chain(&fold.iter_var2).cloned().collect()
}

/// Whether it reads any of `names` from outside itself.
fn reads_any(node: &mut IdedExpr, names: &[String]) -> bool {
    match &mut node.expr {
        Expr::Ident(name) => names.contains(name),
        Expr::Comprehension(fold) => {
            let own = variables(fold);
            let unshadowed: Vec<_> = names.iter().filter(|name| !own.contains(name)).cloned().collect();
            [&mut fold.iter_range, &mut fold.accu_init].into_iter().any(|part| reads_any(part, names))
                || [&mut fold.loop_step, &mut fold.result].into_iter().any(|part| reads_any(part, &unshadowed))
        }
        _ => children(node).into_iter().any(|child| reads_any(child, names)),
    }
}

fn children(node: &mut IdedExpr) -> Vec<&mut IdedExpr> {
    match &mut node.expr {
        Expr::Select(select) => vec![&mut *select.operand],
        Expr::Call(call) => call.target.as_deref_mut().into_iter().chain(&mut call.args).collect(),
        Expr::List(list) => list.elements.iter_mut().collect(),
        Expr::Map(map) => (map.entries.iter_mut())
            .flat_map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => vec![&mut entry.key, &mut entry.value],
                EntryExpr::StructField(field) => vec![&mut field.value],
            })
            .collect(),
        Expr::Comprehension(fold) => {
            vec![&mut fold.iter_range, &mut fold.accu_init, &mut fold.loop_step, &mut fold.result]
        }
        _ => Vec::new(),
    }
}

/// Whether its time can grow faster than the size of what it reads. `own` has the variables of the loop around it.
pub(super) fn is_steep(node: &mut IdedExpr, own: Option<&[String]>) -> bool {
    match &mut node.expr {
        Expr::Ident(name) => return own.is_some_and(|own| !own.contains(name)),
        Expr::Comprehension(fold) => {
            let inner = variables(fold);
            return own.is_some()
                || [&mut fold.iter_range, &mut fold.accu_init].into_iter().any(|part| is_steep(part, None))
                || [&mut fold.loop_step, &mut fold.result].into_iter().any(|part| is_steep(part, Some(&inner)));
        }
        // A pattern that is left in the tree is compiled at each call.
        Expr::Call(call) if call.func_name == "matches" && own.is_some() => return true,
        // Items can be chosen to share a hash, as whole numbers that round to one double do.
        Expr::Call(call) if call.func_name == "@distinct" => return true,
        Expr::Call(call)
            if matches!(&*call.func_name, "matches" | "replace" | "join" | "indexOf" | "lastIndexOf" | "format")
                && call.args.iter().any(|argument| !matches!(argument.expr, Expr::Literal(_))) =>
        {
            return true;
        }
        _ => {}
    }
    children(node).into_iter().any(|child| is_steep(child, own))
}
