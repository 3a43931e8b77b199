//! One module for each command, with its `Args` and its `run`.

pub mod backlog;
pub mod check;
pub mod client;
pub mod dead;
pub mod hooks;
pub mod init;
pub mod login;
pub mod migrate;
pub mod run;
pub mod schema;
pub mod send;
pub mod table;
pub mod tail;
pub mod test;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::process::ExitCode;

pub type Result<T = ()> = std::result::Result<T, Failed>;

/// Why a command did not succeed. Any error converts to one.
#[derive(Debug)]
pub enum Failed {
    Because(String),
    /// The command was used wrongly.
    Usage(String),
    /// It has printed the reason itself.
    Reported,
    /// Whatever read the output, such as `head`, has had enough.
    Unread,
}

impl Failed {
    pub fn because(reason: impl Display) -> Self {
        Self::Because(reason.to_string())
    }

    pub fn report(self) -> ExitCode {
        if let Self::Because(reason) | Self::Usage(reason) = &self {
            let _ = writeln!(std::io::stderr(), "error: {}", hookspan_core::redact(reason));
        }
        match self {
            Self::Unread => ExitCode::SUCCESS,
            Self::Usage(_) => ExitCode::from(2),
            Self::Because(_) | Self::Reported => ExitCode::FAILURE,
        }
    }
}

impl<E: std::error::Error> From<E> for Failed {
    fn from(error: E) -> Self {
        Self::because(error)
    }
}

/// Prints a line. Unlike `println!`, it does not panic when the output is a closed pipe.
pub fn print(line: impl Display) -> Result {
    writeln!(std::io::stdout(), "{line}")
        .map_err(|error| if error.kind() == ErrorKind::BrokenPipe { Failed::Unread } else { error.into() })
}

/// "1 event", "2 events".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
