//! How many subscriptions a connection may have. A server tells that only by turning down the next.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::{FutureExt, StreamExt};
use hookspan_core::BusError;
use serde_json::Value;
use tokio::task::unconstrained;

use super::JetStream;

/// The server logs each that it turns down, so they are tried in steps. A limit past their sum goes unnoticed.
const STEPS: [usize; 4] = [16, 48, 192, 768];

impl JetStream {
    /// How many more subscriptions the server allows, if it has a limit. Nothing else may use `subject`, and
    /// `stream` is any that the user may ask about.
    pub async fn spare_subscriptions(&self, subject: &str, stream: &str) -> Result<Option<u64>, BusError> {
        self.complaints.is_counting.store(true, Relaxed);
        let counted = self.subscribe_until_refused(subject, stream).await;
        self.complaints.is_counting.store(false, Relaxed);
        // A user who may not use the subject has heard nothing on it.
        Ok(counted?.filter(|&spare| spare > 0 || self.take_denial().is_none()))
    }

    async fn subscribe_until_refused(&self, subject: &str, stream: &str) -> Result<Option<u64>, BusError> {
        let unsent = |error: &dyn std::fmt::Display| BusError::Unavailable(format!("NATS is not connected: {error}"));
        let (mut subscribers, mut limit) = (Vec::new(), None);
        for step in STEPS {
            for _ in 0..step {
                subscribers.push(self.client.subscribe(subject.to_owned()).await.map_err(|error| unsent(&error))?);
            }
            self.client.publish(subject.to_owned(), "".into()).await.map_err(|error| unsent(&error))?;
            // Its answer comes after that message.
            let _ = self.request(format_args!("STREAM.INFO.{stream}"), &Value::Null).await?;
            let heard = subscribers.iter_mut().filter_map(|each| unconstrained(each.next()).now_or_never()).count();
            if heard < subscribers.len() {
                limit = Some(heard as u64);
                break;
            }
        }
        // To drop them would free their places only later.
        for mut subscriber in subscribers {
            subscriber.unsubscribe().await.map_err(|error| unsent(&error))?;
        }
        Ok(limit)
    }
}
