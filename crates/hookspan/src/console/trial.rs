//! Trying a template or a condition. The caller sends the whole scope, so it can read nothing else but the
//! constants and partials, which come without their secrets.

use hookspan_core::Scope;
use hookspan_template::{Escape, EvalError, Expression, SyntaxError, Template};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trial {
    #[serde(rename = "as")]
    usage: Usage,
    source: String,
    /// A JSON object as text, since a browser would round its numbers.
    scope: String,
}

/// Where the source would stand in a pipeline.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Usage {
    Text,
    Slack,
    Url,
    Json,
    Condition,
    List,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    Result(String),
    Error(String),
}

impl Trial {
    pub fn run(&self) -> Answer {
        let names: Map<String, Value> = match serde_json::from_str(&self.scope) {
            Ok(names) => names,
            Err(error) => return Answer::Error(format!("the event is not a JSON object: {error}")),
        };
        let extra: Vec<_> = names.iter().map(|(name, value)| (name.as_str(), value)).collect();
        match self.evaluate(&Scope { extra: &extra, ..Scope::default() }) {
            Ok(Ok(result)) => Answer::Result(result),
            Ok(Err(error)) => Answer::Error(error.to_string()),
            Err(error) => Answer::Error(error.to_string()),
        }
    }

    fn evaluate(&self, scope: &Scope) -> Result<Result<String, EvalError>, SyntaxError> {
        let (template, expression) = (|| Template::parse(&self.source), || Expression::parse(&self.source));
        Ok(match self.usage {
            Usage::Text => template()?.render(scope, Escape::None),
            Usage::Slack => template()?.render(scope, Escape::Slack),
            Usage::Url => template()?.render(scope, Escape::Url),
            Usage::Json => template()?.value(scope).map(|value| format!("{value:#}")),
            Usage::Condition => expression()?.test(scope).map(|truth| truth.to_string()),
            Usage::List => expression()?.list(scope, usize::MAX).map(|items| format!("{:#}", Value::from(items))),
        })
    }
}
