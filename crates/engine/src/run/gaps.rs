//! Keeping a step from reading what an earlier one could not.

use hookspan_core::{Failure, gaps};
use serde_json::{Map, Value};

pub fn are_in(output: &Value) -> bool {
    gaps::cause(output, &[]).is_some()
}

/// Fails if one of the paths in `reads`, such as `steps.made.body.id`, meets a gap in the outputs.
pub fn check(outputs: &Map<String, Value>, reads: &[Vec<String>]) -> Result<(), Failure> {
    for (id, output) in outputs {
        let mut of_this = reads.iter().filter(|path| path.iter().zip(["steps", id]).all(|(one, other)| one == other));
        if let Some(cause) = of_this.find_map(|path| gaps::cause(output, path.get(2..).unwrap_or_default())) {
            return Err(Failure::permanent(format!(
                "this step reads what the step \"{id}\" did not get: {cause}. A replay does not make that call again"
            )));
        }
    }
    Ok(())
}
