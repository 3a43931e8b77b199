//! `hookspan hooks`.

use hookspan_sources::Hook;

use super::client::{Client, Remote};
use super::table::table;
use super::{Failed, Result, print};
use crate::admin::hooks::{Change, Changed};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// What the providers have, for each source with `register`
    List { source: Option<String> },
    /// Stop a source's hook. The provider does not keep its events meanwhile
    Pause { source: String },
    /// Start a paused hook, or create a removed one again
    Resume { source: String },
    /// Delete a source's hook, and create none until `resume`
    Remove { source: String },
}

pub async fn run(Args { verb, remote: Remote { json, client } }: Args) -> Result {
    let (action, source) = match verb {
        Verb::List { source } => return list(&client, source.as_deref(), json).await,
        Verb::Pause { source } => ("pause", source),
        Verb::Resume { source } => ("resume", source),
        Verb::Remove { source } => ("remove", source),
    };
    let changed: Changed = client.post(&format!("/api/hooks/{action}"), &Change { source }).await?;
    print(if json { serde_json::to_string(&changed)? } else { changed.done })
}

async fn list(client: &Client, only: Option<&str>, json: bool) -> Result {
    let mut hooks: Vec<Hook> = client.get("/api/hooks").await?;
    hooks.retain(|hook| only.is_none_or(|name| name == hook.source));
    if let Some(name) = only.filter(|_| hooks.is_empty()) {
        return Err(Failed::because(format!("no source named \"{name}\" has `register`")));
    }
    let row = |hook: &Hook| {
        let [id, target, url] = [&hook.id, &hook.target, &hook.url].map(|cell| cell.clone().unwrap_or("-".into()));
        let ours = if hook.ours { "yes" } else { "no" };
        [hook.source.clone(), id, hook.status.clone(), ours.into(), hook.events.join(","), target, url]
    };
    if json {
        print(serde_json::to_string_pretty(&hooks)?)?;
    } else if hooks.is_empty() {
        print("no source has `register`")?;
    } else {
        print(table(["SOURCE", "ID", "STATUS", "OURS", "EVENTS", "TARGET", "URL"], hooks.iter().map(row)))?;
        for (source, problem) in hooks.iter().filter_map(|hook| Some((&hook.source, hook.problem.as_ref()?))) {
            print(format!("\n{source}: {problem}"))?;
        }
    }
    match hooks.iter().find(|hook| hook.status == Hook::UNKNOWN) {
        Some(hook) => Err(Failed::because(format!("the provider of \"{}\" could not be asked", hook.source))),
        None => Ok(()),
    }
}
