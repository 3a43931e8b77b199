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
                self.remove_list(&mut rest, keys);
            }
        }
        Some(rest.to_string())
    }

    /// Removes the first list on the way down `keys`, and on from there by any `.?name` in the expression.
    fn remove_list(&self, value: &mut Value, keys: &[String]) {
        let is_on_the_way = |name: &String| match keys.first() {
            Some(key) => key == name,
            None => self
                .list
                .source()
                .split(".?")
                .skip(1)
                .any(|rest| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next() == Some(name)),
        };
        match value {
            Value::Array(_) => *value = Value::Null,
            Value::Object(fields) => {
                fields.retain(|name, inner| !(inner.is_array() && is_on_the_way(name)));
                for (_, inner) in fields.iter_mut().filter(|(name, _)| is_on_the_way(name)) {
                    self.remove_list(inner, keys.get(1..).unwrap_or_default());
                }
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Document;

    use super::*;

    #[test]
    fn the_list_is_left_out_however_it_is_reached() {
        let body = Document::parse(r#"{"a":{"items":[1],"tags":[2]},"items":3}"#).unwrap();
        for source in
            ["data.a.items", "payload.a.items.map(n, n)", "data.?a.?items.orValue([])", "data.a.?items.orValue([])"]
        {
            let split = Split { list: Expression::parse(source).unwrap(), keeps_payload: true };
            assert_eq!(split.kept(body.root()).unwrap(), r#"{"a":{"tags":[2]},"items":3}"#, "{source}");
        }
    }
}
