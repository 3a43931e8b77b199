//! The parts of a step's output that are unknown, though its call went through.
//!
//! Such a step has succeeded, so that neither a retry nor a replay makes its call again. Its output
//! carries a note of what it lacks, and a later step that reads one of those parts fails in its place.

use serde_json::{Value, json};

/// No GraphQL field and no step's own output has this name.
const KEY: &str = "(unread)";

/// Notes that `output`, an object or null, lacks what is at each of `paths`. An empty path is all of it.
pub fn mark(output: &mut Value, paths: &[Vec<String>], cause: &str) {
    output[KEY] = json!({"paths": paths, "cause": cause});
}

/// Why `path` cannot be read from `output`, if it leads into a gap or has one below it. The output of a
/// `for_each` is a list, which is read whole.
pub fn cause<'a>(output: &'a Value, path: &[String]) -> Option<&'a str> {
    if let Value::Array(items) = output {
        return items.iter().find_map(|item| cause(item, &[]));
    }
    let note = output.get(KEY)?;
    let mut gaps = note["paths"].as_array()?.iter().filter_map(Value::as_array);
    gaps.any(|gap| gap.iter().zip(path).all(|(one, other)| one == other)).then(|| note["cause"].as_str())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_is_met_from_above_and_from_within_but_not_from_beside() {
        let path = |text: &str| text.split_terminator('.').map(String::from).collect::<Vec<_>>();
        let mut output = json!({"issue": {"id": 7, "author": null}});
        assert_eq!(cause(&output, &[]), None);
        mark(&mut output, &[path("issue.author")], "why");
        let read =
            ["", "issue", "issue.author", "issue.author.name", "issue.id"].map(|text| cause(&output, &path(text)));
        assert_eq!(read, [Some("why"), Some("why"), Some("why"), Some("why"), None]);
        assert_eq!(cause(&json!([{}, output]), &path("0")), Some("why"));
    }
}
