//! Fails direct calls at a steady rate.

use super::Fault;

#[derive(Debug, Default)]
pub(super) struct Flakiness {
    /// 0 fails none.
    nth: u64,
    calls: u64,
}

impl Flakiness {
    pub(super) fn every(nth: u64) -> Self {
        Self { nth, calls: 0 }
    }

    pub(super) fn on_call(&mut self) -> Option<Fault> {
        self.calls += 1;
        let failures = self.calls.checked_div(self.nth)?;
        let fault = if failures.is_multiple_of(2) {
            Fault::ServerError
        } else {
            Fault::Overload
        };
        self.calls.is_multiple_of(self.nth).then_some(fault)
    }
}
