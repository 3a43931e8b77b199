//! One attempt at one event: load it, make a pass, and write down how that ended.

use std::sync::Arc;
use std::time::Duration;

use hookspan_core::{Cause, Event, Expect, Millis, Outcome, StoreError};

use super::Context;
use super::notes::{Notes, Saved};
use super::progress::unclear_message;
use super::steps::{Halt, Pass};
use super::verdict::{self, Case, Setback, Verdict, WaitKind};
use crate::pipeline::Refusal;
use crate::records::{Asked, Dead, Progress, Ticket, Waiting};
use crate::schedule::{Ending, Key, Next, Past, Patience, Turn};
use crate::storage::{self, persist};

const SOON: Duration = Duration::from_millis(100);
const LOOK_FOR_ROOM: Duration = Duration::from_secs(2);

pub struct Attempt {
    pub context: Arc<Context>,
    pub turn: Turn,
    /// What the last attempt had no room to write.
    pub unsaved: Option<Box<Notes>>,
}

pub struct Report {
    pub context: Arc<Context>,
    pub key: Key,
    pub ticket: Ticket,
    pub ending: Ending,
    /// See [`Pass::worked`].
    pub worked: u64,
    pub unsaved: Option<Box<Notes>>,
    /// How the state store failed it.
    pub trouble: Option<StoreError>,
}

impl Attempt {
    pub async fn run(self) -> Report {
        let Self { context, turn, unsaved } = self;
        let ending = Ending { next: Next::Discarded, past: turn.past, patience: turn.patience, got_on: false };
        let mut report = Report {
            context: context.clone(),
            key: turn.key,
            ticket: turn.ticket,
            ending,
            worked: 0,
            unsaved,
            trouble: None,
        };
        report.ending.next = try_run(&context, &turn, &mut report).await.unwrap_or_else(|error| {
            let wait = match error {
                StoreError::Conflict => SOON,
                StoreError::Unavailable(_) => Duration::from_secs(1),
                StoreError::Refused(_) => {
                    tracing::error!(pipeline = context.name(), %error, "an event cannot be run, and waits");
                    Duration::from_secs(60)
                }
            };
            (report.ending.past, report.trouble) = (Past::Noted, Some(error));
            Next::Store { wait }
        });
        report
    }
}

async fn try_run(context: &Context, turn: &Turn, report: &mut Report) -> Result<Next, StoreError> {
    let (waiting, _share) = match &turn.event {
        Some(event) => (Waiting::of(event.clone()), None),
        None => {
            let key = turn.ticket.record(context.name());
            match Box::pin(context.stopping.run_until_cancelled(context.loader.load(&*context.store, &key))).await {
                Some(Ok(Some(loaded))) => loaded,
                // An operator dropped it.
                Some(Ok(None)) => return Ok(Next::Discarded),
                Some(Err(error)) if error.is_damage() => return Box::pin(set_aside(context, turn.ticket, error)).await,
                Some(Err(error)) => return Err(error),
                None => return Ok(Next::Store { wait: SOON }),
            }
        }
    };
    let earlier = match report.unsaved.take().map(|notes| *notes) {
        Some(unsaved) if unsaved.progress.has_begun() || unsaved.saved == Saved::NotItsDeath => Some(unsaved),
        None if turn.past != Past::Noted => None,
        // Another replica may have got further meanwhile.
        unsaved => match Box::pin(Notes::load(context, turn.ticket.uid)).await? {
            Some(stored) if unsaved.is_none() || stored.progress.has_begun() => Some(stored),
            _ => unsaved,
        },
    };
    let (spent, asked_wait) = match &earlier {
        Some(notes) => patience(context, turn, &notes.progress),
        None => (turn.patience.spent.unwrap_or(turn.held_up), Duration::ZERO),
    };
    let held_up_by = held_up_by(turn, earlier.as_ref());
    let before = earlier.as_ref().map(|notes| Summary::of(&notes.progress));
    let mut notes = earlier.unwrap_or_else(|| Notes::new(turn.ticket.uid, Progress::starting(Millis::now())));
    if !asked_wait.is_zero() {
        report.ending.patience = Patience { spent: Some(spent), asked_wait: Some(asked_wait) };
        report.unsaved = (notes.saved != Saved::Fully).then(|| Box::new(notes));
        return Ok(Next::Backoff { wait: asked_wait, failed: None });
    }

    let is_long = turn.past != Past::Admitted && context.setup.pipeline.admits_slowly(waiting.bytes());
    let refusal = context.setup.lane.run(is_long, async { refusal(context, turn, &waiting, &mut notes) }).await;
    let events = events_to_run(context, &waiting, &notes.progress);
    let event = events.last().unwrap_or(&waiting.event);
    let mut pass = Pass {
        outages: &turn.outages,
        spent,
        held_up_by,
        retry_now: turn.retry_now,
        ..Pass::new(context, event, &events, notes)
    };
    // If the store fails from here on, its record may know of a later `Retry-After`.
    report.ending.patience.asked_wait = None;
    let (mut next, mut outcome) = match refusal {
        Some(outcome) => (Next::Discarded, Some(outcome)),
        None => match pass.run().await {
            Ok(()) => (Next::Delivered, Some(Outcome::Delivered)),
            Err(halt) => Box::pin(wait_or_give_up(&mut pass, halt, before, &mut report.ending.patience)).await?,
        },
    };
    if let Some(Outcome::Dead { step, cause }) = &outcome
        && !Box::pin(bury(&mut pass, &waiting, step, cause)).await?
    {
        report.trouble = Some(StoreError::Unavailable("it has no room for a dead letter".into()));
        (next, outcome) = (Next::Store { wait: LOOK_FOR_ROOM }, None);
    }

    let Pass { notes, attempts, worked, .. } = pass;
    (report.worked, report.ending.got_on) = (worked, worked != 0);
    report.ending.past = if notes.has_record() { Past::Noted } else { Past::Blank };
    report.unsaved = (notes.saved != Saved::Fully && !next.is_end()).then(|| Box::new(notes));
    if let Some(outcome) = outcome {
        context.setup.ran(&waiting.event, attempts, outcome);
    }
    Ok(next)
}

/// How much of `give_up_after` is gone, and how much of a `Retry-After` is left.
fn patience(context: &Context, turn: &Turn, progress: &Progress) -> (Duration, Duration) {
    let now = Millis::now();
    // A replay starts the count again.
    let if_untried = turn.held_up.min(now.since(progress.since));
    let spent = turn.patience.spent.or(progress.spent(now)).unwrap_or(if_untried);
    let is_asker_there = |asked: Asked| context.setup.steps.iter().any(|step| step.identity == asked.by);
    let asked_wait = turn.patience.asked_wait.unwrap_or_else(|| progress.asked_wait(now));
    (spent, if progress.asked.is_none_or(is_asker_there) { asked_wait } else { Duration::ZERO })
}

/// What the outages count against the event. One that has failed before keeps its own count.
fn held_up_by(turn: &Turn, earlier: Option<&Notes>) -> Vec<(Arc<str>, Duration)> {
    let longest = match earlier.map(|notes| (&notes.progress, Millis::now())) {
        _ if turn.patience.spent.is_some() => return Vec::new(),
        Some((progress, now)) if progress.spent(now).is_some() => return Vec::new(),
        Some((progress, now)) => now.since(progress.since),
        None => Duration::MAX,
    };
    turn.held_up_by.iter().map(|(connection, waited)| (connection.clone(), longest.min(*waited))).collect()
}

/// How the event ends, if the pipeline as it is now will not run it.
fn refusal(context: &Context, turn: &Turn, waiting: &Waiting, notes: &mut Notes) -> Option<Outcome> {
    let (setup, progress) = (&context.setup, &mut notes.progress);
    let dead = |step: &str, cause: &str| Some(Outcome::Dead { step: step.into(), cause: Cause::new(cause) });
    if notes.saved == Saved::NotItsDeath {
        dead(&progress.step, &progress.error)
    } else if waiting.events.len() > 1 && !setup.pipeline.has_digest() {
        dead("digest", "the pipeline no longer has a digest; a replay runs this digest's events one by one")
    } else if let Some(mark) = progress.unclear(&setup.pipeline) {
        dead(&mark.name, &unclear_message(&mark.name))
    } else if turn.past == Past::Admitted || progress.has_begun() {
        None
    } else if waiting.events.len() > 1 {
        let is_out = |event: &&Arc<Event>| matches!(setup.pipeline.filter(event), Err(Refusal::Type | Refusal::When));
        progress.left_out = waiting.events.iter().filter(is_out).map(|event| event.uid()).collect();
        let is_empty = progress.left_out.len() == waiting.events.len();
        setup.pipeline.filter(&waiting.event).err().filter(|_| is_empty).map(|refusal| setup.outcome_of(refusal))
    } else {
        setup.pipeline.admit(&waiting.event).err().map(|refusal| setup.outcome_of(refusal))
    }
}

/// What templates see as `events`.
fn events_to_run(context: &Context, waiting: &Waiting, progress: &Progress) -> Vec<Arc<Event>> {
    if waiting.events.is_empty() && context.setup.pipeline.has_digest() {
        return vec![waiting.event.clone()];
    }
    waiting.events.iter().filter(|event| !progress.left_out.contains(&event.uid())).cloned().collect()
}

/// Enough of a progress to tell whether it is worth writing again.
#[derive(PartialEq)]
struct Summary {
    step: String,
    is_paused: bool,
    failures: u32,
    steps_done: usize,
    items_ended: usize,
    not_before: Millis,
}

impl Summary {
    fn of(progress: &Progress) -> Self {
        Self {
            step: progress.step.clone(),
            is_paused: progress.paused.is_some(),
            failures: progress.failures,
            steps_done: progress.done.len(),
            items_ended: progress.each.as_ref().map_or(0, |each| each.done.len() + each.failed.len()),
            not_before: progress.not_before,
        }
    }
}

/// Applies the verdict on a pass that halted. The outcome is None if there is no news.
async fn wait_or_give_up(
    pass: &mut Pass<'_>,
    halt: Halt,
    before: Option<Summary>,
    patience: &mut Patience,
) -> Result<(Next, Option<Outcome>), StoreError> {
    let (context, setup) = (pass.context, &pass.context.setup);
    if let Halt::Failed { step, .. } | Halt::Blocked { step, .. } = halt {
        pass.spent = pass.spent_at(step);
    }
    patience.spent = Some(pass.spent);
    let (index, setback) = match halt {
        Halt::Store(error) => return Err(error),
        Halt::Interrupted => return Ok((Next::Store { wait: SOON }, None)),
        Halt::Failed { step, failure, called } => (step, Setback::Failed { failure, called }),
        Halt::Blocked { step, outage } => (step, Setback::Blocked(outage)),
    };
    let (step, progress) = (setup.steps[index].name.clone(), &mut pass.notes.progress);
    let connection = setup.pipeline.steps[index].step.connection().map(Arc::from);
    let case = Case { retry: setup.pipeline.retry, connection, spent: pass.spent, failures: progress.failures };
    let (next, cause, kind) = match verdict::judge(setback, &case) {
        Verdict::Dead(cause) => return Ok((Next::Discarded, Some(Outcome::Dead { step, cause }))),
        Verdict::Wait { next, cause, kind } => (next, cause, kind),
    };

    let mut not_for = Duration::ZERO;
    if let WaitKind::Failure { asked } = kind {
        progress.failures += 1;
        let (pipeline, event_id, attempts) = (setup.name(), pass.event.attributes().id.as_str(), progress.failures);
        tracing::warn!(pipeline, event_id, step = &*step, attempts, error = %cause, "a step failed, and will be retried");
        // A reload ends a backoff, so it is not written down, unless a helper must tell the owner.
        not_for = match next {
            Next::Backoff { wait, .. } if context.lease.is_none() => wait,
            _ => asked,
        };
    }
    let (now, millis) = (Millis::now(), not_for.as_millis().try_into().unwrap_or(u64::MAX));
    progress.asked = (millis > 0).then_some(Asked { by: setup.steps[index].identity, millis });
    progress.not_before = if millis > 0 { now + not_for } else { Millis(0) };
    (progress.since, progress.paused) = (now - pass.spent, (kind == WaitKind::Pause).then_some(now));
    (progress.step, progress.error) = (step.to_string(), cause.to_string());

    // An event that is turned away for the same reason again has nothing new to write.
    let is_news = pass.worked != 0 || before != Some(Summary::of(progress));
    if is_news && pass.worked == 0 && storage::is_full(&*context.store).await {
        // What little room is left is for the notes that keep a call from being made twice.
        pass.notes.saved = Saved::Behind;
    } else if is_news {
        pass.notes.save(context, None).await?;
    }
    patience.asked_wait = Some(not_for);
    Ok((next, is_news.then_some(Outcome::Waiting { step, cause })))
}

/// Writes the dead letter. False if there is no room for it.
async fn bury(pass: &mut Pass<'_>, waiting: &Waiting, step: &str, cause: &Cause) -> Result<bool, StoreError> {
    let (context, notes) = (pass.context, &mut pass.notes);
    context.check_lease()?;
    (notes.progress.step, notes.progress.error) = (step.to_owned(), cause.to_string());
    if pass.worked != 0 {
        notes.progress.length = context.setup.steps.len();
    }
    let events = if waiting.events.is_empty() { pass.events.to_vec() } else { waiting.events.clone() };
    let dead = Dead { event: waiting.event.clone(), events, died: Millis::now(), progress: notes.progress.clone() };
    let store = &*context.store;
    let saved = match persist(store, || context.dead_key(notes.uid)).await? {
        Some(key) => persist(store, || store.save(&key, &dead, Expect::Any, None)).await?,
        None => None,
    };
    if saved.is_none() {
        notes.saved = Saved::NotItsDeath;
    }
    Ok(saved.is_some())
}

/// Keeps what is left of a damaged event among the dead letters, so that its key goes on.
async fn set_aside(context: &Context, ticket: Ticket, error: StoreError) -> Result<Next, StoreError> {
    let record = ticket.record(context.name());
    let writes = storage::move_unread(&*context.store, &record, context.dead_key(ticket.uid).await?).await?;
    context.store.write(writes).await?;
    storage::report_damage(&error, "it is kept among the dead letters");
    let outcome = Outcome::Dead { step: "record".into(), cause: Cause::new(error) };
    context.setup.ran(&storage::stand_in(&record), Vec::new(), outcome);
    Ok(Next::Discarded)
}
