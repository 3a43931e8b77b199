//! `split` and `keep_payload`.

use hookspan_core::Json;
use hookspan_template::Expression;
use serde_json::Value;

pub struct Split {
    pub list: Expression,
    pub keeps_payload: bool,
}

impl Split {
    /// The JSON that each item carries as `payload`: the body, without the lists that `split` reads.
    pub fn kept(&self, whole: Json) -> Option<String> {
        let mut rest = self.keeps_payload.then(|| whole.to_value())?;
        for path in self.list.references() {
            if let Some(("data" | "payload", keys)) = path.split_first().map(|(root, keys)| (root.as_str(), keys)) {
                remove_list(&mut rest, keys);
            }
        }
        Some(rest.to_string())
    }
}

/// Removes the first list on the way down `keys`.
fn remove_list(value: &mut Value, keys: &[String]) {
    match (value, keys) {
        (whole @ Value::Array(_), _) => *whole = Value::Null,
        (Value::Object(fields), [key, below @ ..]) => match fields.get_mut(key) {
            Some(Value::Array(_)) => drop(fields.shift_remove(key)),
            Some(inner) => remove_list(inner, below),
            None => {}
        },
        _ => {}
    }
}
