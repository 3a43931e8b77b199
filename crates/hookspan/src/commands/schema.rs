//! `hookspan schema`: the JSON Schema of a pipeline file, for editors.

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

pub fn run() -> ExitCode {
    match std::io::stdout().write_all(crate::plan::schema::text().as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            eprintln!("error: cannot write the schema: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
