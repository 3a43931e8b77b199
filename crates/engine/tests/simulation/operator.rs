//! What senders and operators do to a running cluster.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::Intake;
use hookspan_core::intake::Accepted;
use hookspan_engine::{Engine, Error, Selection};
use tokio::time::sleep;

use crate::config::{Config, Fact};
use crate::replica::Cluster;
use crate::world::{chance, millis};

impl Cluster {
    /// Asks any replica. None if there is none, or it dies or fails.
    pub async fn ask<T, F>(&self, request: impl FnOnce(Arc<Engine>) -> F) -> Option<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let (link, engine, _) = self.any_serving()?;
        link.death.run_until_cancelled(request(engine)).await?.ok()
    }

    /// Sends one event, and a few times more if it gets no 200.
    pub async fn send(&self, line: usize, subject: String) {
        let (tenant, is_flagged, is_urgent) = (fastrand::u8(..3), chance(75), chance(75));
        let fact = self.world.model.lock().add(Fact { n: 0, line, subject, tenant, is_flagged, is_urgent });
        let mut first_source = None;
        for _ in 0..3 {
            if let Some((link, engine, config)) = self.any_serving() {
                // Under another source's name it would be another event.
                if *first_source.get_or_insert_with(|| config.sources[line].clone()) != config.sources[line] {
                    return;
                }
                if chance(10) {
                    // The body is slow to come.
                    sleep(millis(1..300)).await;
                }
                match link.death.run_until_cancelled(engine.accept(fact.event(&config.sources[line]))).await {
                    Some(Ok(Accepted::Unrouted)) => {
                        return self.world.model.lock().fail(format!("e{} got 200, and no pipeline reads it", fact.n));
                    }
                    Some(Ok(_)) => return self.world.count("events"),
                    Some(Err(_)) | None => {}
                }
            }
            sleep(millis(200..1000)).await;
        }
    }

    /// Changes the files, unless the last change has yet to reach every replica.
    pub async fn edit(&self, what: &'static str, change: impl FnOnce(&mut Config)) {
        if self.world.model.lock().history.is_editing() {
            return;
        }
        let mut config = Config::clone(&self.files.lock());
        change(&mut config);
        self.world.happened(what, format_args!("{:?} on {:?}, url {}", config.lines, config.sources, config.url));
        self.world.model.lock().history.edit_begins(&config, self.world.now());
        *self.files.lock() = Arc::new(config);
        self.files_changed.notify_waiters();
        while !self.has_applied() {
            sleep(Duration::from_millis(100)).await;
        }
        self.world.model.lock().history.edit_ends(self.world.now());
    }

    /// Moves what the earlier names of each line have left to its present one. False if some is left.
    pub async fn move_after_renames(&self) -> bool {
        let former = self.world.model.lock().history.former_names();
        let mut is_done = true;
        for (line, from) in former {
            if self.world.model.lock().history.is_editing() {
                return false;
            }
            let to = self.files.lock().lines[line].name.clone();
            let has_left = |engine: Arc<Engine>| {
                let from = from.clone();
                async move { Ok(engine.backlog().await?.iter().any(|row| row.pipeline == from)) }
            };
            if self.ask(has_left).await != Some(false) {
                is_done = false;
                self.move_backlog(&from, Some(&to)).await;
            }
        }
        is_done
    }

    pub async fn move_between_lines(&self, from: usize) {
        let config = self.files.lock().clone();
        if config.lines.len() == 2 && !config.shares_a_source() {
            self.world.model.lock().history.has_crossed = true;
            self.move_backlog(&config.lines[from].name, Some(&config.lines[1 - from].name)).await;
        }
    }

    async fn move_backlog(&self, from: &str, to: Option<&str>) {
        self.world.happened(if to.is_some() { "moves" } else { "drops" }, format_args!("{from} to {to:?}"));
        self.world.model.lock().history.moves += 1;
        let moved = self.ask(|engine| async move { engine.move_backlog(from, to).await }).await;
        self.world.note(format_args!("! {from} to {to:?} gave {moved:?}"));
    }

    pub async fn drop_backlog(&self, line: usize) {
        let name = self.files.lock().lines[line].name.clone();
        self.move_backlog(&name, None).await;
        // One that got no answer may yet be carried out.
        let deadline = self.world.now() + Duration::from_secs(130);
        while self.world.now() < deadline && self.world.disk.lock().has_open_request(&name) {
            sleep(Duration::from_millis(200)).await;
        }
        self.world.model.lock().dropped_all(line);
    }

    pub async fn drop_one(&self) {
        let drop = |engine: Arc<Engine>| async move {
            let (waiting, _) = engine.waiting(&Selection::default(), 0, 20).await?;
            let Some(chosen) = fastrand::choice(waiting) else { return Ok(0) };
            self.world.happened("drops", format_args!("{} from {}", chosen.event.attributes().id, chosen.pipeline));
            self.world.model.lock().dropped(&chosen.event);
            engine.drop_waiting(&Selection { pipeline: Some(chosen.pipeline), ids: vec![chosen.id] }).await
        };
        self.ask(drop).await;
    }

    pub async fn replay(&self, line: usize, from_start: bool) {
        let selection = Selection { pipeline: Some(self.files.lock().lines[line].name.clone()), ids: Vec::new() };
        self.world.happened("replays", format_args!("{:?}, from the start: {from_start}", selection.pipeline));
        self.world.model.lock().history.has_replayed = true;
        self.world.model.lock().history.has_replayed_from_start |= from_start;
        self.ask(|engine| async move { engine.replay(&selection, from_start).await }).await;
    }

    pub async fn retry_now(&self) {
        self.world.happened("retries now", format_args!("all"));
        self.world.model.lock().history.has_said_retry_now = true;
        self.ask(|engine| async move { engine.retry_waiting(&Selection::default()).await }).await;
    }
}
