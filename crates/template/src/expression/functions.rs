//! The functions that expressions can call, set up once.

use std::sync::{Arc, LazyLock};

use cel::common::ast::operators;
use cel::common::functions::Function;
use cel::common::types::{CelBytes, CelDouble, CelInt, CelList, CelString, CelUInt, DYN_TYPE};
use cel::common::value::{CowVal, Val};
use cel::{Context, Env, ExecutionError, extensions};

use super::{budget, duration, list, values};
use crate::codecs;

/// CEL refuses `1.5 * 2`, but JSON has one kind of number, and a price of 2 arrives as an int. So
/// each of these operators is replaced by a function that first makes the two sides alike.
pub(super) const ARITHMETIC: [(&str, &str, Function); 4] = [
    (operators::ADD, "+", |sides| arithmetic("+", sides, |a, b| Some(a.as_adder()?.add(b)))),
    (operators::SUBSTRACT, "-", |sides| arithmetic("-", sides, |a, b| Some(a.as_subtractor()?.sub(b)))),
    (operators::MULTIPLY, "*", |sides| arithmetic("*", sides, |a, b| Some(a.as_multiplier()?.mul(b)))),
    (operators::DIVIDE, "/", |sides| arithmetic("/", sides, |a, b| Some(a.as_divider()?.div(b)))),
];

/// Marks a function that CEL source cannot name. Where the crate has one without the mark, ours is called in its place.
pub(super) const OURS: char = '@';

/// Wraps the value that `cel.bind` gives a name to.
pub(super) const SHARE: &str = "@share";

/// The functions of one argument.
const OWN: [(&str, Function); 6] = [
    ("parse_json", |given| {
        let parsed = text_of(&*given[0]).and_then(codecs::parse_json).map_err(failed("parse_json"))?;
        Ok(CowVal::Owned(values::to_owned_cel(parsed.root())))
    }),
    ("base64.encode", |given| {
        let bytes = bytes_of(&*given[0]).map_err(failed("base64.encode"))?;
        Ok(CowVal::owned(CelString::from(codecs::base64(bytes))))
    }),
    ("base64.decode", |given| {
        let bytes = text_of(&*given[0]).and_then(codecs::unbase64).map_err(failed("base64.decode"))?;
        Ok(CowVal::owned(CelBytes::from(bytes)))
    }),
    (budget::KEEP, budget::keep),
    ("@duration", whole_duration),
    (SHARE, |mut given| Ok(CowVal::Owned(list::shared(given.remove(0).into_owned())))),
];

/// For "did you mean".
pub(super) const COMMON: &str = "has size contains startsWith endsWith matches exists exists_one all filter map int \
    double string timestamp duration lowerAscii upperAscii trim split join replace substring indexOf orValue parse_json";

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
        for (name, function) in OWN {
            let _ = env.add_overload(name, name, vec![DYN_TYPE], function);
        }
        let _ = env.add_member_overload("@distinct", "@distinct", DYN_TYPE, Vec::new(), distinct);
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

pub(super) fn as_double(value: &dyn Val) -> Option<f64> {
    (value.downcast_ref::<CelDouble>().map(|double| *double.inner()))
        .or_else(|| value.downcast_ref::<CelInt>().map(|int| *int.inner() as f64))
        .or_else(|| value.downcast_ref::<CelUInt>().map(|int| *int.inner() as f64))
}

fn failed(function: &str) -> impl Fn(String) -> ExecutionError {
    move |problem| ExecutionError::function_error(function, problem)
}

fn bytes_of<'b>(value: &'b (dyn Val + '_)) -> Result<&'b [u8], String> {
    (value.downcast_ref::<CelString>().map(|text| text.inner().as_bytes()))
        .or_else(|| value.downcast_ref::<CelBytes>().map(|bytes| bytes.inner()))
        .ok_or_else(|| format!("it needs text, not {}", values::kind(value)))
}

fn text_of<'b>(value: &'b (dyn Val + '_)) -> Result<&'b str, String> {
    str::from_utf8(bytes_of(value)?).map_err(|_| "the bytes are not UTF-8 text".into())
}

fn whole_duration<'b, 'v>(mut given: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    if let Some(text) = given[0].downcast_ref::<CelString>().map(CelString::inner) {
        let unread =
            || format!("\"{text:.40}\" is not a duration such as \"1h30m\": the units are h, m, s, ms, us and ns");
        let respelled = duration::respell(text).ok_or_else(unread).map_err(failed("duration"))?;
        given[0] = CowVal::owned(CelString::from(respelled));
    }
    match environment().find_overload("duration", &given) {
        Some(standard) => standard(given),
        None => Err(ExecutionError::no_such_overload("duration", vec![given[0].get_type().name().into()])),
    }
}

/// The crate's own compares every item with every other.
fn distinct<'b, 'v>(given: Vec<CowVal<'b, 'v>>) -> Result<CowVal<'b, 'v>, ExecutionError> {
    match given[0].downcast_ref::<CelList>() {
        Some(items) => Ok(CowVal::owned(list::distinct(items.inner()))),
        None => Err(ExecutionError::no_such_overload("distinct", vec![given[0].get_type().name().into()])),
    }
}
