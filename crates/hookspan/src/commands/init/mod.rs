//! `hookspan init`: a starter pipeline, and the schema that its first line points editors at.

use std::fs;
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::{Failed, Result, print};

/// A copy of `pipelines/quickstart`, since a packaged crate cannot reach outside itself.
const STARTER: &str = include_str!("pipeline.yaml");

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to; it is made if need be
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
}

pub async fn run(Args { folder }: Args) -> Result {
    let file = folder.join("pipeline.yaml");
    write(&folder, &file).map_err(|error| {
        Failed::Because(if error.kind() == ErrorKind::AlreadyExists && file.exists() {
            format!("{} already exists, and was left as it is\n  help: name another folder", file.display())
        } else {
            format!("cannot write to the folder {}: {error}", folder.display())
        })
    })?;
    let folder = folder.display().to_string();
    let quote = if folder.contains(' ') { "\"" } else { "" };
    print(format_args!("wrote {}\nstart it with: hookspan run {quote}{folder}{quote}", file.display()))
}

fn write(folder: &Path, file: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    fs::File::create_new(file)?.write_all(STARTER.as_bytes())?;
    fs::write(folder.join("hookspan.schema.json"), crate::plan::schema::text())
}
