//! A step that runs for each item of a list. An item's success is a small record of its own, because
//! writing the whole progress after each of 10,000 items would take quadratic time.

use hookspan_core::{Cause, Expect, Failure, Uid};
use serde_json::Value;

use super::notes::{NOTE_LIFETIME, Saved};
use super::progress::unclear_message;
use super::steps::{Halt, Pass};
use crate::Pipeline;
use crate::records::{self, Each, Kind};
use crate::storage::{self, Found, persist};

/// A pass ends after this many retryable failures in a row, since each may be a timeout.
const FAILURES_A_PASS: usize = 8;

/// The records of the items that have succeeded since the progress was last saved.
struct ItemRecords {
    prefix: String,
    keys: Vec<String>,
}

impl Pass<'_> {
    pub(super) async fn for_each(&mut self, index: usize, items: Vec<Value>) -> Result<Value, Halt> {
        let permanent = |cause: String| Halt::failed(index, Failure::permanent(cause));
        if items.len() > Pipeline::MAX_ITEMS {
            return Err(permanent(format!("for_each gave too many items: the limit is {}", Pipeline::MAX_ITEMS)));
        }
        let (step, store) = (self.mark(index), &*self.context.store);
        let prefix =
            Kind::Item.key(self.context.name(), format_args!("{}/{}/", self.notes.uid, Uid::of(&[&step.name])));
        let mut records = ItemRecords { prefix, keys: Vec::new() };
        let list = Uid::of(&[&serde_json::to_string(&items).unwrap_or_default()]);
        let mut each = Each { step, list, done: [].into(), failed: [].into(), next: 0 };
        match self.notes.progress.each.clone().filter(|earlier| earlier.step.name == each.step.name) {
            Some(mut earlier) => {
                records.keys = store.keys(&records.prefix).await?;
                for found in storage::read_all::<(usize, Value)>(store, &records.keys).await? {
                    match found {
                        Found::Refused(error) => return Err(error.into()),
                        Found::Damaged(error) => storage::report_damage(&error, "its item runs again"),
                        found => earlier.done.extend(found.record()),
                    }
                }
                if earlier.list == list {
                    each = earlier;
                } else if !earlier.done.is_empty() {
                    return Err(permanent(unclear_message(&each.step.name)));
                }
            }
            None => {
                self.notes.progress.each = Some(each.clone());
                self.notes.save(self.context, Some(NOTE_LIFETIME)).await?;
            }
        }

        let halt = self.try_items(index, &items, &mut each, &mut records).await;
        self.notes.progress.each = Some(each);
        if !records.keys.is_empty() {
            self.notes.save(self.context, Some(NOTE_LIFETIME)).await?;
            if self.notes.saved == Saved::Fully {
                persist(store, || store.write(records.keys.iter().map(records::delete).collect())).await?;
            }
        }
        halt?;
        match self.notes.progress.each.take_if(|each| each.failed.is_empty()) {
            Some(each) => Ok(each.done.into_values().collect()),
            None => {
                let failed = self.notes.progress.each.iter().flat_map(|each| &each.failed);
                let causes: Vec<_> = failed.map(|(position, cause)| format!("item {position}: {cause}")).collect();
                Err(permanent(format!("{} of {} items failed: {}", causes.len(), items.len(), causes.join("; "))))
            }
        }
    }

    /// Tries the items that are left. One that fails does not stop the rest.
    async fn try_items(
        &mut self,
        index: usize,
        items: &[Value],
        each: &mut Each,
        records: &mut ItemRecords,
    ) -> Result<(), Halt> {
        let store = &*self.context.store;
        let (mut retry, mut in_a_row) = (None, 0);
        let wanted = self.which_are_wanted(index, items).await;
        let start = each.next.min(items.len());
        for position in (start..items.len()).chain(0..start) {
            if each.done.contains_key(&position) || each.failed.contains_key(&position) {
                continue;
            }
            each.next = position;
            if self.context.stopping.is_cancelled() {
                return Err(Halt::Interrupted);
            }
            let result = match wanted[position].clone() {
                Ok(true) => self.call(index, Some((position, &items[position]))).await,
                Ok(false) => continue,
                Err(error) => Err(Halt::failed(index, error)),
            };
            match result {
                Ok(output) => {
                    let (key, record) = (format!("{}{position}", records.prefix), (position, output));
                    if self.notes.saved == Saved::Fully
                        && persist(store, || store.save(&key, &record, Expect::Any, Some(NOTE_LIFETIME)))
                            .await?
                            .is_none()
                    {
                        self.notes.saved = Saved::Behind;
                    }
                    each.done.insert(position, record.1);
                    records.keys.push(key);
                    in_a_row = 0;
                }
                Err(Halt::Failed { failure: Failure::Permanent(cause), .. }) => {
                    each.failed.insert(position, cause.to_string());
                }
                Err(Halt::Failed { failure: Failure::Retry { cause, after }, called, .. }) => {
                    let cause = Cause::new(format_args!("item {position}: {cause}"));
                    retry = Some(Halt::Failed { step: index, failure: Failure::Retry { cause, after }, called });
                    each.next = position + 1;
                    in_a_row += 1;
                    if after.is_some() || in_a_row == FAILURES_A_PASS {
                        break;
                    }
                }
                // An earlier item's failure comes first, or the event would neither back off nor give up.
                Err(halt @ Halt::Failed { failure: Failure::Throttled { .. }, called, .. }) => {
                    // An item that the service itself refuses goes last, as a key does.
                    each.next += usize::from(called);
                    return Err(retry.unwrap_or(halt));
                }
                Err(halt) => return Err(halt),
            }
        }
        retry.map_or(Ok(()), Err)
    }
}
