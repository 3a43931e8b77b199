//! Where one consumer stands in the log. There is no I/O here.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use hookspan_core::bus::{Screen, WINDOW};
use hookspan_core::{BusError, Delivery, Event};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::log::ConsumerRow;

/// The most payload queued for one reader, give or take an event.
pub const QUEUE_BYTES: usize = 2 << 20;

pub struct Consumer {
    pub name: String,
    pub cursor: Mutex<Cursor>,
    pub has_news: Notify,
}

pub struct Cursor {
    pub sources: Vec<String>,
    /// Events before this were handed out, or are not this consumer's.
    next: u64,
    /// Those handed out and not acked, in order.
    unacked: VecDeque<u64>,
    backlog: u64,
    /// Whether it differs from its row.
    pub is_dirty: bool,
    /// Events up to here may have been handed out by an earlier process.
    inherited: u64,
    readings: u64,
    reader: Option<Reader>,
}

struct Reader {
    id: u64,
    queue: VecDeque<(u64, Arc<Event>)>,
    bytes: usize,
    /// Where to read on from the disk. None when the queue has everything that was published.
    behind: Option<u64>,
    is_reading: bool,
    failure: Option<BusError>,
    screen: Option<Screen>,
}

impl Reader {
    fn push(&mut self, seq: u64, event: Arc<Event>) {
        self.bytes += event.envelope().len();
        self.queue.push_back((seq, event));
    }
}

impl Consumer {
    pub fn new(row: &ConsumerRow, head: u64) -> Self {
        let cursor = Cursor {
            sources: row.sources.clone(),
            next: row.next,
            unacked: row.unacked.clone().into(),
            backlog: row.backlog,
            is_dirty: false,
            inherited: head,
            readings: 0,
            reader: None,
        };
        Self { name: row.name.clone(), cursor: Mutex::new(cursor), has_news: Notify::new() }
    }

    /// Its row, when the log's last event is `head`. It then counts as saved.
    pub fn snapshot(&self, head: u64) -> ConsumerRow {
        let mut cursor = self.cursor.lock();
        cursor.is_dirty = false;
        ConsumerRow {
            name: self.name.clone(),
            sources: cursor.sources.clone(),
            next: if cursor.backlog == 0 { head + 1 } else { cursor.next },
            unacked: cursor.unacked.iter().copied().collect(),
            backlog: cursor.backlog,
            counted_to: head,
        }
    }

    /// Counts events that have just been committed from position `first` on, and queues them for a reader that keeps up.
    pub fn offer(&self, first: u64, events: &[Arc<Event>]) {
        let cursor = &mut *self.cursor.lock();
        cursor.is_dirty = true;
        // A cursor cannot pass over an event while an earlier one is yet to be handed out.
        let reader = cursor.reader.as_ref().filter(|reader| reader.behind.is_none() && reader.queue.is_empty());
        let ended = reader.and_then(|reader| reader.screen.as_ref()).map_or(0, |screen| screen(events));
        if ended > 0 {
            cursor.next = first + ended as u64;
        }
        if ended == events.len() {
            return;
        }
        for (seq, event) in (first..).zip(events).skip(ended) {
            if cursor.backlog == 0 {
                cursor.next = seq;
            }
            cursor.backlog += 1;
            match cursor.reader.as_mut().filter(|reader| reader.behind.is_none()) {
                Some(reader) if reader.queue.len() < WINDOW && reader.bytes < QUEUE_BYTES => {
                    reader.push(seq, event.clone())
                }
                Some(reader) => reader.behind = Some(seq),
                None => {}
            }
        }
        self.has_news.notify_waiters();
    }
}

impl Cursor {
    pub fn backlog(&self) -> u64 {
        self.backlog
    }

    /// The first event that it may still need.
    pub fn floor(&self) -> u64 {
        if self.backlog == 0 { u64::MAX } else { self.unacked.front().copied().unwrap_or(self.next) }
    }

    pub fn begin_reading(&mut self) -> u64 {
        self.readings += 1;
        let behind = (self.backlog > 0).then(|| self.floor());
        self.reader = Some(Reader {
            id: self.readings,
            queue: VecDeque::new(),
            bytes: 0,
            behind,
            is_reading: false,
            failure: None,
            screen: None,
        });
        self.readings
    }

    pub fn end_reading(&mut self, id: u64) {
        self.reader.take_if(|reader| reader.id == id);
    }

    pub fn set_screen(&mut self, id: u64, screen: Option<Screen>) {
        if let Some(reader) = self.reader.as_mut().filter(|reader| reader.id == id) {
            reader.screen = screen;
        }
    }

    /// Makes the reader's next call fail.
    pub fn fail(&mut self, error: BusError) {
        if let Some(reader) = &mut self.reader {
            (reader.failure, reader.screen) = (Some(error), None);
        }
    }

    /// Hands out queued events, and says whether the caller must ask for a read from the disk.
    pub fn take(&mut self, id: u64, most: usize) -> Result<(Vec<Delivery>, bool), BusError> {
        let replaced = || BusError::Unavailable("another subscription has taken this one's place".into());
        let reader = self.reader.as_mut().filter(|reader| reader.id == id).ok_or_else(replaced)?;
        if let Some(failure) = reader.failure.as_ref().filter(|_| reader.queue.is_empty()) {
            return Err(failure.clone());
        }
        let mut deliveries = Vec::with_capacity(most.min(reader.queue.len()));
        while deliveries.len() < most
            && let Some((seq, event)) = reader.queue.pop_front()
        {
            reader.bytes -= event.envelope().len();
            let is_new = seq >= self.next;
            if is_new {
                self.next = seq + 1;
                self.unacked.push_back(seq);
            } else if self.unacked.binary_search(&seq).is_err() {
                continue;
            }
            deliveries.push(Delivery { event, tag: seq, redelivered: !is_new || seq <= self.inherited });
        }
        let is_low = reader.queue.len() < WINDOW / 4 && reader.bytes < QUEUE_BYTES / 4;
        let must_read = reader.behind.is_some() && is_low && reader.failure.is_none() && !reader.is_reading;
        reader.is_reading |= must_read;
        Ok((deliveries, must_read))
    }

    pub fn ack(&mut self, tags: &[u64]) {
        for tag in tags {
            let index = if self.unacked.front() == Some(tag) { Ok(0) } else { self.unacked.binary_search(tag) };
            if let Ok(index) = index {
                self.unacked.remove(index);
                self.backlog = self.backlog.saturating_sub(1);
                self.is_dirty = true;
            }
        }
    }

    /// The reader's id and where it wants to read from, if it does.
    pub fn wanted(&self) -> Option<(u64, u64)> {
        self.reader.as_ref().and_then(|reader| Some((reader.id, reader.behind?)))
    }

    /// Queues what the disk had in `range`, when the log's last event is `head`. It gives the number of
    /// events that turn out to be missing from the disk, and that no longer count.
    pub fn fill(&mut self, id: u64, range: Range<u64>, events: Vec<(u64, Arc<Event>)>, head: u64) -> u64 {
        let Some(reader) = self.reader.as_mut().filter(|reader| reader.id == id && reader.behind == Some(range.start))
        else {
            return 0;
        };
        let (backlog, unacked) = (self.backlog, self.unacked.len());
        self.unacked.retain(|seq| !range.contains(seq) || events.binary_search_by_key(seq, |(seq, _)| *seq).is_ok());
        self.backlog = backlog.saturating_sub((unacked - self.unacked.len()) as u64);
        events.into_iter().for_each(|(seq, event)| reader.push(seq, event));
        reader.behind = (range.end <= head).then_some(range.end);
        reader.is_reading = false;
        if reader.behind.is_none() {
            let new = reader.queue.iter().filter(|(seq, _)| *seq >= self.next);
            self.backlog = (self.unacked.len() + new.count()) as u64;
        }
        self.is_dirty |= self.backlog != backlog;
        backlog.saturating_sub(self.backlog)
    }
}
