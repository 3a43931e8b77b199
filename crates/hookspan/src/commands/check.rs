//! `hookspan check`: every mistake in the files, without starting anything.

use std::io::Write;
use std::path::PathBuf;

use hookspan_connections::Transport;

use super::{Failed, Result, counted, print};
use crate::plan::{self, BadTests, Plan, Unset};

#[derive(clap::Args)]
pub struct Args {
    /// Pipeline files, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Accept variables that are not set and secret files that are not there, as in CI
    #[arg(long, env = "HOOKSPAN_NO_SECRETS", value_parser = clap::builder::FalseyValueParser::new())]
    no_secrets: bool,
}

pub async fn run(args: Args) -> Result {
    let unset = if args.no_secrets { Unset::Placeholder } else { Unset::Error };
    let plan = checked(&args.paths, Transport::DryRun, unset)?;
    print(format_args!(
        "ok: {}, {}, {}",
        counted(plan.connections.iter().count() as u64, "connection"),
        counted(plan.sources.len() as u64, "source"),
        counted(plan.pipelines.len() as u64, "pipeline"),
    ))
}

/// Loads the files, and prints what is wrong with them.
pub fn checked(paths: &[PathBuf], transport: Transport, unset: Unset) -> Result<Plan> {
    let plan::Loaded { plan, diagnostics, .. } = plan::load_offline(paths, transport, unset, BadTests::Refuse);
    if !diagnostics.is_empty() {
        let _ = writeln!(std::io::stderr(), "{diagnostics}\n");
    }
    plan.ok_or_else(|| {
        let _ = writeln!(std::io::stderr(), "found {}", counted(diagnostics.errors() as u64, "error"));
        Failed::Reported
    })
}
