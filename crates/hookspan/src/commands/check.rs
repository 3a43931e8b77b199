//! `hookspan check`: every mistake in the files, without starting anything.

use std::path::PathBuf;
use std::process::ExitCode;

use hookspan_connections::{Services, Transport};

use crate::plan::{self, Plan, Unset};

#[derive(clap::Args)]
pub struct Args {
    /// Pipeline files, or folders of them
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Accept variables that are not set and secret files that are not there, as in CI
    #[arg(long, env = "HOOKSPAN_NO_SECRETS", value_parser = clap::builder::FalseyValueParser::new())]
    no_secrets: bool,
}

pub fn run(args: Args) -> ExitCode {
    let unset = if args.no_secrets { Unset::Placeholder } else { Unset::Error };
    let Some(plan) = checked(&args.paths, Transport::DryRun, unset) else { return ExitCode::FAILURE };
    println!(
        "ok: {}, {}, {}",
        counted(plan.connections.iter().count(), "connection"),
        counted(plan.sources.len(), "source"),
        counted(plan.pipelines.len(), "pipeline"),
    );
    ExitCode::SUCCESS
}

/// Loads the files with state in memory, and prints what is wrong with them.
pub fn checked(paths: &[PathBuf], transport: Transport, unset: Unset) -> Option<Plan> {
    let state = hookspan_state::memory();
    let services = Services { store: state.store, leases: state.leases, transport };
    let plan::Loaded { plan, diagnostics, .. } = plan::load_with(paths, &services, None, unset);
    if !diagnostics.is_empty() {
        eprintln!("{diagnostics}\n");
    }
    if plan.is_none() {
        eprintln!("found {}", counted(diagnostics.errors(), "error"));
    }
    plan
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
