//! A running model has its meters to itself. The shared ledger keeps them between its runs, and
//! passes their changes on to the store.

use std::sync::Arc;
use std::task::Waker;

use super::{JournalLedger, SavedMeter, Urgency};

impl JournalLedger {
    pub(in crate::ledger) fn lend(&mut self, model: &str) -> Self {
        // A meter that is not found when its turn comes would be saved as forgotten.
        let unsaved = self.take(Urgency::Routine, usize::MAX);
        self.hand_in(unsaved, Urgency::Routine);
        self.lent += 1;
        let mut memory = self.memory.lend(model);
        let resumption = self.resumption.lend(&mut memory);
        // Its limiter looks for changes after each step, and needs no waking.
        let writer = self.writer.as_ref().map(|_| Waker::noop().clone());
        Self::new(memory, resumption, writer)
    }

    pub(in crate::ledger) fn take_back(&mut self, lent: &mut Self) {
        self.hand_in(lent.take(Urgency::Routine, usize::MAX), Urgency::Routine);
        self.memory.take_back(&mut lent.memory);
        self.lent -= 1;
        self.wake_writer();
    }

    pub(in crate::ledger) fn hand_in(&mut self, meters: Vec<SavedMeter>, urgency: Urgency) {
        let (handed_in, soonest) = &mut self.handed_in;
        handed_in.extend(meters.into_iter().map(|it| (Arc::clone(&it.key), it)));
        if !handed_in.is_empty() && *soonest < Some(urgency) {
            *soonest = Some(urgency);
            self.wake_writer();
        }
    }
}
