//! `hookspan send`.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hookspan_connections::Transport;
use http::{HeaderName, HeaderValue};
use serde_json::Value;
use url::Url;

use super::{Failed, Result, print};
use crate::plan::{self, BadTests, Unset};

#[derive(clap::Args)]
pub struct Args {
    /// The pipeline file, or folder of them, that defines the source
    path: PathBuf,
    /// The source's name
    source: String,
    /// The payload, or - for standard input
    file: PathBuf,
    /// The bridge's public port, as given to `run`, or its URL
    #[arg(long, visible_alias = "url", env = "HOOKSPAN_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDRESS", value_parser = address)]
    listen: Url,
    /// A header to add, such as 'X-GitHub-Event: issues'
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE", value_parser = header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    /// A query for the URL, such as 'team=web&urgent=1'
    #[arg(long, value_name = "QUERY")]
    query: Option<String>,
}

fn address(text: &str) -> std::result::Result<Url, url::ParseError> {
    // A bridge that listens on every address is also on this machine's own.
    let port = ["0.0.0.0:", "[::]:", ":", ""].iter().find_map(|any| text.strip_prefix(any)?.parse::<u16>().ok());
    match port {
        Some(port) => format!("http://127.0.0.1:{port}").parse(),
        None if text.contains("://") => text.parse(),
        None => format!("http://{text}").parse(),
    }
}

fn header(text: &str) -> std::result::Result<(HeaderName, HeaderValue), &'static str> {
    let pair = text.split_once(':').and_then(|(name, value)| name.trim().parse().ok().zip(value.trim().parse().ok()));
    pair.ok_or("write a header as 'Name: value'")
}

pub async fn run(Args { path, source, file, listen, headers, query }: Args) -> Result {
    // Only this source's secret is needed, so other variables may be unset.
    let loaded = plan::load_offline(&[path], Transport::DryRun, Unset::Placeholder, BadTests::Warn);
    let Some(plan) = loaded.plan else {
        eprintln!("{}", loaded.diagnostics);
        return Err(Failed::Reported);
    };
    let Some(found) = plan.sources.iter().find(|found| found.name() == source) else {
        let names: Vec<_> = plan.sources.iter().map(|source| source.name()).collect();
        return Err(Failed::because(format!(
            "no source is named \"{source}\"; the files define: {}",
            names.join(", ")
        )));
    };
    let payload = read(&file).map_err(|error| Failed::because(format!("cannot read {}: {error}", file.display())))?;
    let post = found.post(payload, headers.into_iter().collect()).map_err(Failed::because)?;

    if let Some(header) = post.lacks {
        eprintln!("warning: this sender gives the event's type in a header; add -H '{header}: TYPE'");
    }

    // A redirect would take the secret somewhere else.
    let mut client =
        super::client::http_client().timeout(Duration::from_secs(60)).redirect(reqwest::redirect::Policy::none());
    if listen.scheme() == "http" {
        client = client.no_proxy();
    }
    let query = query.map(|query| format!("?{}", query.trim_start_matches('?'))).unwrap_or_default();
    let url = format!("{}{}{query}", listen.as_str().trim_end_matches('/'), post.path);
    let reply = client.build()?.post(url).headers(post.headers).body(post.body).send().await.map_err(|error| {
        Failed::because(match error.is_connect() {
            true => format!("no bridge answers at {listen}; start one with `hookspan run`, or set --listen"),
            false => format!("the bridge at {listen} did not answer: {}", error.without_url()),
        })
    })?;
    let status = reply.status();
    let body = reply.bytes().await.map_err(reqwest::Error::without_url)?;
    let text = String::from_utf8_lossy(&body);
    if status == 200 {
        return print(format!("{status} {}", text.trim()));
    }
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    Err(Failed::because(format!("the bridge answered {status}: {}", answer["error"].as_str().unwrap_or(text.trim()))))
}

fn read(file: &Path) -> std::io::Result<Vec<u8>> {
    if file != "-" {
        return std::fs::read(file);
    }
    let mut payload = Vec::new();
    std::io::stdin().read_to_end(&mut payload)?;
    Ok(payload)
}
