//! Most conditions compare a field with some text, and an event may meet hundreds of them. This
//! answers those without the interpreter, where the answer is certain.

use cel::IdedExpr;
use cel::common::ast::{Expr, LiteralValue, operators};
use hookspan_core::Scope;

use super::{Read, Slot, slot};
use crate::view::View;

/// The comparisons `path == "text"` that an expression joins with `&&`.
#[derive(Debug, Default)]
pub(super) struct Shortcut {
    comparisons: Vec<(Vec<String>, String)>,
    has_other_parts: bool,
}

impl Shortcut {
    pub fn of(tree: &IdedExpr, slots: &[Slot]) -> Self {
        let (mut shortcut, mut parts) = (Self::default(), vec![tree]);
        while let Some(part) = parts.pop() {
            if let Expr::Call(call) = &part.expr
                && let [left, right] = &call.args[..]
            {
                if call.func_name == operators::LOGICAL_AND {
                    parts.extend([right, left]);
                    continue;
                }
                if call.func_name == operators::EQUALS
                    && let (Expr::Ident(name), Expr::Literal(LiteralValue::String(text))) = (&left.expr, &right.expr)
                    && let Some(Slot { keys, read: Read::Value }) = slot(slots, name)
                {
                    shortcut.comparisons.push((keys.clone(), text.inner().to_owned()));
                    continue;
                }
            }
            shortcut.has_other_parts = true;
        }
        shortcut
    }

    /// In CEL, `&&` is false if any side is, even where another side fails.
    pub fn test(&self, scope: &Scope) -> Option<bool> {
        let mut is_certain = !self.has_other_parts;
        for (keys, expected) in &self.comparisons {
            let in_data = match &keys[..] {
                [root, path @ ..] if root == "data" => {
                    scope.data.and_then(|data| path.iter().try_fold(data, |parent, key| parent.get(key)))
                }
                _ => None,
            };
            match in_data.map(View::from).or_else(|| View::Root(scope).follow(keys).ok()) {
                Some(View::Text(text)) if text == expected => {}
                Some(View::Text(_)) => return Some(false),
                _ => is_certain = false,
            }
        }
        is_certain.then_some(true)
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Scope;
    use serde_json::json;

    use crate::Expression;

    #[test]
    fn the_shortcut_agrees_with_the_interpreter() {
        let data = json!({"a": "x", "n": 1, "none": null});
        let data = hookspan_core::Document::parse(&data.to_string()).unwrap();
        let scope = Scope { data: Some(data.root()), ..Scope::default() };
        let parts =
            ["data.a == 'x'", "data.a == 'y'", "data.n == '1'", "data.none == 'x'", "data.lost == 'x'", "data.n > 1"];
        let pairs =
            parts.iter().flat_map(|a| parts.iter().flat_map(move |b| ["&&", "||"].map(|and| format!("{a} {and} {b}"))));
        for source in pairs.chain(parts.map(str::to_owned)) {
            let expression = Expression::parse(&source).unwrap();
            assert_eq!(
                expression.test(&scope).ok(),
                expression.value(&scope).ok().and_then(|value| value.as_bool()),
                "{source}"
            );
        }
    }
}
