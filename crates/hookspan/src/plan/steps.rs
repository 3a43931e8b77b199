//! A pipeline's steps: what every step has, and the hand-over to its type.

use std::sync::Arc;

use async_trait::async_trait;
use hookspan_config::{At, Diagnostics, Kind, Node};
use hookspan_core::{Failure, Step, StepContext};
use hookspan_engine::PipelineStep;
use hookspan_sinks::{Context, KINDS};
use hookspan_template::Expression;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::reach::{Reach, StepReach};
use super::sections::check_name;
use super::{definitions, explained};

/// Every step may have these.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Common {
    /// Later steps read this step's output as `steps.<id>`. Progress is kept by id, so an edit cannot confuse it.
    id: Option<At<String>>,
    /// The step runs only if this is true. With `for_each`, it is asked for each item.
    when: Option<Expression>,
    /// Gives a list. The step runs once for each entry, which it sees as `item`.
    for_each: Option<Expression>,
}

/// Near misses and other tools' words count, since the step's type could not suggest a key that it never sees.
fn is_common(key: &Node) -> bool {
    ["id", "if", "condition", "filter"].iter().any(|word| key.is_word(word))
        || key.is_near("when")
        || key.is_near("for_each")
}

/// None if any step has a mistake. All of them are checked regardless.
pub fn build(
    nodes: &[Node],
    in_digest: bool,
    has_payload: bool,
    context: &Context,
    d: &mut Diagnostics,
) -> Option<Vec<PipelineStep>> {
    let ids: Vec<_> = nodes.iter().map(|node| Some(node.given("id")?.as_str()?.trim().to_owned())).collect();
    let mut steps = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        let common: Common = node.entries().and_then(|_| node.filtered(is_common).read(d)).unwrap_or_default();
        if let (Some(id), Some(written)) = (&ids[index], &common.id) {
            check_name(&At { value: id.clone(), position: written.position.clone() }, "a step's id", d);
            let first = ids[..index].iter().position(|other| other.as_ref() == Some(id));
            if let Some(first) = first.and_then(|first| nodes[first].get("id")) {
                d.error(&written.position, format!("two steps have the id \"{id}\""))
                    .also(first.position(), "first here");
            }
        }
        let built = Kind::of(KINDS, "step", node, d).and_then(|kind| {
            let own = node.filtered(|key| !key.is_word("type") && !is_common(key));
            Some((kind.name, (kind.build)(&own, context, d)?))
        });
        let (fingerprint, is_steep) = (definitions::fingerprint(node.fingerprint(), d), d.has_read_steep());
        let reads =
            Reach::Step(StepReach { ids: &ids, index, has_items: common.for_each.is_some(), in_digest, has_payload })
                .check(d);
        steps.push(explained(built, node.position(), d).map(|(kind, step)| PipelineStep {
            id: ids[index].clone(),
            kind: kind.to_owned(),
            fingerprint,
            when: common.when,
            for_each: common.for_each,
            step: Reader::wrap(step, reads, is_steep),
        }));
    }
    steps.into_iter().collect()
}

/// A step that reads the outputs of others, or is steep. Loading finds that out, so that no type of step has to say.
struct Reader {
    step: Arc<dyn Step>,
    reads: Vec<Vec<String>>,
    is_steep: bool,
}

impl Reader {
    fn wrap(step: Arc<dyn Step>, mut reads: Vec<Vec<String>>, is_steep: bool) -> Arc<dyn Step> {
        reads.retain(|path| path.first().is_none_or(|root| root == "steps"));
        if reads.is_empty() && !is_steep { step } else { Arc::new(Self { step, reads, is_steep }) }
    }
}

#[async_trait]
impl Step for Reader {
    fn connection(&self) -> Option<&str> {
        self.step.connection()
    }

    fn reads(&self) -> Vec<Vec<String>> {
        self.reads.clone()
    }

    fn is_steep(&self) -> bool {
        self.is_steep
    }

    async fn run(&self, context: &StepContext<'_>) -> Result<Value, Failure> {
        self.step.run(context).await
    }
}
