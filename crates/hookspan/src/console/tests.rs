use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use hookspan_core::observe::{Excerpt, StepAttempt};
use hookspan_core::{Attributes, Cause, Event, Exchange, Millis, Observer, Outcome, Secret, Store};
use serde_json::{Value, json};

use super::{Filter, History, Line, Standing, follow};

fn event(id: impl ToString, data: Value) -> Arc<Event> {
    let attributes =
        Attributes { id: id.to_string(), source: "in".into(), kind: "doc.create".into(), ..Attributes::default() };
    Arc::new(Event::from_value(attributes, data))
}

fn attempt(reply: &str) -> Vec<StepAttempt> {
    let exchanges = vec![Exchange { reply: Excerpt::whole(reply.to_owned().into()), ..Exchange::default() }];
    vec![StepAttempt {
        step: "post".into(),
        item: None,
        started: Millis::now(),
        took: Duration::ZERO,
        exchanges,
        failure: None,
    }]
}

fn waiting() -> Outcome {
    Outcome::Waiting { step: "post".into(), cause: Cause::new("503") }
}

fn fresh() -> (Arc<dyn Store>, Arc<History>) {
    let store = hookspan_state::memory().store;
    (store.clone(), History::new(store))
}

async fn ids(history: &History, filter: Filter) -> Vec<String> {
    history.list(&filter, 5000).await.events.into_iter().map(|row| row.event.id.into()).collect()
}

fn only(outcome: Standing) -> Filter {
    Filter { outcome: Some(outcome), ..Filter::default() }
}

#[tokio::test]
async fn retries_and_filtered_events_do_not_push_out_the_last_thousand_deliveries() {
    let (_, history) = fresh();
    let (pipeline, stuck) = (history.pipeline("a"), event("stuck", json!({})));
    for number in 0..1200 {
        pipeline.ran(&event(number, json!({})), attempt(""), Outcome::Delivered);
        pipeline.ran(&event("noise", json!({})), Vec::new(), Outcome::Filtered("when is false".into()));
        pipeline.ran(&stuck, attempt(""), waiting());
    }
    let expected: Vec<_> = (200..1200).rev().map(|number| number.to_string()).collect();
    assert_eq!(ids(&history, only(Standing::Delivered)).await, expected);
}

#[tokio::test]
async fn an_event_is_listed_once_with_its_latest_standing_in_each_pipeline() {
    let (_, history) = fresh();
    let event = event("e1", json!({}));
    history.pipeline("a").ran(&event, attempt(""), waiting());
    assert_eq!(ids(&history, only(Standing::Waiting)).await, ["e1"]);
    history.pipeline("a").ran(&event, attempt(""), Outcome::Delivered);
    for number in 0..200 {
        history.pipeline(&format!("other-{number}")).skipped(std::slice::from_ref(&event), &"not its type".into());
    }
    assert_eq!(Arc::strong_count(&event), 1, "the history keeps the parsed payload alive");
    assert!(ids(&history, only(Standing::Waiting)).await.is_empty());
    let rows = history.list(&Filter::default(), 10).await.events;
    assert_eq!((rows.len(), rows[0].verdicts.len(), rows[0].verdicts[0].outcome), (1, 201, Standing::Delivered));
    assert_eq!(history.story(event.uid()).await.unwrap().runs.len(), 3, "the skips share one run");
}

#[test]
fn a_thousand_ordinary_events_take_less_than_two_mebibytes() {
    const BLOCKS: usize = 16;
    const ALLOCATOR_SLACK: usize = 24;
    let (_, history) = fresh();
    for _ in 0..1000 {
        let event = event(hookspan_core::Uid::random(), json!("x".repeat(540)));
        history.pipeline("a").ran(&event, attempt(&"x".repeat(250)), Outcome::Delivered);
    }
    let mut bytes = 0;
    history.recent.visit(|_, shelf| {
        for run in &shelf.runs {
            bytes += size_of_val(run)
                + run.heading.id.len()
                + run.detail.as_ref().unwrap().bytes()
                + BLOCKS * ALLOCATOR_SLACK;
        }
    });
    assert!((790_000..2 << 20).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn large_events_lose_their_details_in_memory_and_keep_them_in_the_store() {
    let (_, history) = fresh();
    let (pipeline, first) = (history.pipeline("a"), event("first", json!("x".repeat(1 << 20))));
    pipeline.ran(&first, attempt(""), Outcome::Delivered);
    history.archive.save(&history.recent, &mut HashMap::new()).await.unwrap();
    let large = event("large", json!("x".repeat(60_000)));
    (0..200).for_each(|_| pipeline.ran(&large, attempt(""), Outcome::Delivered));

    let (mut runs, mut bytes) = (0, 0);
    history.recent.visit(|_, shelf| {
        runs += shelf.runs.len();
        bytes += shelf.runs.iter().filter_map(|run| run.detail.as_deref()).map(|detail| detail.bytes()).sum::<usize>();
    });
    assert!(runs == 201 && bytes <= 4 << 20, "{runs} runs hold {bytes} bytes");
    let story = json!(history.story(first.uid()).await);
    assert_eq!(story["runs"][0]["detail"]["data"]["cut_from"], (1 << 20) + 2);
}

#[tokio::test]
async fn another_process_sees_the_saved_runs_and_the_store_stays_bounded() {
    let (store, history) = fresh();
    let (pipeline, mut saved) = (history.pipeline("a"), HashMap::new());
    for number in 0..1500 {
        pipeline.ran(&event(number, json!({})), Vec::new(), Outcome::Delivered);
        if number % 100 == 99 || number > 1450 {
            history.archive.save(&history.recent, &mut saved).await.unwrap();
        }
    }
    assert!(store.count("history/runs/").await.unwrap() <= 13);
    let seen = ids(&History::new(store.clone()), Filter::default()).await;
    assert!(seen.len() <= 1100 && (500..1500).all(|number| seen.contains(&number.to_string())));

    let keys = store.keys("history/").await.unwrap();
    store.write(keys.into_iter().map(|key| hookspan_core::Write::Delete { key }).collect()).await.unwrap();
    history.archive.save(&history.recent, &mut saved).await.unwrap();
    assert_eq!(store.count("history/").await.unwrap(), 0, "an idle save wrote something");
}

#[tokio::test]
async fn no_part_of_a_secret_is_saved_or_shown() {
    let (store, history) = fresh();
    let secret = Secret::new("hunter2-hunter2-hunter2");
    let event = event(secret.expose(), json!({"echo": secret.expose()}));
    // The reply is cut somewhere inside one of the copies.
    history.pipeline("a").ran(&event, attempt(&format!("{} ", secret.expose()).repeat(1000)), Outcome::Delivered);
    history.archive.save(&history.recent, &mut HashMap::new()).await.unwrap();
    let mut text =
        json!([json!(history.story(event.uid()).await), json!(history.list(&Filter::default(), 1).await)]).to_string();
    for key in store.keys("history/").await.unwrap() {
        text += &String::from_utf8_lossy(&store.get(&key).await.unwrap().unwrap().value);
    }
    assert!(text.contains("[redacted]") && !text.contains("hun"));
}

#[tokio::test]
async fn saved_history_of_a_newer_release_is_a_warning() {
    let (store, history) = fresh();
    store.put("history/runs/a/1-1-b", r#"{"v":99,"record":0}"#.into(), hookspan_core::Expect::Any, None).await.unwrap();
    history.pipeline("a").ran(&event("e1", json!({})), Vec::new(), Outcome::Delivered);
    let listing = history.list(&Filter::default(), 10).await;
    assert!(listing.events.len() == 1 && listing.warning.unwrap().contains("upgrade hookspan"));
}

#[tokio::test]
async fn a_slow_follower_is_told_what_it_missed() {
    let (_, history) = fresh();
    let (mut lines, event) = (follow::follow(history.clone(), Filter::default()), event("e1", json!({})));
    (0..5000).for_each(|_| history.pipeline("a").ran(&event, Vec::new(), Outcome::Merged));
    let mut accounted = 0;
    while accounted < 5000 {
        accounted += match lines.recv().await.unwrap() {
            Line::Run { .. } => 1,
            Line::Missed(count) => count,
            Line::Alive => 0,
        };
    }
    assert_eq!(accounted, 5000);
    history.stopped.cancel();
    while lines.recv().await.is_some() {}
    assert!(!history.recent.followers().any());
}
