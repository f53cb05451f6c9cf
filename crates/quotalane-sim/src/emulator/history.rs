//! The most recent charges, for measuring how much of a quota was used.

use std::{collections::VecDeque, ops::Range, time::Duration};

use super::Charge;

#[derive(Debug)]
pub(super) struct History {
    entries: VecDeque<Entry>,
    capacity: usize,
    /// When the newest of the forgotten charges was made.
    forgotten_through: Option<Duration>,
}

#[derive(Debug)]
struct Entry {
    at: Duration,
    account: usize,
    charge: Charge,
}

impl History {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            entries: VecDeque::new(),
            capacity,
            forgotten_through: None,
        }
    }

    pub(super) fn record(&mut self, at: Duration, account: usize, charge: Charge) {
        if self.entries.len() == self.capacity {
            self.forgotten_through = self.entries.pop_front().map(|entry| entry.at);
        }
        self.entries.push_back(Entry {
            at,
            account,
            charge,
        });
    }

    /// `None` if part of the period is forgotten, since too low a sum would pass for a true one.
    pub(super) fn sum(&self, account: usize, period: Range<Duration>) -> Option<Charge> {
        if self.forgotten_through.is_some_and(|at| at >= period.start) {
            return None;
        }
        let first = self.entries.partition_point(|it| it.at < period.start);
        let within = (self.entries.range(first..)).take_while(|it| it.at < period.end);
        let own = within.filter(|entry| entry.account == account);
        Some(own.fold(Charge::default(), |sum, entry| sum + entry.charge))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_forgotten_period_has_no_sum_and_a_remembered_one_is_exact() {
        let second = Duration::from_secs;
        let mut history = History::new(3);
        for at in 0..5 {
            history.record(second(at), 0, Charge::call(at, 0));
        }

        assert_eq!(history.entries.len(), 3);
        assert_eq!(history.sum(0, second(1)..second(9)), None);
        assert_eq!(
            history.sum(0, second(2)..second(9)).unwrap().tokens,
            2 + 3 + 4
        );
    }
}
