//! What this replica's waiters need of each meter, so that other replicas leave it to them.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Claim, Inbox, MeterId, SharedLedger, Shortfall, Topic};

/// One waiter's claim. It stands, and its limiter hears of the meter, while this exists.
#[derive(Debug)]
pub(crate) struct Want {
    meter: MeterId,
    claim: Claim,
    serial: u64,
    ledger: SharedLedger,
}

#[derive(Debug, Default)]
pub(super) struct Wants {
    by_meter: HashMap<MeterId, Vec<Wanting>>,
    serial: u64,
}

#[derive(Debug)]
struct Wanting {
    serial: u64,
    claim: Claim,
    inbox: Arc<Inbox>,
    topic: Option<Topic>,
}

impl Want {
    /// Makes `slot` hold a want for what fell short, or none.
    pub(crate) fn update(
        slot: &mut Option<Self>,
        shortfall: Option<&Shortfall>,
        ledger: &SharedLedger,
        inbox: &Arc<Inbox>,
        topic: impl FnOnce() -> Option<Topic>,
    ) {
        let wanted = shortfall.map(|it| (it.meter, it.claim));
        // Some floors sink with time alone, and each change would be a message.
        let view = slot.as_ref().map(|want| {
            let floor = wanted.map_or(want.claim.floor, |it| it.1.floor.min(want.claim.floor));
            (
                want.meter,
                Claim {
                    floor,
                    ..want.claim
                },
            )
        });
        if wanted == view {
            return;
        }
        // The new one first, so that other replicas never see a gap.
        let want = wanted.map(|(meter, claim)| {
            let state = &mut *ledger.state();
            state.wants.serial += 1;
            let serial = state.wants.serial;
            (state.wants.by_meter.entry(meter).or_default()).push(Wanting {
                serial,
                claim,
                inbox: Arc::clone(inbox),
                topic: topic(),
            });
            state.ledger.claim(meter, state.wants.first(meter));
            Self {
                meter,
                claim,
                serial,
                ledger: ledger.clone(),
            }
        });
        *slot = want;
    }
}

impl Drop for Want {
    fn drop(&mut self) {
        let state = &mut *self.ledger.state();
        if let Some(wants) = state.wants.by_meter.get_mut(&self.meter) {
            wants.retain(|it| it.serial != self.serial);
            if wants.is_empty() {
                state.wants.by_meter.remove(&self.meter);
            }
        }
        (state.ledger).claim(self.meter, state.wants.first(self.meter));
    }
}

impl Wants {
    pub(super) fn is_empty(&self) -> bool {
        self.by_meter.is_empty()
    }

    pub(super) fn notify(&self, meter: MeterId) {
        Self::tell(self.by_meter.get(&meter).into_iter());
    }

    pub(super) fn notify_all(&self) {
        Self::tell(self.by_meter.values());
    }

    fn tell<'a>(lists: impl Iterator<Item = &'a Vec<Wanting>>) {
        for wanting in lists.flatten() {
            wanting.inbox.tell(wanting.topic.as_ref());
        }
    }

    fn first(&self, meter: MeterId) -> Option<Claim> {
        self.by_meter.get(&meter)?.iter().map(|it| it.claim).min()
    }
}
