//! `hookspan backlog`.

use hookspan_engine::{Backlog, Moved};

use super::client::{Client, Remote};
use super::table::table;
use super::{Failed, Result, counted, print};
use crate::admin::queues::Move;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// The pipeline whose events are meant
    #[arg(long, visible_alias = "from", global = true, env = "HOOKSPAN_PIPELINE", value_name = "NAME")]
    pipeline: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Unfinished events by pipeline, removed pipelines included
    List,
    /// Give a pipeline's unfinished events to another, as after a rename: `backlog move OLD NEW`
    Move {
        /// The pipeline that has them, and the one that gets them
        #[arg(value_name = "PIPELINE", num_args = 0..=2)]
        names: Vec<String>,
        /// The pipeline that gets them
        #[arg(long, value_name = "NAME")]
        to: Option<String>,
    },
    /// Delete a pipeline's unfinished events for good
    Drop {
        #[arg(value_name = "PIPELINE")]
        name: Option<String>,
    },
}

pub async fn run(Args { verb, pipeline, remote: Remote { json, client } }: Args) -> Result {
    let (route, request) = match verb {
        Verb::List => return list(&client, pipeline.as_deref(), json).await,
        Verb::Move { names, to } => {
            match <[String; 2]>::try_from(pipeline.into_iter().chain(names).chain(to).collect::<Vec<_>>()) {
                Ok([pipeline, to]) => ("/api/backlog/move", Move { pipeline, to: Some(to) }),
                Err(_) => return Err(Failed::Usage("name two pipelines: `hookspan backlog move OLD NEW`".into())),
            }
        }
        Verb::Drop { name } => match name.xor(pipeline) {
            Some(pipeline) => ("/api/backlog/drop", Move { pipeline, to: None }),
            None => return Err(Failed::Usage("name one pipeline: `hookspan backlog drop NAME`".into())),
        },
    };
    let moved: Moved = client.post(route, &request).await?;
    if json {
        return print(serde_json::to_string(&moved)?);
    }
    let (events, from) = (counted(moved.events, "event"), &request.pipeline);
    let Some(to) = &request.to else { return print(format!("dropped {events} of {from}")) };
    print(format!("moved {events} from {from} to {to}"))?;
    if moved.dead_letters > 0 {
        print(format!("moved {}, which `hookspan dead replay` runs", counted(moved.dead_letters, "dead letter")))?;
    }
    if moved.already_there > 0 {
        print(format!("left out {} that {to} had collected too", counted(moved.already_there, "event")))?;
    }
    Ok(())
}

async fn list(client: &Client, only: Option<&str>, json: bool) -> Result {
    let mut rows: Vec<Backlog> = client.get("/api/backlog").await?;
    rows.retain(|row| only.is_none_or(|name| name == row.pipeline));
    if let Some(name) = only.filter(|_| rows.is_empty()) {
        return Err(Failed::because(format!("no pipeline is named {name:?}")));
    }
    if json {
        return print(serde_json::to_string_pretty(&rows)?);
    }
    let row = |row: Backlog| {
        let state = if row.removed { "removed" } else { "running" };
        let [backlog, on_bus, waiting, dead] =
            [row.backlog, row.on_bus, row.waiting, row.dead_letters].map(|n| n.to_string());
        [row.pipeline, state.into(), backlog, on_bus, waiting, dead]
    };
    print(table(["PIPELINE", "STATE", "BACKLOG", "ON BUS", "WAITING", "DEAD"], rows.into_iter().map(row)))
}
