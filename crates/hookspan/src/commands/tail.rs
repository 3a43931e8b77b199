//! `hookspan tail`: follows events and their outcomes.

use std::io::{IsTerminal, Write};
use std::time::Duration;

use reqwest::{Method, Response};
use serde_json::{Value, json};

use super::client::Client;
use super::{Failed, Result, counted, print};
use crate::console::{Filter, Heading, Line, Standing, Verdict};

/// The bridge sends a line every few seconds, so this much silence means that the connection is dead.
const SILENCE: Duration = Duration::from_secs(30);
const RECONNECT_EVERY: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filter: Filter,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: Client,
}

pub async fn run(args: Args) -> Result {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    for (name, value) in json!(args.filter).as_object().into_iter().flatten() {
        query.extend_pairs(value.as_str().map(|value| (name, value)));
    }
    let route = format!("/api/tail?{}", query.finish());
    let connect = async || args.client.send(args.client.request(Method::GET, &route)?).await;

    let mut stream = connect().await?;
    check_names(&args).await?;
    loop {
        note(format!("Following {}", args.client.admin_url));
        show(stream, args.json).await?;
        note("The bridge has gone; waiting for it to come back");
        stream = loop {
            tokio::time::sleep(RECONNECT_EVERY).await;
            if let Ok(stream) = connect().await {
                break stream;
            }
        };
    }
}

/// A mistyped name would look just like a quiet bridge.
async fn check_names(Args { filter, client, .. }: &Args) -> Result {
    for (what, name) in [("pipeline", &filter.pipeline), ("source", &filter.source)] {
        let Some(name) = name else { continue };
        let status: Value = client.get("/api/status").await?;
        let parts = status[format!("{what}s")].as_array().into_iter().flatten();
        let known: Vec<_> = parts.filter_map(|part| part["name"].as_str()).collect();
        if !known.contains(&name.as_str()) {
            return Err(Failed::because(format!("no {what} is named {name:?}; there are: {}", known.join(", "))));
        }
    }
    Ok(())
}

/// Prints the stream's lines until it ends.
async fn show(mut stream: Response, as_json: bool) -> Result {
    let colour = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let mut pending = Vec::new();
    while let Ok(Ok(Some(chunk))) = tokio::time::timeout(SILENCE, stream.chunk()).await {
        pending.extend_from_slice(&chunk);
        let whole = pending.iter().rposition(|byte| *byte == b'\n').map_or(0, |at| at + 1);
        for line in serde_json::Deserializer::from_slice(&pending[..whole]).into_iter() {
            match line.map_err(|error| Failed::because(format!("that is not a bridge's stream of events: {error}")))? {
                Line::Run { event, verdict } if as_json => print(record(&event, &verdict))?,
                Line::Run { event, verdict } => print(describe(&event, &verdict, colour))?,
                Line::Missed(count) => note(format!("Missed {}: they came too fast", counted(count, "line"))),
                Line::Alive => {}
            }
        }
        pending.drain(..whole);
    }
    Ok(())
}

fn record(event: &Heading, verdict: &Verdict) -> Value {
    json!({
        "time": event.at.to_string(),
        "pipeline": verdict.pipeline,
        "outcome": verdict.outcome,
        "step": verdict.step,
        "reason": verdict.reason,
        "event": {"id": event.id, "source": event.source, "type": event.kind, "subject": event.subject},
    })
}

fn describe(event: &Heading, verdict: &Verdict, colour: bool) -> String {
    let (outcome, style) = match verdict.outcome {
        Standing::Delivered => ("delivered", 32),
        Standing::Filtered => ("filtered ", 2),
        Standing::Merged => ("merged   ", 36),
        Standing::Waiting => ("waiting  ", 33),
        Standing::Dead => ("dead     ", 31),
    };
    let mut rest = format!("{}  {}  {}  id={}", verdict.pipeline, event.source, event.kind, event.id);
    rest.extend((!event.subject.is_empty()).then(|| format!("  subject={}", event.subject)));
    rest.extend(verdict.step.iter().map(|step| format!("  step={step}")));
    rest.extend(verdict.reason.iter().map(|reason| format!("  {reason}")));
    // A sender's text must not be able to move the cursor or forge a line.
    let rest = hookspan_template::Escape::Log.apply(&rest);
    match colour {
        true => format!("{}  \x1b[{style}m{outcome}\x1b[0m  {rest}", event.at),
        false => format!("{}  {outcome}  {rest}", event.at),
    }
}

/// Remarks go to standard error, so that the output holds only events.
fn note(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}
