//! The functions that expressions can call, set up once.

use std::sync::{Arc, LazyLock};

use cel::common::ast::operators;
use cel::common::functions::Function;
use cel::common::types::{CelDouble, CelInt, CelUInt, DYN_TYPE};
use cel::common::value::{CowVal, Val};
use cel::{Context, Env, ExecutionError, extensions};

/// CEL refuses `1.5 * 2`, but JSON has one kind of number, and a price of 2 arrives as an int. So
/// each of these operators is replaced by a function that first makes the two sides alike.
pub(super) const ARITHMETIC: [(&str, &str, Function); 4] = [
    (operators::ADD, "+", |sides| arithmetic("+", sides, |a, b| Some(a.as_adder()?.add(b)))),
    (operators::SUBSTRACT, "-", |sides| arithmetic("-", sides, |a, b| Some(a.as_subtractor()?.sub(b)))),
    (operators::MULTIPLY, "*", |sides| arithmetic("*", sides, |a, b| Some(a.as_multiplier()?.mul(b)))),
    (operators::DIVIDE, "/", |sides| arithmetic("/", sides, |a, b| Some(a.as_divider()?.div(b)))),
];

/// For "did you mean".
pub(super) const COMMON: &str = "has size contains startsWith endsWith matches exists exists_one all filter map int \
    double string timestamp duration lowerAscii upperAscii trim split join replace substring indexOf orValue";

pub(super) fn environment() -> &'static Arc<Env> {
    static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
        let mut env = Env::stdlib();
        // A declaration fails only if its name is taken, whatever the input, and the tests call each.
        for extension in [extensions::strings, extensions::lists, extensions::math] {
            let _ = env.add_extension(extension);
        }
        for (_, name, function) in ARITHMETIC {
            let _ = env.add_overload(name, name, vec![DYN_TYPE, DYN_TYPE], function);
        }
        Arc::new(env)
    });
    &ENVIRONMENT
}

pub(super) fn exists(name: &str) -> bool {
    // The crate has no way to ask, but it refuses to declare a name twice.
    Context::with_env(Arc::clone(environment())).add_function(name, || true).is_err()
}

type Operation = for<'b, 'v> fn(&'b (dyn Val + 'v), &(dyn Val + 'v)) -> Option<Result<CowVal<'b, 'v>, ExecutionError>>;

fn arithmetic<'b, 'v>(
    name: &str,
    mut sides: Vec<CowVal<'b, 'v>>,
    operation: Operation,
) -> Result<CowVal<'b, 'v>, ExecutionError> {
    if let (Some(a), Some(b)) = (as_double(&*sides[0]), as_double(&*sides[1]))
        && sides.iter().any(|side| side.downcast_ref::<CelDouble>().is_some())
    {
        sides = [a, b].map(|side| CowVal::owned(CelDouble::from(side))).into();
    }
    match operation(&*sides[0], &*sides[1]) {
        None | Some(Err(ExecutionError::UnsupportedBinaryOperator(..))) => Err(ExecutionError::no_such_overload(
            name,
            sides.iter().map(|side| side.get_type().name().into()).collect(),
        )),
        Some(result) => result.map(|value| CowVal::Owned(value.into_owned())),
    }
}

fn as_double(value: &dyn Val) -> Option<f64> {
    (value.downcast_ref::<CelDouble>().map(|double| *double.inner()))
        .or_else(|| value.downcast_ref::<CelInt>().map(|int| *int.inner() as f64))
        .or_else(|| value.downcast_ref::<CelUInt>().map(|int| *int.inner() as f64))
}
