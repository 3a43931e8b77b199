//! The `hookspan` command. Only this crate knows which bus and which state store are in use.

mod admin;
mod backends;
mod bridge;
mod commands;
mod console;
mod logging;
mod plan;
mod signals;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::Failed;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// An event bridge: webhooks and GraphQL subscriptions in, Slack messages and write-backs out.
#[derive(Parser)]
#[command(name = "hookspan", version, after_help = "Start with `hookspan init my-bridge`.")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the bridge
    Run(Box<commands::run::Args>),
    /// Write a starter pipeline
    Init(commands::init::Args),
    /// Report every mistake in pipeline files
    Check(commands::check::Args),
    /// Run the `tests:` in pipeline files, offline
    Test(commands::test::Args),
    /// Print the JSON Schema of pipeline files, for editors
    Schema(commands::schema::Args),
    /// Sign and post a payload as its provider would
    Send(commands::send::Args),
    /// Follow events and what becomes of them
    Tail(commands::tail::Args),
    /// List, show, replay or drop dead letters
    Dead(commands::dead::Args),
    /// List, move or drop unfinished events
    Backlog(commands::backlog::Args),
    /// Log a connection in with OAuth
    Login(commands::login::Args),
    /// List, pause, resume or remove what is registered at the providers
    Hooks(commands::hooks::Args),
    /// Move a stopped bridge's backlog and state from its data folder to a broker
    Migrate(commands::migrate::Args),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    async fn run(self) -> commands::Result {
        match self {
            Self::Run(args) => commands::run::run(*args).await,
            Self::Init(args) => commands::init::run(args).await,
            Self::Check(args) => commands::check::run(args).await,
            Self::Test(args) => commands::test::run(args).await,
            Self::Schema(args) => commands::schema::run(args).await,
            Self::Send(args) => commands::send::run(args).await,
            Self::Tail(args) => commands::tail::run(args).await,
            Self::Dead(args) => commands::dead::run(args).await,
            Self::Backlog(args) => commands::backlog::run(args).await,
            Self::Login(args) => commands::login::run(args).await,
            Self::Hooks(args) => commands::hooks::run(args).await,
            Self::Migrate(args) => commands::migrate::run(args).await,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "hookspan", &mut script);
                commands::print(String::from_utf8_lossy(&script).trim_end())
            }
        }
    }
}

fn main() -> ExitCode {
    let command = Cli::parse().command;
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in a fraction of the time")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    // One thread spends the least CPU on an event, since nothing is handed between threads.
    let mut builder = tokio::runtime::Builder::new_current_thread();
    if let Command::Run(args) = &command
        && args.threads > 1
    {
        builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(args.threads.into());
    }
    let result = builder.enable_all().build().map_err(Failed::from).and_then(|runtime| {
        let result = runtime.block_on(command.run());
        // A read of the terminal or a name look-up may still be blocking, and nothing needs it.
        runtime.shutdown_background();
        result
    });
    result.map_or_else(Failed::report, |()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_line_is_consistent_and_each_flag_of_run_has_its_variable() {
        let cli = Cli::command();
        for flag in cli.find_subcommand("run").unwrap().get_opts() {
            let expected = format!("HOOKSPAN_{}", flag.get_long().unwrap().to_uppercase().replace('-', "_"));
            assert_eq!(flag.get_env(), Some(expected.as_ref()));
        }
        cli.debug_assert();
    }
}
