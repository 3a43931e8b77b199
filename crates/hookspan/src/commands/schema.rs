//! `hookspan schema`: the JSON Schema of a pipeline file, for editors.

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args) -> super::Result {
    super::print(crate::plan::schema::text().trim_end())
}
