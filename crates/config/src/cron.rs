//! Reading a `cron` setting and its `zone`.

use hookspan_core::cron::{Cron, CronError};

use crate::{At, Diagnostics};

/// None after a mistake. A setting whose variable is unset gets a stand-in.
pub fn read_cron(pattern: &At<String>, zone: Option<&At<String>>, d: &mut Diagnostics) -> Option<Cron> {
    let text = if pattern.is_placeholder() { "@daily" } else { pattern.trim() };
    let zone = zone.filter(|zone| !zone.is_placeholder());
    let report = |error: CronError| match (&error, zone) {
        (CronError::Zone(_), Some(zone)) => {
            d.error(&zone.position, error.to_string()).help("write a name such as Europe/Paris or America/New_York");
        }
        _ => {
            d.error(&pattern.position, error.to_string())
                .help("write the minute, hour, day, month and weekday, in quotes: \"0 9 * * 1-5\"");
        }
    };
    Cron::new(text, zone.map(|zone| zone.trim())).map_err(report).ok()
}
