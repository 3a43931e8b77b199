//! Which runs someone wants to see, in the console and in `hookspan tail`.

use serde::{Deserialize, Serialize};

use super::run::{Heading, Standing, Verdict};

#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
pub struct Filter {
    /// Only this pipeline
    #[arg(long, value_name = "NAME")]
    pub pipeline: Option<String>,
    /// Only events from this source
    #[arg(long, value_name = "NAME")]
    pub source: Option<String>,
    /// Only events of this type; * is a wildcard
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// Only events with this subject; * is a wildcard
    #[arg(long)]
    pub subject: Option<String>,
    /// Only this outcome
    #[arg(long)]
    pub outcome: Option<Standing>,
    /// Only events whose id, type or subject contains this, in any letter case
    #[arg(long, value_name = "TEXT")]
    pub search: Option<String>,
}

impl Filter {
    pub fn takes_event(&self, event: &Heading) -> bool {
        let holds = |text: &str, part: &str| text.to_lowercase().contains(&part.trim().to_lowercase());
        self.source.as_deref().is_none_or(|source| source == &*event.source)
            && self.kind.as_deref().is_none_or(|pattern| hookspan_engine::matches(pattern, &event.kind))
            && self.subject.as_deref().is_none_or(|pattern| hookspan_engine::matches(pattern, &event.subject))
            && self
                .search
                .as_deref()
                .is_none_or(|part| [&event.id, &event.kind, &event.subject].iter().any(|text| holds(text, part)))
    }

    pub fn takes_verdict(&self, verdict: &Verdict) -> bool {
        self.pipeline.as_deref().is_none_or(|pipeline| pipeline == &*verdict.pipeline)
            && self.outcome.is_none_or(|outcome| outcome == verdict.outcome)
    }
}
