//! Telling what is new in a list that is read again and again.

use std::collections::HashSet;

use hookspan_core::Uid;

/// An item that has left the list is remembered until this many more have. A list may be empty or short by
/// a fault, and items that shift while its pages are read are missed for a round.
const DEPARTED: usize = 10_000;

/// Half of a [`Uid`], since a record holds many.
pub type Mark = u64;

/// One reading of the list.
pub struct Round {
    before: Vec<Mark>,
    known: HashSet<Mark>,
    found: Vec<Mark>,
    is_found: HashSet<Mark>,
}

impl Round {
    pub fn after(before: Vec<Mark>) -> Self {
        Self { known: before.iter().copied().collect(), before, found: Vec::new(), is_found: HashSet::new() }
    }

    /// Notes that the list has an item with this id.
    pub fn is_new(&mut self, id: &str) -> bool {
        let mark = Uid::of(&[id]).0 as Mark;
        let is_first = self.is_found.insert(mark);
        self.found.extend(is_first.then_some(mark));
        is_first && !self.known.contains(&mark)
    }

    pub fn count(&self) -> usize {
        self.found.len()
    }

    /// What to remember. After a round that was not `whole`, nothing counts as having left.
    pub fn end(self, is_whole: bool) -> Vec<Mark> {
        let departed = self.before.into_iter().filter(|mark| !self.is_found.contains(mark));
        // One reply that is empty by a fault must not make all of a long list new.
        let most = if is_whole && !self.found.is_empty() { DEPARTED.max(self.found.len()) } else { usize::MAX };
        self.found.into_iter().chain(departed.take(most)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of the items are new.
    fn read(marks: &mut Vec<Mark>, items: impl IntoIterator<Item = usize>) -> usize {
        let mut round = Round::after(std::mem::take(marks));
        let new = items.into_iter().filter(|item| round.is_new(&item.to_string())).count();
        *marks = round.end(true);
        new
    }

    #[test]
    fn an_item_is_new_once_however_long_it_stays_and_also_if_it_is_away_for_a_while() {
        let mut marks = Vec::new();
        assert_eq!(read(&mut marks, [0, 1, 1]), 2);
        for round in 1..=30 {
            assert_eq!(read(&mut marks, (round * 1000..round * 1000 + 1000).chain([0])), 1000);
        }
        assert_eq!(marks.len(), 1001 + DEPARTED);
        assert_eq!([read(&mut marks, []), read(&mut marks, [0, 25_000]), read(&mut marks, [1])], [0, 0, 1]);
    }
}
