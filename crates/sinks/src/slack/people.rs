//! Finding a person by email address.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hookspan_connections::{Connection, Request};
use hookspan_core::{Failure, Trace};
use parking_lot::Mutex;

use super::api;

/// Slack allows about 50 look-ups a minute, far fewer than posts, so the answers are kept a while.
const KEPT_FOR: Duration = Duration::from_secs(15 * 60);
const MOST_KEPT: usize = 10_000;

#[derive(Default)]
pub struct People(Mutex<HashMap<String, (String, Instant)>>);

impl People {
    /// The user's id, which `chat.postMessage` takes as the channel of a direct message.
    pub async fn find(&self, connection: &Connection, email: &str, trace: &Trace) -> Result<String, Failure> {
        if let Some((id, _)) = self.0.lock().get(email).filter(|(_, found)| found.elapsed() < KEPT_FOR) {
            return Ok(id.clone());
        }
        let request = Request::get("users.lookupByEmail").query("email", email);
        let request = request.made_up(r#"{"ok":true,"user":{"id":"U0000000000"}}"#);
        let reply = connection.call(request, trace, api::web_api).await.map_err(|failure| match failure {
            Failure::Permanent(cause) => Failure::permanent(format!("looking up {email}: {cause}")),
            other => other,
        })?;
        let id =
            reply["user"]["id"].as_str().ok_or_else(|| Failure::permanent(format!("Slack gave no id for {email}")))?;
        // One offline test must not answer for the next.
        if !connection.is_offline() {
            let mut known = self.0.lock();
            if known.len() >= MOST_KEPT {
                known.clear();
            }
            known.insert(email.into(), (id.into(), Instant::now()));
        }
        Ok(id.into())
    }
}
