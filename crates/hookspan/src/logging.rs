//! The log, on standard error. Each line is redacted as it is written.

use std::io::Write;

use tracing::Level;
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// The subscriber hands over each line whole, so no secret is split between two writes.
struct Redacted;

impl Write for Redacted {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        // A log that cannot be written must not stop deliveries.
        let _ = std::io::stderr().write_all(hookspan_core::redact(&String::from_utf8_lossy(line)).as_bytes());
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn start(format: Format, level: Level) {
    let layer = tracing_subscriber::fmt::layer().with_writer(|| Redacted).with_target(false);
    let layer = match format {
        Format::Text => layer.boxed(),
        Format::Json => layer.json().flatten_event(true).boxed(),
    };
    // Libraries stay silent: they may log URLs with passwords, and what matters is logged here.
    tracing_subscriber::registry().with(layer).with(Targets::new().with_target("hookspan", level)).init();
}
