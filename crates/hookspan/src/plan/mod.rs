//! Pipeline files, checked and built.

use std::sync::Arc;

pub use hookspan_config::Inputs;

pub struct Plan {
    pub connections: hookspan_connections::Connections,
    pub sources: Vec<Arc<hookspan_sources::Source>>,
    pub pipelines: Vec<Arc<hookspan_engine::Pipeline>>,
}

pub struct Loaded {
    pub plan: Option<Plan>,
    pub diagnostics: hookspan_config::Diagnostics,
    pub inputs: Inputs,
}

pub fn load(_: &[std::path::PathBuf], _: &hookspan_connections::Services, _: Option<&Plan>) -> Loaded {
    Loaded { plan: None, diagnostics: Default::default(), inputs: Default::default() }
}
