//! `hookspan dead`.

use hookspan_engine::Selection;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::client::Remote;
use super::table::table;
use super::{Failed, Result, counted, print};
use crate::admin::queues::{Action, Counted, LARGEST_PAGE, Page};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    verb: Verb,
    /// Only this pipeline's dead letters
    #[arg(long, global = true, env = "HOOKSPAN_PIPELINE", value_name = "NAME")]
    pipeline: Option<String>,
    /// Every dead letter, or every one of --pipeline
    #[arg(long, global = true)]
    all: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// One line for each dead letter, oldest first
    List(Ids),
    /// Dead letters in full, with their events
    Show(Ids),
    /// Run dead letters again with the current configuration, from the step that failed
    Replay {
        #[command(flatten)]
        ids: Ids,
        /// Run every step again, also those that succeeded
        #[arg(long)]
        from_start: bool,
    },
    /// Delete dead letters for good
    Drop(Ids),
}

#[derive(clap::Args)]
struct Ids {
    /// Ids from `dead list`, or the events' own ids
    #[arg(value_name = "ID")]
    ids: Vec<String>,
}

pub async fn run(args: Args) -> Result {
    let (Verb::List(Ids { ids })
    | Verb::Show(Ids { ids })
    | Verb::Drop(Ids { ids })
    | Verb::Replay { ids: Ids { ids }, .. }) = &args.verb;
    if args.all && !ids.is_empty() {
        return Err(Failed::Usage("give ids or --all, not both".into()));
    }
    let all = args.all || (ids.is_empty() && args.pipeline.is_some() && !matches!(args.verb, Verb::Drop(_)));
    if !all && ids.is_empty() && !matches!(args.verb, Verb::List(_)) {
        return Err(Failed::Usage("say which dead letters: give ids from `hookspan dead list`, or --all".into()));
    }
    let selection = Selection { pipeline: args.pipeline.clone(), ids: ids.clone() };
    let (route, done, from_start) = match args.verb {
        Verb::List(_) | Verb::Show(_) => return list(&args, &selection).await,
        Verb::Replay { from_start, .. } => ("/api/dead/replay", "replayed", from_start),
        Verb::Drop(_) => ("/api/dead/drop", "dropped", false),
    };
    let action = Action { pipeline: selection.pipeline, ids: selection.ids, all, from_start };
    let Counted { count } = args.remote.client.post(route, &action).await?;
    if args.remote.json {
        print(json!({ done: count }))
    } else {
        print(format!("{done} {}", counted(count as u64, "dead letter")))
    }
}

async fn list(args: &Args, selection: &Selection) -> Result {
    let mut letters = Vec::new();
    loop {
        let mut query = url::form_urlencoded::Serializer::new(format!("offset={}&limit={LARGEST_PAGE}", letters.len()));
        query.extend_pairs(selection.pipeline.iter().map(|name| ("pipeline", name)));
        query.extend_pairs(selection.ids.iter().map(|id| ("id", id)));
        let Page::<Box<RawValue>> { items, total } =
            args.remote.client.get(&format!("/api/dead?{}", query.finish())).await?;
        let is_last = items.is_empty() || letters.len() + items.len() >= total;
        letters.extend(items);
        if is_last {
            break;
        }
    }
    // An event may nest too deep to be parsed inside its dead letter. It is then printed as it came.
    let pretty = |letter: &RawValue| {
        serde_json::from_str::<Value>(letter.get()).map_or_else(|_| letter.to_string(), |value| format!("{value:#}"))
    };
    let in_full = || letters.iter().map(|letter| pretty(letter)).collect::<Vec<_>>();
    if args.remote.json {
        print(format!("[{}]", in_full().join(", ")))
    } else if letters.is_empty() {
        print("no dead letters")
    } else if matches!(args.verb, Verb::Show(_)) {
        print(in_full().join("\n"))
    } else {
        let rows: serde_json::Result<Vec<Row>> =
            letters.iter().map(|letter| serde_json::from_str(letter.get())).collect();
        let cells = |row: Row| [row.id, row.died, row.pipeline, row.step, row.event.r#type, row.error];
        print(table(["ID", "DIED", "PIPELINE", "STEP", "TYPE", "ERROR"], rows?.into_iter().map(cells)))
    }
}

#[derive(serde::Deserialize)]
struct Row {
    id: String,
    died: String,
    pipeline: String,
    step: String,
    error: String,
    event: EventType,
}

#[derive(serde::Deserialize)]
struct EventType {
    r#type: String,
}
