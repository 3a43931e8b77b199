//! A line in which keys that have just failed can neither starve the others nor be starved by them.

use std::collections::VecDeque;

use super::Key;

/// Two lines that take turns.
#[derive(Default)]
pub struct Turns {
    healthy: VecDeque<Key>,
    failed: VecDeque<Key>,
    is_turn_of_failed: bool,
    /// Whether the last key to use its turn was a healthy one.
    are_failed_owed: bool,
}

impl Turns {
    pub fn push(&mut self, key: Key, has_failed: bool) {
        if has_failed { &mut self.failed } else { &mut self.healthy }.push_back(key);
    }

    /// Takes a key that has failed this very moment, so the next turn is another's.
    pub fn push_last(&mut self, key: Key) {
        self.failed.push_back(key);
        self.used(true);
    }

    /// Takes back a key that could not use its turn.
    pub fn push_first(&mut self, key: Key, has_failed: bool) {
        if has_failed { &mut self.failed } else { &mut self.healthy }.push_front(key);
        self.is_turn_of_failed = self.are_failed_owed;
    }

    /// A key of this kind has used its turn.
    pub fn used(&mut self, has_failed: bool) {
        (self.are_failed_owed, self.is_turn_of_failed) = (!has_failed, !has_failed);
    }

    pub fn pop(&mut self) -> Option<Key> {
        let takes_failed = self.healthy.is_empty() || (self.is_turn_of_failed && !self.failed.is_empty());
        self.is_turn_of_failed = !takes_failed;
        if takes_failed { &mut self.failed } else { &mut self.healthy }.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.healthy.is_empty() && self.failed.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use hookspan_core::Uid;

    use super::*;

    fn drain(turns: &mut Turns) -> Vec<u128> {
        std::iter::from_fn(|| turns.pop()).map(|key| key.0).collect()
    }

    #[test]
    fn healthy_and_failed_keys_take_turns() {
        let mut turns = Turns::default();
        (1..=3).for_each(|key| turns.push(Uid(key), true));
        (7..=8).for_each(|key| turns.push(Uid(key), false));
        assert_eq!(drain(&mut turns), [7, 1, 8, 2, 3]);
    }

    #[test]
    fn a_key_that_has_just_failed_goes_last_and_one_that_missed_its_turn_first() {
        let mut turns = Turns::default();
        (1..=2).for_each(|key| turns.push(Uid(key), false));
        assert_eq!(turns.pop(), Some(Uid(1)));
        turns.push_last(Uid(1));
        turns.push_first(Uid(3), false);
        assert_eq!(drain(&mut turns), [3, 1, 2]);
    }

    #[test]
    fn a_turn_that_could_not_be_used_is_still_owed() {
        for last_failed in [false, true] {
            let mut turns = Turns::default();
            turns.used(last_failed);
            turns.push_first(Uid(1), false);
            turns.push_first(Uid(2), true);
            assert_eq!(turns.pop(), Some(Uid(if last_failed { 1 } else { 2 })));
        }
    }
}
