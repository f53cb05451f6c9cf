//! Counts calls until they end.

use super::{Level, Meter, MeterSpec, Spent};
use crate::Moment;
use crate::ledger::Receipt;

#[derive(Clone, Debug)]
pub(super) struct InFlight {
    pub(super) capacity: u64,
    pub(super) held: u64,
}

impl Meter for InFlight {
    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn level(&mut self, _now: Moment) -> Level {
        Level::from(self.capacity) - Level::from(self.held)
    }

    fn ready_at(&mut self, _now: Moment, _need: Level) -> Moment {
        Moment::NEVER
    }

    fn charge(&mut self, _receipt: Receipt, amount: u64) {
        self.held = self.held.saturating_add(amount);
    }

    fn refund(&mut self, _now: Moment, _receipt: Receipt, amount: u64) {
        self.held = self.held.saturating_sub(amount);
    }

    fn reshape(&mut self, _now: Moment, spec: &MeterSpec) -> bool {
        let MeterSpec::InFlight { capacity } = *spec else {
            return false;
        };
        self.capacity = capacity;
        true
    }

    fn spec(&self) -> MeterSpec {
        let capacity = self.capacity;
        MeterSpec::InFlight { capacity }
    }

    fn spent(&mut self, _now: Moment) -> Spent {
        Spent::default()
    }

    fn load(&mut self, _spent: &Spent) {
        self.held = 0;
    }

    fn duplicate(&self) -> Box<dyn Meter> {
        Box::new(self.clone())
    }
}
