//! `hookspan send`.

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args) -> super::Result {
    Err(super::Failed::because("this command is not built yet"))
}
